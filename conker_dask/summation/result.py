"""Totals to the labelled result, and back, so that results can be added and divided anew."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.runtime.identity import stamp
from conker_dask.summation.labels import SHELL_COORDS, arrange, unique_entries
from conker_dask.summation.scatter import scatter_factor, stored_covariances
from conker_dask.summation.statistics import statistics_of
from conker_dask.summation.statistics.interface import LATER, SIDES, Quantity, Request, Statistic
from conker_dask.summation.totals import SAFE_ORDER, Sums, Totals, common_exponent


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
        request = Request(
            int(attrs["order"]),
            int(attrs["diagonal"]),
            attrs["self_pairs"] == "remove",
            int(result["ell"].max()) if "ell" in result.coords else None,
            **{name: np.asarray(attrs[name]).item() for name in LATER if name in attrs},
        )
        for quantity in (q for statistic in statistics_of(request) for q in statistic.sums):
            for name, (dim, values) in quantity.coords.items():
                if not np.array_equal(result.get(name, ()), values):
                    raise ConkerError(
                        f"The result was cut along {dim}, and it is needed whole: the edge "
                        "correction couples multipoles.\nGive it whole, and cut what comes out."
                    )
        regions = result["region"].values if "region" in result.dims else None
        return cls(request, shell_labels(result, "s1"), attrs, regions)

    def result(self, totals: Totals) -> xr.Dataset:
        request = self.request
        variables: dict[str, xr.DataArray] = {}
        for statistic in statistics_of(request):
            variables |= self._variables(statistic, totals)
        attrs = {
            "assignment": "ngp",
            **self.attrs,
            "order": request.order,
            "diagonal": request.diagonal,
        }
        attrs["self_pairs"] = "remove" if request.distinct else "keep"
        attrs = {name: value for name, value in attrs.items() if name not in LATER} | request.later
        result = xr.Dataset(variables, self.s1.coords, attrs | stamp("result"))
        if self.regions is not None:
            result = result.assign_coords(region=self.regions)
            result = result.assign(stored_covariances(result))
        return result

    def _variables(self, statistic: Statistic, totals: Totals) -> dict[str, xr.DataArray]:
        def labelled(name: str, quantity: Quantity, values: np.ndarray, along: str = "") -> None:
            values = values if along else values[0]
            variables[name.format(quantity.suffix)] = arrange(values, quantity, self.s1, along)

        variables: dict[str, xr.DataArray] = {}
        parts, exponents = zip(
            *(self._sums(statistic, q, totals) for q in statistic.sums), strict=True
        )
        wholes = [part.sum(axis=1, keepdims=True) for part in parts]
        for quantity, values in zip(statistic.estimates, statistic.finish(*wholes), strict=True):
            labelled("xi{}", quantity, values)
        for n, quantity in enumerate(statistic.sums):
            for side, whole, part in zip(SIDES, wholes[n], parts[n], strict=True):
                labelled(side + "{}", quantity, whole)
                if self.regions is not None:
                    labelled(side + "{}_regions", quantity, part, "region")
            if quantity.order > SAFE_ORDER:
                labelled("exponent{}", quantity, exponents[n][None, None])
        if self.regions is not None:
            others = statistic.finish(*map(np.subtract, wholes, parts))
            factor = scatter_factor("region", len(self.regions))
            for quantity, values in zip(statistic.estimates, others, strict=True):
                squares = np.square(values - values.mean(axis=0)).sum(axis=0, keepdims=True)
                labelled("xi{}_realisations", quantity, values, "region")
                labelled("xi{}_error", quantity, np.sqrt(factor * squares))
        return variables

    def _sums(
        self, statistic: Statistic, quantity: Quantity, totals: Totals
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values on (side, region, row, entry), and their exponents. What is absent is zero."""
        regions = 1 if self.regions is None else len(self.regions)
        entries, measured = len(quantity.entries(len(self.s1))), quantity.measured
        names = [statistic.names(side, quantity) for side in SIDES]
        shape = (regions, len(measured) // len(names[0]), entries)
        sums = [[totals.get(n) or Sums.plain(np.zeros(shape)) for n in side] for side in names]
        exponent = common_exponent(*sums[0], *sums[1])
        values = np.array(
            [np.hstack([p.at(exponent).reshape(shape) for p in side]) for side in sums]
        )
        values[:, :, ~measured] = np.nan
        return values, exponent


def shell_labels(dataset: xr.Dataset, dim: str) -> xr.DataArray:
    """The bin centres along `dim` as `s1`, with the coordinates that ride along."""
    names = {"s1": dim} | {name: name for name in SHELL_COORDS if name in dataset.coords}
    coords = {new: ("s1", dataset[old].values, dataset[old].attrs) for new, old in names.items()}
    return xr.Dataset(coords=coords)["s1"]


def totals_of(result: xr.Dataset) -> Totals:
    """The sums from which `result` was made, per region if it has regions."""
    shells, each = result.sizes["s1"], "_regions" * ("region" in result.dims)
    totals: Totals = {}
    for statistic in statistics_of(Outline.of(result).request):
        for quantity in (q for q in statistic.sums if f"numerator{q.suffix}" in result):
            exponent = np.zeros(len(quantity.entries(shells)), np.int32)
            if (name := f"exponent{quantity.suffix}") in result:
                exponent = unique_entries(result[name], quantity, shells).astype(np.int32)
            for side in SIDES:
                names = statistic.names(side, quantity)
                values = unique_entries(result[side + quantity.suffix + each], quantity, shells)
                values = np.nan_to_num(values).reshape(-1, len(quantity.measured), len(exponent))
                shares = np.split(values, len(names), axis=1)
                totals |= {name: Sums(v, exponent) for name, v in zip(names, shares, strict=True)}
    return totals
