"""The bins of the 4pcf's multipoles, whether they are filled or listed, and however cut."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from conker_dask.errors import ConkerError

ELLS, RADII = ["ell1", "ell2", "ell3"], ["s1", "s2", "s3"]
SAMPLES = ("mock", "region")
VALUES_AT_ONCE = 2**21


def bins_of(result: xr.Dataset, name: str, title: str = "The result") -> pd.Series:
    """The place of each bin in a flattened sample of `name`, indexed by its l and its radii."""
    if name not in result:
        raise ConkerError(f"{title} has no {name}. Measure it with --ells4.")
    array = result[name]
    sizes = {dim: size for dim, size in array.sizes.items() if dim not in SAMPLES}
    coords = [*ELLS, *(f"trio_{s}" if "trio_s1" in array.coords else s for s in RADII)]
    if lost := [coord for coord in coords if coord not in array.coords]:
        raise ConkerError(f"{title} has lost its coordinate {lost[0]}. Cut it without drop=True.")
    labels = [array[coord].variable.set_dims(sizes).values.ravel() for coord in coords]
    kept = (labels[3] < labels[4]) & (labels[4] < labels[5])
    for dim, radii in zip(RADII, labels[3:], strict=True):  # a cut along these misses `trio`
        kept &= np.isin(radii, result.coords.get(dim, radii))
    index = pd.MultiIndex.from_arrays([label[kept] for label in labels], names=ELLS + RADII)
    return pd.Series(np.flatnonzero(kept), index)[~index.duplicated()].sort_index()


def read_bins(array: xr.DataArray, bins: pd.Series, out: np.ndarray | None = None) -> np.ndarray:
    """The values on (sample, bin). An array that is still on disk is read a part at a time."""
    along: Hashable = next((dim for dim in SAMPLES if dim in array.dims), "mock")
    variable = (
        array.variable if along in array.dims else array.variable.set_dims([along, *array.dims])
    )
    count = variable.sizes[along]
    out = np.empty((count, len(bins))) if out is None else out
    step = max(1, VALUES_AT_ONCE * count // max(variable.size, 1))
    for start in range(0, count, step):
        part = variable.isel({along: slice(start, start + step)}).transpose(along, ...).values
        out[start : start + len(part)] = part.reshape(len(part), -1)[:, bins.to_numpy()]
    return out


def is_odd(bins: pd.Series) -> np.ndarray:
    return bins.index.to_frame()[ELLS].sum(axis=1).to_numpy() % 2 == 1
