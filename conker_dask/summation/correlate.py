"""The summation stage, as users call it."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from conker_dask.errors import expect_dataset
from conker_dask.geometry.grid import Grid
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.identity import check_format
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Job, add, graph_of, persisted
from conker_dask.runtime.store import without_bookkeeping
from conker_dask.summation.blocks import Blocks
from conker_dask.summation.cube_checks import (
    check_variables,
    warn_of_uneven_changes,
    with_radius_axis,
)
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.regions import Regions, bisect, coarse_weight, coarsening
from conker_dask.summation.result import SIDES, Outline, shell_labels, warn_of_gaps
from conker_dask.summation.statistics import Request
from conker_dask.summation.totals import Totals
from conker_dask.summation.units import Units


def correlate(
    cube: xr.Dataset,
    *,
    order: int = Settings.order,
    diagonal: int | None = None,
    self_pairs: str = Settings.self_pairs,
    ells: Sequence[int] | None = None,
    los: str | None = None,
    jackknife: int | None = None,
    regions: Any = None,
    memory: str | float | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Sum a cube into correlation functions: xi_n = sum(W0 W_1 ...) / sum(B0 B_1 ...).

    Args:
        cube: From `convolve` or `open_cube`, whole or cut with `.sel`.
        order: Measure all radius combinations, for orders 2 up to this.
        diagonal: Also measure the equal-radius values, for orders 3 up to this.
        self_pairs: "keep", or "remove" to count distinct neighbours only. For that, give `paint`
            the same `self_pairs`, `order` and `diagonal`.
        ells: Legendre multipoles of the 2pcf and 3pcf; give `convolve` the same.
        los: The 2pcf's line of sight: "local" (the default for surveys), "x", "y" or "z".
        jackknife: The number of equal regions, for error bars and covariances.
        regions: Your own regions instead: a HEALPix map of labels, or labels on (X, Y, Z).
        memory: Default: what `convolve` was given, or 2GB.
        threads: Default: what `convolve` was given, or all cores.

    Returns:
        A lazy dataset of `xi2`, `xi3`, ..., each with its numerator and denominator.
    """
    settings = Settings.of(
        order=order,
        diagonal=diagonal,
        self_pairs=self_pairs,
        ells=ells,
        los=los,
        jackknife=jackknife,
        regions=regions,
    )
    reduction = reduction_of(cube, settings, memory, threads)
    warn_of_uneven_changes(cube, reduction.outline.request)
    job = reduction.job()
    job.graph.update(persisted(cube))
    return _lazy(reduction.outline, job)


def reduction_of(cube: xr.Dataset, settings: Settings, memory: Any, threads: Any) -> Reduction:
    """With the resources that `convolve` was given, unless others are."""
    expect_dataset(cube, "cube", "convolve() or open_cube()")
    asked = cube.encoding
    resources = Resources.detect(memory or asked.get("memory"), threads or asked.get("threads"))
    return Reduction.of(cube, settings, resources)


def request_of(settings: Settings, shells: int) -> Request:
    """The statistics that `settings` ask for, if they can be had."""
    distinct = settings.self_pairs == "remove"
    largest = max(settings.ells) if settings.ells else None
    request = Request(settings.order, settings.diagonal or 0, distinct, largest)
    request.check(shells, settings.jackknife or 1)
    return request


@dataclass(frozen=True)
class Reduction:
    """A summation that is checked and planned, but not yet run."""

    cube: xr.Dataset
    outline: Outline
    blocks: Blocks
    regions: Regions | int | None

    @classmethod
    def of(cls, cube: xr.Dataset, settings: Settings, resources: Resources) -> Reduction:
        check_format(cube.attrs, "The cube")
        cube = with_radius_axis(cube)
        request = request_of(settings, cube.sizes["radius"])
        check_variables(cube, request)
        grid = Grid.of(cube)
        attrs = without_bookkeeping(cube.attrs) | grid.attrs()
        if request.ells:
            shifted = attrs.get("los", attrs.get("cross_los"))  # into redshift space
            attrs["los"] = settings.los or shifted or ("local" if is_survey(cube) else "z")
        regions: Regions | int | None = settings.jackknife
        labels = np.arange(settings.jackknife) if settings.jackknife else None
        if settings.regions is not None:
            regions = Regions.of(settings.regions, grid)
            labels = regions.labels
            request.check(cube.sizes["radius"], len(labels))
        outline = Outline(request, shell_labels(cube, "radius"), attrs, labels)
        return cls(cube, outline, Blocks.of(cube, request, resources), regions)

    def job(self, sides: Sequence[str] = SIDES, ledger: Ledger | None = None) -> Job:
        """The graph whose answer is the totals of `sides`."""
        harmonics = []
        if "W_lm" in self.blocks.arrays:
            harmonics = list(zip(*(self.cube[n].values.tolist() for n in "lm"), strict=True))
        shared = self.regions_job() if self.regions else None
        los, regions = self.outline.attrs.get("los", "z"), shared and TaskRef(shared.key)
        job = Units(self.blocks, self.outline.request, harmonics, los, regions).job(sides, ledger)
        job.graph.update(shared.graph if shared else {})
        return job

    def regions_job(self) -> Job:
        """The graph whose answer is the rule that assigns cells to regions."""
        blocks, grid = self.blocks, self.blocks.grid
        if not isinstance(self.regions, int):
            node = DataNode(None, self.regions)
            return Job({node.key: node}, node.key, [])
        graph, step = graph_of(blocks.arrays["B0"]), coarsening(grid, self.regions)
        units = [
            add(graph, "weigh", coarse_weight, TaskRef(blocks.key("B0", *i)), box, grid.shape, step)
            for i, box in blocks.boxes()
        ]
        job = blocks.queue(graph, units, operator.add, 0)
        key = f"regions-{job.key}"
        job.graph[key] = Task(
            key, bisect, TaskRef(job.key), grid, self.regions, is_survey(self.cube)
        )
        return Job(job.graph, key, job.milestones)


def is_survey(cube: xr.Dataset) -> bool:
    """Whether the observer sits at the origin: true of catalogs, but not in a periodic box."""
    return "randoms_scale" in cube.attrs and "box_size" not in cube.attrs


def _lazy(outline: Outline, job: Job) -> xr.Dataset:
    template = outline.result({})
    key = f"result-{job.key}"
    job.graph[key] = Task(key, _finish, DataNode(None, outline), TaskRef(job.key))
    lazy = {}
    for name, variable in template.data_vars.items():
        chunk: Any = (f"{name}-{job.key}", *[0] * variable.ndim)
        layers: dict[str, Any] = {
            key: job.graph,
            chunk[0]: {chunk: Task(chunk, _values, TaskRef(key), name)},
        }
        graph = HighLevelGraph(
            {label: MaterializedLayer(tasks) for label, tasks in layers.items()},
            {key: set(), chunk[0]: {key}},
        )
        chunks = tuple((size,) for size in variable.shape)
        lazy[name] = da.Array(graph, chunk[0], chunks, dtype=variable.dtype)
    return template.copy(data=lazy)


def _finish(outline: Outline, totals: Totals) -> xr.Dataset:
    result = outline.result(totals)
    warn_of_gaps(result)
    return result


def _values(result: xr.Dataset, name: str) -> np.ndarray:
    return result[name].values
