"""Maps from a cube: the local correlation, the footprint, and the jackknife regions."""

from __future__ import annotations

import operator
import uuid
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Alias, Task, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Box, Grid
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.scheduling import Graph, add, graph_of
from conker_dask.summation.correlate import reduction_of
from conker_dask.summation.regions import Regions
from conker_dask.summation.totals import Totals

ONCE = "once-"
"""Starts the key of a small value that takes a pass over the cube, and that every chunk needs."""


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
    reduction = reduction_of(cube, Settings.of(order=2), memory, threads)
    blocks, inside = (
        reduction.blocks,
        footprint(cube).data.rechunk(reduction.blocks.arrays["B0"].chunks),
    )
    graph = graph_of(inside)
    units = [
        add(graph, "count", np.count_nonzero, TaskRef((inside.name, *index)))
        for index, _ in blocks.boxes()
    ]
    cells, pairs = blocks.queue(graph, units, operator.add, 0), reduction.job(["denominator"])
    name = ONCE + pairs.key
    graph = cells.graph | pairs.graph
    graph[name, 0] = Task((name, 0), _inverse_mean, TaskRef(pairs.key), TaskRef(cells.key))
    rows = blocks.arrays["W"]
    factor = da.Array(graph, name, ((len(rows),),), dtype=np.float32).rechunk(1)
    values = da.map_blocks(
        _product, rows, blocks.arrays["W0"], inside, factor[:, None, None, None], dtype=np.float32
    )
    attrs = {"long_name": "W0 W / <B0 B>", "cell_size": blocks.grid.cell_size}
    coords = reduction.cube["W"].coords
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
    reduction = reduction_of(cube, settings, memory, threads)
    blocks, rule = reduction.blocks, reduction.regions_job()
    inside = footprint(cube).data.rechunk(blocks.arrays["B0"].chunks)
    token = uuid.uuid4().hex
    name, once = f"region-{token}", (ONCE + token, 0)
    graph: Graph = graph_of(inside) | rule.graph | {once: Alias(once, rule.key)}
    for index, box in blocks.boxes():
        tile = TaskRef((inside.name, *index))
        graph[name, *index] = Task((name, *index), _labels, TaskRef(once), tile, blocks.grid, box)
    labels = da.Array(graph, name, inside.chunks, dtype=np.int32)
    return xr.DataArray(labels, {axis: cube[axis].variable for axis in AXES}, AXES, "region")


def _labels(rule: Regions, inside: np.ndarray, grid: Grid, box: Box) -> np.ndarray:
    labels = np.full(inside.shape, -1, np.int32)
    xs, ys, zs = grid.centres(box)
    for x, plane, target in zip(xs, inside, labels, strict=True):
        index = np.flatnonzero(plane)
        target.put(index, rule.labels[rule.assign(x, ys, zs, index)])
    return labels
