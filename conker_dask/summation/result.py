"""Totals to the labelled result, and back, so that results can be added and divided anew."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError, warn
from conker_dask.runtime.identity import stamp
from conker_dask.summation.labels import SHELL_COORDS, arrange, statistics_in, unique_entries
from conker_dask.summation.multipoles import corrected
from conker_dask.summation.scatter import scatter_factor, stored_covariances, warn_if_singular
from conker_dask.summation.statistics import SAFE_ORDER, Request, Statistic
from conker_dask.summation.totals import Sums, Totals, common_exponent

SIDES = ("numerator", "denominator")
UNEQUAL = 0.2


@dataclass(frozen=True, eq=False)
class Outline:
    """All of a result but its numbers."""

    request: Request
    s1: xr.DataArray  # bin centres, with the shells' other coordinates
    attrs: Mapping[str, Any]
    regions: np.ndarray | None = None  # the label of each jackknife region

    @classmethod
    def of(cls, result: xr.Dataset) -> Outline:
        attrs = result.attrs
        largest = int(result["ell"].max()) if "ell" in result.dims else None
        distinct = attrs["self_pairs"] == "remove"
        request = Request(int(attrs["order"]), int(attrs["diagonal"]), distinct, largest)
        if "ell" in result.coords and result["ell"].values.tolist() != list(request.ells):
            raise ConkerError(
                "The result was cut along ell, and the edge correction needs every multipole.\n"
                "Give the result whole, and cut what comes out."
            )
        regions = result["region"].values if "region" in result.dims else None
        return cls(request, shell_labels(result, "s1"), attrs, regions)

    def zeros(self) -> Totals:
        """The totals of no cell at all."""
        regions = 1 if self.regions is None else len(self.regions)
        return {
            name: Sums.plain(np.zeros((regions, len(statistic.entries(len(self.s1))))))
            for statistic in self.request.statistics()
            for side in SIDES
            for name in self.names(side, statistic)
        }

    def names(self, side: str, statistic: Statistic) -> list[str]:
        """The statistic's keys in the totals."""
        name = side + statistic.suffix
        return [f"{name}/{ell}" for ell in self.request.ells] if "_poles" in name else [name]

    def result(self, totals: Totals) -> xr.Dataset:
        totals = self.zeros() | totals
        variables: dict[str, xr.DataArray] = {}
        for statistic in self.request.statistics():
            variables |= self._variables(statistic, totals)
        request = self.request
        settings = {"order": request.order, "diagonal": request.diagonal}
        attrs = {**self.attrs, **settings, "self_pairs": "remove" if request.distinct else "keep"}
        result = xr.Dataset(variables, self.s1.coords, attrs | stamp("result"))
        if request.ells:
            result = result.assign_coords(ell=request.ells)
        if self.regions is not None:
            result = result.assign_coords(region=self.regions)
            result = result.assign(stored_covariances(result))
        return result

    def _variables(self, statistic: Statistic, totals: Totals) -> dict[str, xr.DataArray]:
        sums = [[totals[name] for name in self.names(side, statistic)] for side in SIDES]
        exponent = common_exponent(*sums[0], *sums[1])
        counts = np.array([[part.at(exponent) for part in side] for side in sums]).swapaxes(1, 2)
        if statistic == Statistic(2, "_poles"):
            counts[:, :, np.array(self.request.ells) % 2 == 1] = np.nan
        whole = counts.sum(axis=1, keepdims=True)  # on (side, region, ell, entry)
        suffix, xi = statistic.suffix, f"xi{statistic.suffix}"
        lead = ["ell"] if statistic.kind == "_poles" else []

        def labelled(values: np.ndarray, *dims: str) -> xr.DataArray:
            values = values if lead else values[..., 0, :]
            return arrange(values, [*dims, *lead], statistic, self.s1)

        variables = {xi: labelled(self._ratio(statistic, *whole)[0])}
        variables |= {s + suffix: labelled(v[0]) for s, v in zip(SIDES, whole, strict=True)}
        if statistic.order > SAFE_ORDER:
            variables[f"exponent{suffix}"] = arrange(exponent, [], statistic, self.s1)
        if self.regions is not None:
            for side, values in zip(SIDES, counts, strict=True):
                variables[f"{side}{suffix}_regions"] = labelled(values, "region")
            realisations = self._ratio(statistic, *(whole - counts))
            squares = np.square(realisations - realisations.mean(axis=0)).sum(axis=0)
            factor = scatter_factor("region", len(self.regions))
            variables[f"{xi}_realisations"] = labelled(realisations, "region")
            variables[f"{xi}_error"] = labelled(np.sqrt(factor * squares))
        return variables

    def _ratio(self, statistic: Statistic, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        ratio = np.full_like(top, np.nan)
        if statistic.kind != "_poles":
            return np.divide(top, bottom, out=ratio, where=bottom != 0)
        ells = np.array(self.request.ells)
        used = (ells % 2 == 0) | (statistic.order > 2)
        ratio[:, used] = corrected(top[:, used], bottom[:, used], ells[used].tolist())
        return ratio


def shell_labels(dataset: xr.Dataset, dim: str) -> xr.DataArray:
    """The bin centres along `dim` as `s1`, with the coordinates that ride along."""
    names = {"s1": dim} | {name: name for name in SHELL_COORDS if name in dataset.coords}
    coords = {new: ("s1", dataset[old].values, dataset[old].attrs) for new, old in names.items()}
    return xr.Dataset(coords=coords)["s1"]


def totals_of(result: xr.Dataset) -> Totals:
    """The sums from which `result` was made, per region if it has regions."""
    outline, shells = Outline.of(result), result.sizes["s1"]
    totals: Totals = {}
    for statistic in statistics_in(result):
        exponent = np.zeros(len(statistic.entries(shells)), np.int32)
        if (name := f"exponent{statistic.suffix}") in result:
            exponent = unique_entries(result[name], statistic, shells).astype(np.int32)
        for side in SIDES:
            array = result[
                side + statistic.suffix + ("_regions" if "region" in result.dims else "")
            ]
            names = outline.names(side, statistic)
            values = unique_entries(array, statistic, shells).reshape(-1, len(names), len(exponent))
            totals |= {n: Sums(np.nan_to_num(values[:, i]), exponent) for i, n in enumerate(names)}
    return totals


def warn_of_gaps(result: xr.Dataset) -> None:
    """Say where there is nothing to divide by, and when a covariance cannot be inverted."""
    shells = result.sizes["s1"]
    gaps = []
    for statistic in statistics_in(result):
        values = unique_entries(result[f"xi{statistic.suffix}"], statistic, shells)
        if empty := int(np.isnan(values[0] if values.ndim > 1 else values).sum()):
            gaps.append(f"{empty:,} of {values.shape[-1]:,} bins of xi{statistic.suffix}")
    if gaps:
        radii = result["s1"].values[np.isnan(result["xi2"].values)]
        where = f" (no random pairs at s = {', '.join(f'{s:g}' for s in radii)})" * bool(len(radii))
        warn(
            f"{', '.join(gaps)} are NaN, for want of randoms at those separations{where}. "
            "Use more randoms, wider shells, or edges that fit within the survey."
        )
    if "region" in result.dims:
        pairs = result["denominator2_regions"].sum("s1").values
        if pairs.min() < UNEQUAL * pairs.mean():
            warn(
                f"The jackknife regions are very unequal: the smallest has "
                f"{pairs.min() / pairs.mean():.1%} of the mean number of random pairs. The errors "
                "assume equal regions, so use fewer, or more even ones."
            )
        warn_if_singular(result.sizes["region"], "region", "xi2", shells)
