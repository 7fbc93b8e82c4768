"""Covariance across jackknife realisations or mocks, with labelled dimensions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError, expect_dataset, warn
from conker_dask.summation.labels import bin_labels, bin_values
from conker_dask.summation.statistics import estimates_in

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


def samples_of(result: xr.Dataset, name: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A statistic's realisations or mocks on (sample, bin), and what each bin is."""
    known, along = estimates_in(result), _sample_dimension(result)
    if name not in known:
        raise ConkerError(f"The result has no {name}; it has {', '.join(known)}.")
    array = result[name + "_realisations" * (along == "region")].transpose(along, ...)
    s1 = result["s1"].values
    return bin_values(array, known[name], len(s1)), bin_labels(known[name], s1)


def covariance_matrix(result: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    parts, columns = zip(*(samples_of(result, name) for name in names), strict=True)
    sizes, samples = [part.shape[1] for part in parts], np.hstack(parts)
    labels = {"statistic": np.repeat(names, sizes)}
    for key in dict.fromkeys(["ell", *(key for column in columns for key in column)]):
        blank = np.nan if key.startswith("s") else -1
        pairs = zip(columns, sizes, strict=True)
        labels[key] = np.concatenate([own.get(key, np.full(size, blank)) for own, size in pairs])
    dims = ("bin", "bin_other")
    coords = {f"{dim}_{name}": (dim, values) for dim in dims for name, values in labels.items()}
    deviations = samples - samples.mean(axis=0)
    factor = scatter_factor(_sample_dimension(result), len(samples))
    return xr.DataArray(deviations.T @ deviations * factor, coords, dims)


def scatter_factor(along: str, count: int) -> float:
    """What turns summed squared deviations into a variance."""
    return (count - 1) / count if along == "region" else 1 / max(count - 1, 1)


def stored_covariances(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """That of xi2, and one across as many statistics as make a matrix of modest size."""
    names: list[str] = []
    bins = 0
    for name, quantity in estimates_in(result).items():
        size = len(quantity.entries(result.sizes["s1"])) * quantity.measured.sum()
        if not names or bins + size <= MAX_STORED_BINS:
            names.append(name)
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
