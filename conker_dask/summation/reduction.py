"""A summation that is checked and planned, but not yet run."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from conker_dask.errors import expect_dataset
from conker_dask.geometry.grid import Grid
from conker_dask.mapping.fields import has_clouds
from conker_dask.runtime.identity import check_format
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Job, add, execute, graph_of, persisted
from conker_dask.runtime.store import without_bookkeeping
from conker_dask.summation.centre_cells import find_centres
from conker_dask.summation.cube_checks import check_variables, with_radius_axis
from conker_dask.summation.doubts import finished
from conker_dask.summation.jackknife import Regions, bisect, coarse_weight, coarsening
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.result import Outline, shell_labels
from conker_dask.summation.statistics import needs_of, sweeps_of
from conker_dask.summation.statistics.interface import SIDES, Request
from conker_dask.summation.sweep_graph import SweepGraph
from conker_dask.summation.tiled_cube import TiledCube


@dataclass(frozen=True)
class Reduction:
    outline: Outline
    tiled: TiledCube
    regions: Regions | int | None

    @classmethod
    def of(cls, cube: xr.Dataset, request: Request, resources: Resources) -> Reduction:
        check_format(cube.attrs, "The cube")
        cube = with_radius_axis(cube)
        grid = Grid.of(cube)
        attrs = without_bookkeeping(cube.attrs) | grid.attrs()
        attrs = {key: value for key, value in attrs.items() if not key.endswith("marked_cell")}
        if request.has_sight:
            attrs["los"] = request.los or default_sight(attrs)
            request = replace(request, los=attrs["los"])
        if has_clouds(cube):
            request = request.on(cube["s_low"].values, cube["s_high"].values, grid.cell_size)
        regions: Regions | int | None = request.jackknife
        labels = np.arange(request.jackknife) if request.jackknife else None
        if request.regions is not None:
            regions = Regions.of(request.regions, grid)
            labels = regions.labels
        needs = needs_of(request, cube.sizes["radius"], None if labels is None else len(labels))
        check_variables(cube, needs, request)
        request = replace(request, regions=None)  # it travels in every task
        outline = Outline(request, shell_labels(cube, "radius"), attrs, labels)
        return cls(outline, TiledCube.of(cube, needs, resources), regions)

    @classmethod
    def within(cls, cube: xr.Dataset, request: Request, memory: Any, threads: Any) -> Reduction:
        """With the resources that `convolve` was given, unless others are."""
        expect_dataset(cube, "cube", "convolve() or open_cube()")
        asked = cube.encoding
        resources = Resources.detect(memory or asked.get("memory"), threads or asked.get("threads"))
        return cls.of(cube, request, resources)

    def job(self, sides: Iterable[str] = SIDES, ledger: Ledger | None = None) -> Job:
        """The graph whose answer is the totals of `sides`."""
        shared = self.regions_job() if self.regions else None
        sweeps = sweeps_of(self.outline.request)
        job = SweepGraph(self.tiled, sweeps, shared and TaskRef(shared.key)).job(sides, ledger)
        job.graph.update(shared.graph if shared else {})
        return job

    def regions_job(self) -> Job:
        """The graph whose answer is the rule that assigns cells to regions."""
        tiled, grid = self.tiled, self.tiled.grid
        if not isinstance(self.regions, int):
            node = DataNode(None, self.regions)
            return Job({node.key: node}, node.key)
        randoms, step = tiled.array("B0"), coarsening(grid, self.regions)
        graph = graph_of(randoms)
        units = [
            add(graph, "weigh", coarse_weight, TaskRef((randoms.name, *i)), box, grid.shape, step)
            for i, box in tiled.boxes()
        ]
        job = tiled.queue(graph, units, operator.add, 0)
        key, on_sky = f"regions-{job.key}", is_survey(tiled.cube.attrs)
        job.graph[key] = Task(key, bisect, TaskRef(job.key), grid, self.regions, on_sky)
        return Job(job.graph, key)

    def check_regions(self) -> None:
        """Meet now any refusal of the regions, at the cost of a pass over the centres."""
        if self.regions:
            tiled, rule = self.tiled, self.regions_job()
            arrays = [tiled.array(name) for name in ("W0", "B0")]
            graph = graph_of(*arrays)
            units = []
            for index, box in tiled.boxes():
                tiles = (TaskRef((array.name, *index)) for array in arrays)
                where = tiled.grid.centres(box), TaskRef(rule.key)
                centres = add(graph, "centres", find_centres, *where, *tiles)
                units.append(add(graph, "checked", bool, centres))
            job = tiled.queue(graph, units, operator.and_, True)
            job.graph.update(rule.graph)
            execute(job, "checking the regions", tiled.plan.tasks)

    def lazy_result(self) -> xr.Dataset:
        job = self.job()
        job.graph.update(persisted(self.tiled.cube))
        return _lazy(self.outline, job)


def default_sight(attrs: Mapping[str, Any]) -> str:
    """That along which a box was moved into redshift space, if it was."""
    return attrs.get("los") or attrs.get("cross_los") or ("local" if is_survey(attrs) else "z")


def is_survey(attrs: Mapping[str, Any]) -> bool:
    """Whether the observer sits at the origin: true of catalogs, but not in a periodic box."""
    return "randoms_scale" in attrs and "box_size" not in attrs


def _lazy(outline: Outline, job: Job) -> xr.Dataset:
    template = outline.result({})
    key = f"result-{job.key}"
    job.graph[key] = Task(key, finished, DataNode(None, outline), TaskRef(job.key))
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


def _values(result: xr.Dataset, name: str) -> np.ndarray:
    return result[name].values
