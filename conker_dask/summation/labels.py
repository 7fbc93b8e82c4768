"""Unique entries to labelled arrays, and back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.summation.statistics import Statistic

MAX_FILLED_ORDER = 5
MAX_FILLED_VALUES = 10_000_000
SHELL_COORDS = ("s_low", "s_high", "s_mean", "s_rms")


def arrange(
    values: np.ndarray, lead: Sequence[str], statistic: Statistic, s1: xr.DataArray
) -> xr.DataArray:
    """Label values on (*lead, entry): symmetric and filled on (s1, s2, ...), or else listed."""
    entries, radii = statistic.entries(len(s1)), statistic.radii
    filled_shape = (*values.shape[:-1], *[len(s1)] * radii)
    if radii == 1 or (radii < MAX_FILLED_ORDER and math.prod(filled_shape) <= MAX_FILLED_VALUES):
        filled = np.empty(filled_shape, values.dtype)
        for order in itertools.permutations(entries.T):
            filled[..., *order] = values
        dims = [f"s{n}" for n in range(1, radii + 1)]
        coords = {dim: (dim, s1.values, s1.attrs) for dim in dims}
        return xr.DataArray(filled, coords, (*lead, *dims))
    dim = f"combination{statistic.order}"
    coords = {
        f"{dim}_s{n}": (dim, s1.values[column], s1.attrs) for n, column in enumerate(entries.T, 1)
    }
    return xr.DataArray(values, coords, (*lead, dim))


def unique_entries(array: xr.DataArray, statistic: Statistic, shells: int) -> np.ndarray:
    """The inverse of `arrange`: the values on (*lead, entry)."""
    entries, listed = statistic.entries(shells), f"combination{statistic.order}"
    dims = [f"s{n}" for n in range(1, statistic.radii + 1)]
    if array.sizes.get(listed) == len(entries):
        return array.transpose(..., listed).values
    if all(dim in array.dims and np.array_equal(array[dim], array["s1"]) for dim in dims):
        return array.transpose(..., *dims).values[..., *entries.T]
    raise ConkerError(
        f"{array.name} was not cut alike along {', '.join(dims)}.\n"
        "Give the result whole, and cut what comes out."
    )


def statistics_in(result: xr.Dataset) -> list[Statistic]:
    found = filter(None, map(Statistic.named, result.data_vars))
    return sorted(found, key=lambda statistic: (statistic.kind, statistic.order))
