"""What the significance test reads: results that agree, the bins they share, and the patches."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from conker_dask.analysis.combine import SETTINGS
from conker_dask.errors import ConkerError, warn
from conker_dask.outputs.conventions import length_unit
from conker_dask.outputs.result_files import lazily, result_file
from conker_dask.outputs.trios import ELLS, RADII, bins_of, is_odd, read_bins
from conker_dask.runtime.identity import check_format, differences
from conker_dask.runtime.location import PathLike
from conker_dask.summation.labels import arrange
from conker_dask.summation.result import Outline, totals_of
from conker_dask.summation.statistics.four_point import FourPoint
from conker_dask.summation.statistics.interface import SIDES

Source = PathLike | xr.Dataset
FEWEST_MOCKS = 10
NOT_OF_THE_4PCF = ("order", "diagonal", "self_pairs", "los", "wedges", "split", "split_radius")


def opened(source: Source, title: str, files: ExitStack) -> xr.Dataset:
    """A result on disk stays there: an ensemble's is many times the one variable that is needed."""
    if not isinstance(source, xr.Dataset):
        return files.enter_context(lazily(result_file(source), "result"))
    if source.attrs.get("content") != "result":
        raise ConkerError(f"{title} is not a result of conker-dask.")
    check_format(source.attrs, title)
    return source


def check_pair(measurement: xr.Dataset, ensemble: xr.Dataset) -> None:
    if "mock" in measurement.dims:
        raise ConkerError("The measurement is an ensemble. Give the run first, and the mocks last.")
    if (mocks := ensemble.sizes.get("mock", 0)) < FEWEST_MOCKS:
        raise ConkerError(
            f"The ensemble has {mocks} mocks, and a rank needs at least {FEWEST_MOCKS}: with N "
            "mocks, no p-value is below 1 / (N + 1).\nGive the --out of a larger `conker ensemble`."
        )
    ours, theirs = _settings(measurement), _settings(ensemble)
    shells = [_shells(result) for result in (measurement, ensemble)]
    if not (set(shells[0]) <= set(shells[1]) or set(shells[1]) <= set(shells[0])):
        ours["shells"], theirs["shells"] = (", ".join(found) for found in shells)
    if unlike := [f"\n  {name}: {a} and {b}" for name, a, b in differences(ours, theirs)]:
        raise ConkerError(
            f"The measurement and the ensemble have unlike settings:{''.join(unlike)}\n"
            "Repeat one of them with the other's settings."
        )


def _settings(result: xr.Dataset) -> dict[str, Any]:
    attrs, assignment = result.attrs, result.attrs.get("assignment", "ngp")
    return {name: str(attrs.get(name)) for name in SETTINGS if name not in NOT_OF_THE_4PCF} | {
        "assignment": assignment,
        # Only a cloud can lie in two of the three shells.
        "self_pairs": attrs.get("self_pairs", "keep") if assignment == "cic" else "keep",
        "unit": length_unit(result),
        "periodic": "box_size" in attrs,
        "shifted": any(name.startswith("shifted_") for name in attrs),
        "cross": any(name.startswith("cross_") for name in attrs),
    }


def _shells(result: xr.Dataset) -> list[str]:
    edges = zip(*np.atleast_1d(result["s_low"].values, result["s_high"].values), strict=True)
    return [f"{low:.10g}-{high:.10g}" for low, high in edges]


def shared_bins(
    results: Sequence[xr.Dataset], name: str, *, odd: bool, max_ell: int | None, min_gap: float
) -> list[pd.Series]:
    """For the measurement and the ensemble, the bins of one parity that both have."""
    titles = ("The measurement", "The ensemble")
    ours, theirs = (bins_of(r, name, title) for r, title in zip(results, titles, strict=True))
    labels = ours.index.to_frame()
    kept = ours.index.isin(theirs.index) & (is_odd(ours) == odd)
    kept &= np.diff(labels[RADII]).min(axis=1) >= min_gap * (1 - 1e-9)
    if max_ell is not None:
        kept &= labels[ELLS].to_numpy().max(axis=1) <= max_ell
    return [ours[kept], theirs.reindex(ours.index[kept])]


def refuse_twins(samples: np.ndarray, names: Sequence[str]) -> None:
    """A sample whose copy is in the covariance would seem to have no noise."""
    for a, b in itertools.pairwise(np.argsort(samples[:, 0])):
        if np.abs(samples[a] - samples[b]).max() <= 1e-5 * np.abs(samples[a]).max():
            first, second = sorted((a, b))
            raise ConkerError(
                f"The values of {names[first]} are also those of {names[second]}. Leave the copy "
                "out of the ensemble; in Python, with .drop_sel(mock=...)."
            )


def patches_of(parts: Sequence[xr.Dataset], name: str, bins: pd.Series) -> np.ndarray | None:
    """The values of several measurements, or of one's regions, on (patch, bin)."""
    if len(parts) == 1:
        if "region" not in parts[0].dims:
            return None
        try:
            parts = [_by_region(parts[0])]
        except (ConkerError, KeyError):
            warn(
                "The measurement was cut, and its regions cannot be corrected for their edges, so "
                "there is no cross-correlation. Give it whole, and cut the ensemble."
            )
            return None
    return np.vstack([read_bins(p[name], bins_of(p, name).loc[bins.index]) for p in parts])


def _by_region(result: xr.Dataset) -> xr.Dataset:
    """Each region's own estimates; the jackknife's realisations are those of all the others."""
    outline, totals = Outline.of(result), totals_of(result)
    statistic = FourPoint(int(result.attrs["ells4"]))
    sums = (np.array([totals[side + q.suffix].values for side in SIDES]) for q in statistic.sums)
    found = zip(statistic.estimates, statistic.finish(*sums), strict=True)
    return xr.Dataset({f"xi{q.suffix}": arrange(v, q, outline.s1, "region") for q, v in found})
