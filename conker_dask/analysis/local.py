"""Maps from a cube: the local correlation, the footprint, and the jackknife regions."""

from __future__ import annotations

import operator
import uuid
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Alias, DataNode, Task, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Box, Grid
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.stage_values import request_of
from conker_dask.runtime.scheduling import Graph, Job, add, execute, graph_of
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.reduction import Reduction
from conker_dask.summation.statistics.interface import Request
from conker_dask.summation.totals import Totals

ONCE = "computed_once"
"""The attribute that names a small value which takes a pass over the cube, and all chunks need."""


def local_correlation(
    cube: xr.Dataset, *, memory: str | float | None = None, threads: int | None = None
) -> xr.DataArray:
    """Each cell's part in the 2pcf: W0 W / <B0 B>, with the mean taken over the footprint.

    Args:
        cube: From `convolve` or `open_cube`, whole or cut with `.sel`.
        memory: The budget for taking that mean. Default: what `convolve` was given, or 2GB.
        threads: Default: what `convolve` was given, or all cores.

    Returns:
        A lazy array on (radius, X, Y, Z), NaN outside the footprint. Its mean is `xi2`.
    """
    reduction = Reduction.within(cube, Request(order=2), memory, threads)
    tiled = reduction.tiled
    inside = footprint(cube).data.rechunk(tiled.chunks)
    graph = graph_of(inside)
    units = [
        add(graph, "count", np.count_nonzero, TaskRef((inside.name, *index)))
        for index, _ in tiled.boxes()
    ]
    cells, pairs = tiled.queue(graph, units, operator.add, 0), reduction.job(["denominator"])
    name = f"mean-{pairs.key}"
    graph = cells.graph | pairs.graph
    graph[name, 0] = Task((name, 0), _inverse_mean, TaskRef(pairs.key), TaskRef(cells.key))
    rows = tiled.array("W")
    factor = da.Array(graph, name, ((len(rows),),), dtype=np.float32).rechunk(1)
    values = da.map_blocks(
        _product, rows, tiled.array("W0"), inside, factor[:, None, None, None], dtype=np.float32
    )
    attrs = {"long_name": "W0 W / <B0 B>", "cell_size": tiled.grid.cell_size, ONCE: name}
    attrs |= {key: value for key, value in cube.attrs.items() if key == "cosmology"}
    coords = tiled.cube["W"].coords
    local = xr.DataArray(values, coords, ("radius", *AXES), "local_correlation", attrs)
    return local if "radius" in cube.dims else local.squeeze("radius")


def _inverse_mean(totals: Totals, cells: int) -> np.ndarray:
    sums = totals["denominator2"]
    pairs = sums.at(np.zeros_like(sums.exponent))[0]
    return (cells / np.where(pairs != 0, pairs, np.nan)).astype(np.float32)


def _product(w: np.ndarray, w0: np.ndarray, inside: np.ndarray, factor: np.ndarray) -> np.ndarray:
    values = np.full(w.shape, np.nan, np.float32)
    np.multiply(w, factor, out=values, where=inside)
    values *= w0
    return values


def settled(array: xr.DataArray, threads: int) -> xr.DataArray:
    """Compute first what all chunks share, or each of them would compute it anew."""
    if not array.chunks or ONCE not in array.attrs:
        return array
    lazy, key = array.data, (array.attrs[ONCE], 0)
    if key not in (graph := graph_of(lazy)):
        return array
    graph[key] = DataNode(key, execute(Job(graph, key), "normalisation", threads))
    return array.copy(data=da.Array(graph, lazy.name, lazy.chunks, dtype=lazy.dtype))


def footprint(cube: xr.Dataset) -> xr.DataArray:
    """The cells that enter the sums: those with randoms or data."""
    if not {"W0", "B0"} <= set(cube):
        raise ConkerError("Expected a cube from convolve(); this dataset has no W0 and B0.")
    cube = cube[["W0", "B0"]].reset_coords(drop=True).transpose(*AXES)
    cube = cube if cube.chunks else cube.chunk(128)
    if cube.attrs.get("smooth"):  # round-off leaves a smoothed W0 nowhere exactly zero
        return cube["B0"] != 0
    return (cube["B0"] != 0) | (cube["W0"] != 0)


def region_map(
    cube: xr.Dataset,
    *,
    jackknife: int | None = None,
    regions: Any = None,
    memory: str | float | None = None,
    threads: int | None = None,
) -> xr.DataArray:
    """The jackknife region of each cell, as `correlate` assigns it with the same arguments.

    Returns:
        A lazy array of labels on (X, Y, Z), and -1 outside the footprint.
    """
    if jackknife is None and regions is None:
        raise ConkerError("Say which regions to map: give jackknife=N, or regions=.")
    settings = Settings.of(order=2, jackknife=jackknife, regions=regions)
    reduction = Reduction.within(cube, request_of(settings), memory, threads)
    tiled, rule = reduction.tiled, reduction.regions_job()
    inside = footprint(cube).data.rechunk(tiled.chunks)
    token = uuid.uuid4().hex
    name, once = f"region-{token}", (f"rule-{token}", 0)
    graph: Graph = graph_of(inside) | rule.graph | {once: Alias(once, rule.key)}
    for index, box in tiled.boxes():
        tile = TaskRef((inside.name, *index))
        graph[name, *index] = Task((name, *index), _labels, TaskRef(once), tile, tiled.grid, box)
    labels = da.Array(graph, name, inside.chunks, dtype=np.int32)
    coords = {axis: cube[axis].variable for axis in AXES}
    return xr.DataArray(labels, coords, AXES, "region", {ONCE: once[0]})


def _labels(rule: Regions, inside: np.ndarray, grid: Grid, box: Box) -> np.ndarray:
    labels = np.full(inside.shape, -1, np.int32)
    xs, ys, zs = grid.centres(box)
    for x, plane, target in zip(xs, inside, labels, strict=True):
        index = np.flatnonzero(plane)
        target.put(index, rule.labels[rule.assign(x, ys, zs, index)])
    return labels
