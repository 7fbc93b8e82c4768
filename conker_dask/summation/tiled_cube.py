"""Any cube, cut into the tiles over which it is summed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import xarray as xr
from dask.task_spec import TaskRef

from conker_dask.convolution.cube import lazy_array
from conker_dask.convolution.kernel_set import Needs
from conker_dask.convolution.tiles import Convolved, Tiling
from conker_dask.geometry.grid import Box, Grid, Shape, boxes_of, chunks_of
from conker_dask.runtime.memory import Plan, Workload, fit, make_plan
from conker_dask.runtime.recipes import recipe_of
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, Job, graph_of, in_lanes


@dataclass(frozen=True)
class TiledCube:
    """A variable that is as `convolve` left it comes from its recipe; any other from its chunks."""

    cube: xr.Dataset
    grid: Grid
    chunks: tuple[Shape, ...]
    recipes: dict[str, Convolved]
    names: list[str]
    needs: Needs
    plan: Plan
    resources: Resources

    @classmethod
    def of(cls, cube: xr.Dataset, needs: Needs, resources: Resources) -> TiledCube:
        names = [name for side in "WB" for name in needs.variables(side)]
        grid, chunks = Grid.of(cube), lazy_array(cube, "W").chunks[1:]
        recipes = {name: recipe for name in names if (recipe := recipe_of(cube, name))}
        # A cube that was not opened from a store may still have to be convolved.
        halo = 0 if "source" in cube.encoding else int(cube.attrs.get("halo_cells", 0))
        occupied = int(cube.attrs.get("occupied_cells", grid.cells))
        stored = len(recipes) < len(names) or any(r.checkpoint for r in recipes.values())
        work = needs.workload(grid, halo, cube.sizes["radius"], occupied, stored)
        tile = tuple(map(max, chunks))
        if len(recipes) == len(names):
            plan = fit(work, tile, resources) or make_plan(work, resources)
            chunks = chunks_of(grid.shape, plan.tile)
        else:
            plan = _in_slabs(work, tile, resources)
            chunks = (
                tuple(n for x in chunks[0] for n in chunks_of((x,), plan.tile[:1])[0]),
                *chunks[1:],
            )
        tiling = Tiling(grid.shape, plan.tile, grid.periodic, plan.tasks)
        recipes = {name: replace(recipe, tiling=tiling) for name, recipe in recipes.items()}
        return cls(cube, grid, chunks, recipes, names, needs, plan, resources)

    def array(self, name: str) -> da.Array:
        array = lazy_array(self.cube, name)
        return array.rechunk((1,) * (array.ndim - 3) + self.chunks)

    def graph(self, centres: Iterable[str]) -> tuple[Graph, dict[str, str]]:
        """The tasks that all sweeps start from, and the keys' names of the variables in it."""
        arrays = {n: self.array(n) for n in (*centres, *self.names) if n not in self.recipes}
        fields = {recipe.field.name: recipe.field for recipe in self.recipes.values()}
        return graph_of(*arrays.values(), *fields.values()), {n: a.name for n, a in arrays.items()}

    def boxes(self) -> Iterator[tuple[Shape, Box]]:
        return boxes_of(self.chunks)

    def queue(self, graph: Graph, units: Sequence[TaskRef], fold: Any, start: Any) -> Job:
        return in_lanes(graph, units, self.plan.lanes, fold, start, self.resources)


def _in_slabs(work: Workload, tile: Shape, resources: Resources) -> Plan:
    """The cube's own chunks if they fit in memory, and otherwise slabs of them."""
    while (plan := fit(work, tile, resources, dense=True)) is None:
        if tile[0] == 1:
            needed = work.tile_bytes(tile) + work.task_bytes(tile, dense=True)
            raise resources.too_small(needed, f"to sum {work.rows} shells over this cube's chunks")
        tile = (math.ceil(tile[0] / 2), *tile[1:])
    return plan
