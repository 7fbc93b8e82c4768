"""Any cube, cut into the blocks over which it is summed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr
from dask.task_spec import TaskRef

from conker_dask.convolution.cube import lazy_array
from conker_dask.geometry.grid import Box, Grid, Shape, boxes_of
from conker_dask.mapping.fields import power_name
from conker_dask.runtime.memory import Plan, Workload, fit
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, Job, in_lanes
from conker_dask.summation.statistics import Request


@dataclass(frozen=True)
class Blocks:
    """A cube's variables as Dask arrays, in common blocks that fit in memory."""

    grid: Grid
    arrays: dict[str, da.Array]
    plan: Plan
    workers: int

    @classmethod
    def of(cls, cube: xr.Dataset, request: Request, resources: Resources) -> Blocks:
        names = [power_name(s, p) for s in "WB" for p in range(1, request.powers + 1)]
        names += ["W0", "B0", *(["W_lm", "B_lm"] if len(request.ells) > 1 else [])]
        arrays = {name: lazy_array(cube, name) for name in names}
        grid, chunks = Grid.of(cube), arrays["W"].chunks[1:]
        plan = _plan(cube, grid, arrays["W"], request, resources)
        pairs = zip(chunks, plan.tile, strict=True)
        blocks = tuple(
            tuple(n for size in sizes for n in _cut(size, most)) for sizes, most in pairs
        )
        arrays = {name: a.rechunk((1,) * (a.ndim - 3) + blocks) for name, a in arrays.items()}
        return cls(grid, arrays, plan, resources.workers)

    def boxes(self) -> Iterator[tuple[Shape, Box]]:
        return boxes_of(self.arrays["W0"].chunks)

    def key(self, name: str, *index: int) -> Any:
        return self.arrays[name].name, *index

    def queue(self, graph: Graph, units: Sequence[TaskRef], fold: Any, start: Any) -> Job:
        return in_lanes(graph, units, self.plan.lanes * self.workers, fold, start)


def _cut(size: int, most: int) -> list[int]:
    return [min(most, size - start) for start in range(0, size, most)]


def _plan(cube: xr.Dataset, grid: Grid, rows: da.Array, request: Request, use: Resources) -> Plan:
    """The cube's own chunks if they fit in memory, and otherwise slabs of them."""
    tile = tuple(map(max, rows.chunks[1:]))
    layers = rows.dask.layers
    lazy = any(name.startswith("convolve-") for name in layers)
    halo = int(cube.attrs.get("halo_cells", 0)) if lazy else 0
    occupied = int(cube.attrs.get("occupied_cells", grid.cells))
    work = Workload(grid, halo, len(rows) * request.powers, occupied, request.powers)
    dense = not rows.name.startswith("convolve-")
    while (plan := fit(work, tile, use, dense=dense)) is None:
        if tile[0] == 1:
            needed = work.tile_bytes(tile) + work.task_bytes(tile, dense=dense)
            raise use.too_small(needed, f"to sum {work.rows} shells over this cube's chunks")
        tile = (math.ceil(tile[0] / 2), *tile[1:])
    return plan
