"""The distribution of a cube's values, a few chunks at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from conker_dask.analysis.local import footprint, settled
from conker_dask.errors import ConkerError
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import add, execute, graph_of, in_lanes

BYTES_PER_CELL = 28
"""A chunk, the few that it is made from, and the spectra if the cube is lazy."""
BLOCK = 2**18


def distribution(
    array: xr.DataArray,
    *,
    bins: Any = 100,
    where: xr.DataArray | xr.Dataset | None = None,
    memory: str | float | None = None,
    threads: int | None = None,
) -> xr.DataArray:
    """Count the cells of an array by value, for each radius, within a memory budget.

    Args:
        array: Such as `cube.W0`, `cube.W` or `local_correlation(cube)`. NaN is not counted.
        bins: Their edges; or their number, to span all values at the cost of one more pass.
        where: The cells to count: a boolean array, or a cube to stand for its footprint.
        memory: Default: 2GB.
        threads: Default: all cores.

    Returns:
        Counts on `value`, the bin centres, with `value_low` and `value_high`; and on `radius`
        if the array has it.
    """
    if not isinstance(array, xr.DataArray):
        raise ConkerError("distribution() takes one array, such as cube.W0 or cube.W.")
    if not isinstance(where, xr.DataArray | xr.Dataset | None):
        raise ConkerError("where= takes a boolean array, such as cube.B0 > 0, or a cube.")
    count = _checked(bins)
    resources = Resources.detect(memory, threads)
    chosen = settled(array, resources.threads) if array.chunks else array.chunk(128)
    if where is not None:
        mask = footprint(where) if isinstance(where, xr.Dataset) else where
        chosen = chosen.where(mask.sel({d: array[d] for d in mask.indexes if d in array.coords}))
    lead = ["radius"] if "radius" in chosen.dims else []
    values = chosen.transpose(*lead, ...).data
    values = (values if lead else values[None]).rechunk({0: 1})
    lanes = resources.slots(BYTES_PER_CELL * math.prod(values.chunksize), "for these chunks")
    graph = graph_of(values)

    def over_chunks(
        name: str, function: Callable[..., Any], merge: Any, start: Any, *args: Any
    ) -> Any:
        tasks = dict(graph)
        units = [
            add(tasks, name, function, TaskRef((values.name, *index)), index[0], *args)
            for index in np.ndindex(values.numblocks)
        ]
        return execute(in_lanes(tasks, units, lanes, merge, start, resources), name, lanes)

    if count is None:
        edges = np.asarray(bins, float)
    else:
        negated, high = over_chunks("range", _extremes, np.maximum, np.full(2, -np.inf))
        if not np.isfinite(high):
            raise ConkerError("The array has no finite value in the chosen cells.")
        edges = np.histogram_bin_edges([-negated, high], count)
    counts = over_chunks("distribution", _counts, np.add, 0, edges, len(values))
    coords: dict[Any, Any] = {n: c for n, c in array.coords.items() if set(c.dims) <= set(lead)}
    coords["value"] = ("value", (edges[:-1] + edges[1:]) / 2, _label(array))
    coords |= {"value_low": ("value", edges[:-1]), "value_high": ("value", edges[1:])}
    attrs = {key: value for key, value in array.attrs.items() if key == "cosmology"}
    return xr.DataArray(counts if lead else counts[0], coords, (*lead, "value"), "cells", attrs)


def _label(array: xr.DataArray) -> dict[str, str]:
    return {"long_name": str(array.attrs.get("long_name", array.name or "value"))}


def _checked(bins: Any) -> int | None:
    """The number of bins, or None if `bins` are edges."""
    if isinstance(bins, int | np.integer) and bins > 0:
        return int(bins)
    edges = np.asarray(bins)
    if (
        edges.dtype.kind in "iuf"
        and edges.ndim == 1
        and len(edges) > 1
        and (np.diff(edges) > 0).all()
    ):
        return None
    raise ConkerError(f"bins is {bins!r}; give a positive whole number, or edges that rise.")


def _finite(chunk: np.ndarray) -> Iterator[np.ndarray]:
    flat = np.ravel(chunk)
    for start in range(0, len(flat), BLOCK):
        block = flat[start : start + BLOCK]
        yield block[np.isfinite(block)].astype(float)


def _extremes(chunk: np.ndarray, row: int) -> np.ndarray:
    """The negated least value and the greatest, so that both merge by their maximum."""
    found = [(-block.min(), block.max()) for block in _finite(chunk) if len(block)]
    return np.max([(-np.inf, -np.inf), *found], axis=0)


def _counts(chunk: np.ndarray, row: int, edges: np.ndarray, rows: int) -> np.ndarray:
    counts = np.zeros((rows, len(edges) - 1), np.int64)
    counts[row] = sum(np.histogram(block, edges)[0] for block in _finite(chunk))
    return counts
