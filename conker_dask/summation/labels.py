"""Unique entries to labelled arrays, and back."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.summation.statistics.interface import Quantity

MAX_FILLED_ORDER = 5
MAX_FILLED_VALUES = 10_000_000
SHELL_COORDS = ("s_low", "s_high", "s_mean", "s_rms")


def arrange(values: np.ndarray, quantity: Quantity, s1: xr.DataArray, *along: str) -> xr.DataArray:
    """Label values on (`along`, row, entry): filled on (s1, s2, ...), or else listed.

    Radii that must differ fill only the places where they rise, and the rest is NaN.
    """
    entries, radii = quantity.entries(len(s1)), quantity.radii
    values = values.reshape(*values.shape[:-2], *quantity.rows.values(), len(entries))
    lead = [*filter(None, along), *quantity.rows]
    coords: dict[str, Any] = quantity.coords
    shape = (*values.shape[:-1], *[len(s1)] * radii)
    if radii == 1 or is_filled(quantity, math.prod(shape), samples=any(along)):
        filled = np.full(shape, np.nan) if quantity.apart else np.empty(shape, values.dtype)
        for order in [entries.T] if quantity.apart else itertools.permutations(entries.T):
            filled[..., *order] = values
        dims = [f"s{n}" for n in range(1, radii + 1)]
        coords |= {dim: (dim, s1.values, s1.attrs) for dim in dims}
        return xr.DataArray(filled, coords, (*lead, *dims))
    dim = _listed(quantity)
    coords |= {f"{dim}_s{n}": (dim, s1.values[at], s1.attrs) for n, at in enumerate(entries.T, 1)}
    return xr.DataArray(values, coords, (*lead, dim))


def is_filled(quantity: Quantity, size: int, *, samples: bool) -> bool:
    sparse = quantity.apart and samples
    return quantity.radii < MAX_FILLED_ORDER and size <= MAX_FILLED_VALUES and not sparse


def _listed(quantity: Quantity) -> str:
    return (
        {2: "duo", 3: "trio"}[quantity.radii] if quantity.apart else f"combination{quantity.order}"
    )


def unique_entries(array: xr.DataArray, quantity: Quantity, shells: int) -> np.ndarray:
    """The inverse of `arrange`: the values on (..., entry), or (..., row, entry) if it has rows."""
    entries, listed = quantity.entries(shells), _listed(quantity)
    dims = [f"s{n}" for n in range(1, quantity.radii + 1)]
    rows = [dim for dim in quantity.rows if dim in array.dims]
    if array.sizes.get(listed) == len(entries):
        values = array.transpose(..., *rows, listed).values
    elif all(dim in array.dims and np.array_equal(array[dim], array["s1"]) for dim in dims):
        values = array.transpose(..., *rows, *dims).values[..., *entries.T]
    else:
        raise ConkerError(
            f"{array.name} was not cut alike along {', '.join(dims)}.\n"
            "Give the result whole, and cut what comes out."
        )
    return values.reshape(*values.shape[:-3], -1, len(entries)) if len(rows) == 2 else values


def bin_labels(quantity: Quantity, s1: np.ndarray) -> dict[str, np.ndarray]:
    """What each bin is, for the measured rows with each entry in turn."""
    entries, measured = quantity.entries(len(s1)), quantity.measured
    places = dict(zip(quantity.rows, np.indices(list(quantity.rows.values())), strict=True))
    rows = {
        name: np.ravel(v)[places[dim].ravel()[measured]]
        for name, (dim, v) in quantity.coords.items()
    }
    labels = {name: np.repeat(values, len(entries)) for name, values in rows.items()}
    return labels | {f"s{n}": np.tile(s1[at], measured.sum()) for n, at in enumerate(entries.T, 1)}


def bin_values(array: xr.DataArray, quantity: Quantity, shells: int) -> np.ndarray:
    """The values of those bins, on (..., bin)."""
    values = unique_entries(array, quantity, shells)
    if quantity.rows.keys().isdisjoint(array.dims):
        return values
    return values[..., quantity.measured, :].reshape(*values.shape[:-2], -1)
