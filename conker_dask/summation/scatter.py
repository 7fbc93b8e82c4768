"""Covariance across jackknife realisations or mocks, with labelled dimensions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError, expect_dataset, warn
from conker_dask.summation.labels import statistics_in, unique_entries
from conker_dask.summation.statistics import Statistic

MAX_STORED_BINS = 1500


def covariance(result: xr.Dataset, statistics: str | Sequence[str] = "xi2") -> xr.DataArray:
    """The covariance within and across statistics, from a jackknife or an ensemble.

    Args:
        result: A result with jackknife regions, or with mocks.
        statistics: Names such as "xi2", "xi3", "xi4_diag" or "xi2_poles".

    Returns:
        A matrix on (bin, bin_other), over unique radius combinations. The coordinates
        `bin_statistic`, `bin_ell`, `bin_s1`, `bin_s2`, ... say what each bin is; they are -1 or
        NaN where they do not apply.
    """
    expect_dataset(result, "result", "run(), ensemble() or open_result()")
    names = [statistics] if isinstance(statistics, str) else list(statistics)
    matrix, along = covariance_matrix(result, names), _sample_dimension(result)
    warn_if_singular(result.sizes[along], along, ", ".join(names), len(matrix))
    return matrix


def warn_if_singular(samples: int, along: str, name: str, bins: int) -> None:
    """An unbiased inverse needs three more samples than bins."""
    if samples < bins + 3:
        what = "jackknife regions" if along == "region" else "mocks"
        warn(
            f"{samples} {what} are too few to invert the covariance of {name} ({bins} bins): "
            f"that takes at least {bins + 3}. The error bars are not affected."
        )


def covariance_matrix(result: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    known = {f"xi{statistic.suffix}": statistic for statistic in statistics_in(result)}
    if unknown := [name for name in names if name not in known]:
        raise ConkerError(f"The result has no {unknown[0]}; it has {', '.join(known)}.")
    along = _sample_dimension(result)
    radii = max(known[name].radii for name in names)
    parts = [_bins(result, known[name], along, radii) for name in names]
    samples, ells, separations = (np.hstack(column) for column in zip(*parts, strict=True))
    labels = {
        "statistic": np.repeat(names, [part[0].shape[1] for part in parts]),
        "ell": ells,
        **{f"s{n}": values for n, values in enumerate(separations, 1)},
    }
    dims = ("bin", "bin_other")
    coords = {f"{dim}_{name}": (dim, values) for dim in dims for name, values in labels.items()}
    deviations = samples - samples.mean(axis=0)
    return xr.DataArray(
        deviations.T @ deviations * scatter_factor(along, len(samples)), coords, dims
    )


def scatter_factor(along: str, count: int) -> float:
    """What turns summed squared deviations into a variance."""
    return (count - 1) / count if along == "region" else 1 / max(count - 1, 1)


def stored_covariances(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """That of xi2, and one across as many statistics as make a matrix of modest size."""
    names: list[str] = []
    bins = 0
    for statistic in statistics_in(result):
        size = len(statistic.entries(result.sizes["s1"])) * len(_ells(result, statistic))
        if not names or bins + size <= MAX_STORED_BINS:
            names.append(f"xi{statistic.suffix}")
            bins += size
    other = {"s1_other": ("s1_other", result["s1"].values, result["s1"].attrs)}
    return {
        "xi2_covariance": xr.DataArray(
            covariance_matrix(result, ["xi2"]).values, other, ("s1", "s1_other")
        ),
        "covariance": covariance_matrix(result, names),
    }


def _sample_dimension(result: xr.Dataset) -> str:
    for dim in ("mock", "region"):
        if dim in result.dims:
            return dim
    raise ConkerError("A covariance needs a result with --jackknife, or one from an ensemble.")


def _ells(result: xr.Dataset, statistic: Statistic) -> list[int]:
    if statistic.kind != "_poles":
        return [-1]
    return [int(ell) for ell in result["ell"].values if statistic.order > 2 or ell % 2 == 0]


def _bins(
    result: xr.Dataset, statistic: Statistic, along: str, radii: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples on (sample, bin), and each bin's multipole and separations."""
    array = result[f"xi{statistic.suffix}" + ("_realisations" if along == "region" else "")]
    ells, centres = _ells(result, statistic), result["s1"].values
    if "ell" in array.dims:
        array = array.sel(ell=ells)
    samples = unique_entries(array.transpose(along, ...), statistic, len(centres))
    entries = statistic.entries(len(centres))
    separations = np.full((radii, len(entries)), np.nan)
    separations[: statistic.radii] = centres[entries.T]
    return (
        samples.reshape(len(samples), -1),
        np.repeat(ells, len(entries)),
        np.tile(separations, len(ells)),
    )
