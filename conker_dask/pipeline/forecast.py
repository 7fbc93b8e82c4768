"""What a run will take, known before the long work starts."""

from __future__ import annotations

from dataclasses import dataclass

import xarray as xr

from conker_dask.convolution import storing
from conker_dask.convolution.cube import cube_grid
from conker_dask.geometry.grid import Grid
from conker_dask.geometry.shells import Shells
from conker_dask.mapping import fields
from conker_dask.mapping.fields import Blueprint
from conker_dask.mapping.tracers import powers_of
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import Plan, Workload, make_plan
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.store import Layout

BYTES_PER_SPARSE_CELL = 12
"""What an occupied cell adds to a compressed grid, at worst."""


@dataclass(frozen=True)
class Forecast:
    grid: Grid
    plan: Plan
    disk: int
    files: int

    @classmethod
    def of(
        cls, blueprint: Blueprint, shells: Shells, settings: Settings, resources: Resources
    ) -> Forecast:
        grid, powers = cube_grid(blueprint.grid, settings.smooth), powers_of(settings)
        shells.check_fit(grid)
        work = Workload.of(
            grid, shells.halo, len(shells), blueprint.occupied, powers, settings.smooth
        )
        plan = make_plan(work, resources)
        variables = [*fields.layouts(blueprint.grid, powers).values()]
        if not settings.no_cube:
            variables += storing.layouts(grid.shape, len(shells), plan.chunk).values()
        disk = sum(_disk(layout, work.occupied) for layout in variables)
        return cls(grid, plan, disk, sum(layout.files + 1 for layout in variables))

    def check_disk(self, where: Location) -> None:
        way_out = "Use --no-cube, raise --cell-size, free some space, or write to another disk."
        where.check_room(self.disk - sum(where.sizes().values()), way_out)

    def dataset(self, resources: Resources) -> xr.Dataset:
        facts = {
            "tile": list(self.plan.tile),
            "tiles": self.plan.tiles,
            "concurrent_tasks": self.plan.tasks,
            "memory_budget": resources.memory,
            "memory_predicted": self.plan.peak,
            "disk_predicted": self.disk,
            "files_predicted": self.files,
        }
        return xr.Dataset(coords=self.grid.coords(), attrs=self.grid.attrs() | facts)


def _disk(layout: Layout, occupied: int) -> int:
    whole = layout.files * layout.chunk_bytes
    return min(whole, BYTES_PER_SPARSE_CELL * occupied + whole // 100) if layout.compress else whole
