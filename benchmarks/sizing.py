"""A DESI-scale job, from its real graph and from rates measured on the standard workload."""

from __future__ import annotations

import json
import math

import dask.array as da
import numpy as np
import xarray as xr

from benchmarks.common import Bench, print_table
from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.transforms import forward
from conker_dask.geometry.grid import AXES, Grid
from conker_dask.mapping import fields
from conker_dask.pipeline.run_plan import RunPlan
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.stage_values import kernels_of, request_of
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.resources import WORKER_SHARE, Resources, show_bytes
from conker_dask.summation.reduction import Reduction

RANDOMS = 10**9
CLUSTERS = [(1, 8, 16), (16, 8, 32), (64, 8, 32)]  # workers, threads each, GB each


def measure(bench: Bench) -> None:
    rates = _rates(bench)
    print_table(
        "Rates on one core",
        ("Step", "Nanoseconds"),
        ((k, f"{1e9 * v:.1f}") for k, v in rates.items()),
    )
    grid = Grid((0, 0, 0), (200 if bench.quick else 2000,) * 3, 5.0)
    rows = [_job(grid, *cluster, *rates.values()) for cluster in CLUSTERS]
    header = (
        "Workers",
        "Tiles",
        "Peak per worker",
        "Core-hours",
        "Hours",
        "Disk, files: no cube",
        "with the cube",
    )
    print_table(f"{RANDOMS:.0e} randoms, {grid}, 40 shells, full 3pcf", header, rows)


def _rates(bench: Bench) -> dict[str, float]:
    galaxies, randoms = bench.standard()
    flags = ("--no-cube", "--edges", "5:205:5", "--threads", 1, "--memory", "8GB")
    result = xr.load_dataset(
        bench.conker("run", galaxies, "--randoms", randoms, *flags)[1] / "result.nc"
    )
    seconds, shape = json.loads(result.attrs["seconds"]), result.attrs["grid_shape"]
    transformed = 2 * 40 * math.prod(n + result.attrs["halo_cells"] for n in shape)
    return {
        "Reading, per row": seconds["reading randoms"] / result.attrs["randoms_rows"],
        "Mapping, per cell": seconds["mapping"] / math.prod(shape),
        "Convolution and summation, per cell with halo, shell and side": seconds[
            "convolution and summation"
        ]
        / transformed,
    }


def _job(
    grid: Grid, workers: int, threads: int, gigabytes: int, row: float, cell: float, shell: float
) -> tuple[str, ...]:
    resources = Resources(gigabytes * 10**9, threads, workers, WORKER_SHARE)
    settings = Settings(edges="5:205:5")
    kernels, occupied = kernels_of(settings, grid), min(RANDOMS, grid.cells)
    chunk = fields.layouts(grid, 1)["N"].chunk
    grids = {
        name: (AXES, da.empty(grid.shape, chunks=chunk, dtype=np.float32, name=name))
        for name in "NR"
    }
    dataset = xr.Dataset(grids, grid.coords(), grid.attrs() | {"occupied_cells": occupied})
    work = Convolution(dataset, dataset, kernels)
    plan = make_plan(work.workload(), resources)
    graph = Reduction.of(work.cube(plan), request_of(settings), resources).job().graph
    frames = (task.args[0] for task in graph.values() if getattr(task, "func", None) is forward)
    transformed = len(kernels.shells) * sum(math.prod(frame.shape) for frame in frames)
    hours = (row * RANDOMS + cell * grid.cells + shell * transformed) / 3600
    drafts = [fields.Draft(None, grid, occupied, 1)]
    stores = (RunPlan.of(drafts, kernels, resources, keep_cube=keep) for keep in (False, True))
    return (
        f"{workers} of {threads} threads, {gigabytes} GB",
        f"{plan.tiles} of {' x '.join(map(str, plan.tile))}",
        show_bytes(plan.peak),
        f"{hours:.2f}",
        f"{hours / (workers * plan.tasks):.3f}",
        *(f"{show_bytes(store.disk)}, {store.files:,}" for store in stores),
    )
