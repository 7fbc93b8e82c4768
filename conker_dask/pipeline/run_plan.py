"""What a run will take, known before the long work starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from conker_dask.convolution import storing
from conker_dask.convolution.cube import check_within_reach
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.convolution.quantiles import Splitting
from conker_dask.geometry.grid import Grid
from conker_dask.mapping.fields import Draft
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import Plan, make_plan
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.store import Layout
from conker_dask.summation.statistics.interface import Request

BYTES_PER_SPARSE_CELL = 12
"""What an occupied cell adds to a compressed grid, at worst."""


@dataclass(frozen=True)
class RunPlan:
    """A dry run prints this, and a run is held to it. Either is refused here or not at all."""

    grid: Grid
    tiles: Plan
    peak: int
    disk: int
    files: int

    @classmethod
    def of(
        cls,
        drafts: Sequence[Draft],
        kernels: KernelSet,
        resources: Resources,
        *,
        keep_cube: bool,
        request: Request | None = None,
    ) -> RunPlan:
        """Painting then counts the occupied cells, which can only make more room for the tiles."""
        work = kernels.workload(drafts[0].grid, drafts[0].occupied, keep_cube)
        check_within_reach(work.grid, drafts[-1].grid, kernels.shells.halo)
        tiles = make_plan(work, resources)
        slabs = filter(None, (draft.plan(resources) for draft in drafts))
        stored = [(layout, d.occupied) for d in drafts for layout in d.variables.values()]
        if request and request.split and request.split_radius:
            splitting = Splitting(drafts[0].grid, request.split, request.split_radius)
            stored.append((splitting.plan(resources)[0], work.occupied))
        if keep_cube:
            cube = storing.layouts(work.grid.shape, len(kernels.shells), tiles.chunk)
            stored += [(layout, work.occupied) for layout in cube.values()]
        return cls(
            work.grid,
            tiles,
            peak=max(plan.peak for plan in (tiles, *slabs)),
            disk=sum(_disk(*variable) for variable in stored),
            files=sum(layout.files + 1 for layout, _ in stored),
        )

    def check_disk(self, where: Location) -> None:
        way_out = "Use --no-cube, raise --cell-size, free some space, or write to another disk."
        where.check_room(self.disk - sum(where.sizes().values()), way_out)

    def dataset(self, resources: Resources) -> xr.Dataset:
        facts = {
            "tile": list(self.tiles.tile),
            "tiles": self.tiles.tiles,
            "concurrent_tasks": self.tiles.tasks,
            "memory_budget": resources.memory,
            "memory_predicted": self.peak,
            "disk_predicted": self.disk,
            "files_predicted": self.files,
        }
        return xr.Dataset(coords=self.grid.coords(), attrs=self.grid.attrs() | facts)


def _disk(layout: Layout, occupied: int) -> int:
    whole = layout.files * layout.chunk_bytes
    return min(whole, BYTES_PER_SPARSE_CELL * occupied + whole // 100) if layout.compress else whole
