"""The labelled, lazy W/B cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr

from conker_dask.convolution.checkpoint import Checkpoint
from conker_dask.convolution.tiles import Tiling, convolved, retiled
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Grid, overlap, shift
from conker_dask.geometry.harmonics import harmonics_up_to
from conker_dask.geometry.kernels import Kernel
from conker_dask.geometry.shells import Shells, ball
from conker_dask.mapping.fields import power_name
from conker_dask.mapping.tracers import powers_of
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.identity import Identity, check_format, stamp
from conker_dask.runtime.memory import Plan, Workload
from conker_dask.runtime.store import Store, without_bookkeeping

SIDES = {"W": "N", "B": "R"}
"""Each side of the estimator, and the field that it convolves."""
LONG_NAMES = {
    "W": "N convolved with the shell",
    "B": "R convolved with the shell",
    "W0": "N at the centre",
    "B0": "R at the centre",
}
NOT_INHERITED = ("content", "format_version", "conker_version", "warnings")


@dataclass(frozen=True)
class Convolution:
    """What to convolve: `centres` give W0 and B0, and `neighbours` give W and B."""

    centres: xr.Dataset
    neighbours: xr.Dataset
    shells: Shells
    smooth: float | None = None
    largest_ell: int = 0
    most_powers: int = 1000  # of those that the fields have, how many are wanted

    @classmethod
    def of(cls, tracers: Sequence[xr.Dataset], shells: Shells, settings: Settings) -> Convolution:
        """What `settings` need of the fields of one tracer, or of two."""
        ell = max(settings.ells or [0])
        return cls(tracers[0], tracers[-1], shells, settings.smooth, ell, powers_of(settings))

    def __post_init__(self) -> None:
        for fields in (self.centres, self.neighbours):
            check_format(fields.attrs, "The fields store")
            if not {"N", "R"} <= set(fields):
                raise ConkerError(f"Fields need N and R; these have {sorted(map(str, fields))}.")
        _check_within_reach(self.grid, Grid.of(self.neighbours), self.shells.halo)
        self.shells.check_fit(self.grid)

    @property
    def grid(self) -> Grid:
        return cube_grid(Grid.of(self.centres), self.smooth)

    @property
    def powers(self) -> int:
        further = range(2, self.most_powers + 1)
        return 1 + sum(power_name("N", power) in self.neighbours for power in further)

    def workload(self) -> Workload:
        grid, shells = self.grid, self.shells
        occupied = int(self.centres.attrs.get("occupied_cells", grid.cells))
        return Workload.of(grid, shells.halo, len(shells), occupied, self.powers, self.smooth)

    def identity(self) -> Identity:
        def fingerprint(fields: xr.Dataset) -> Identity:
            return {name: lazy_array(fields, name).name for name in "NR"}

        return {
            "fields": fingerprint(self.centres),
            "cross": fingerprint(self.neighbours),
            "grid": repr(self.grid),
            "cross grid": repr(Grid.of(self.neighbours)),
            "edges": self.shells.edges,
            "kernel": self.shells.kernel,
            "smooth": self.smooth,
        }

    def attrs(self) -> dict[str, Any]:
        attrs = _inherited(self.centres)
        attrs |= {"kernel": self.shells.kernel, "halo_cells": self.workload().halo}
        if self.neighbours is not self.centres:
            attrs |= {f"cross_{key}": value for key, value in _inherited(self.neighbours).items()}
        if self.smooth:
            attrs |= {"smooth": self.smooth, "occupied_cells": self.grid.cells}
        return attrs | self.grid.attrs() | stamp("cube")

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return self.grid.coords() | self.shells.coords("radius", self.grid.unit)

    def cube(self, plan: Plan, store: Store | None = None) -> xr.Dataset:
        """The lazy cube. With a `store`, W and B are saved there as they are computed."""
        grid, radii = self.grid, len(self.shells)
        tiling = Tiling(grid.shape, plan.tile, grid.periodic, plan.tasks)
        offset = grid.offset_in(Grid.of(self.neighbours))
        harmonics = harmonics_up_to(self.largest_ell)
        coords, variables = self.coords(), {}
        for side, source in SIDES.items():
            centre, clean = lazy_array(self.centres, source), side == "B"
            if self.smooth:
                smoothing = [Kernel(ball(self.smooth, grid.cell_size))]
                start = grid.offset_in(Grid.of(self.centres))
                centre = convolved(centre, smoothing, (), tiling, offset=start, clean=clean)
            else:
                centre = retiled(centre, tiling)
            variables[f"{side}0"] = xr.Variable(AXES, centre)
            for power in range(1, self.powers + 1):
                array = convolved(
                    lazy_array(self.neighbours, power_name(source, power)),
                    [Kernel(profile, power) for profile in self.shells.profiles],
                    (radii,),
                    tiling,
                    offset=offset,
                    clean=clean,
                    checkpoint=Checkpoint.of(store, side) if store and power == 1 else None,
                )
                variables[power_name(side, power)] = xr.Variable(("radius", *AXES), array)
            if harmonics:
                kernels = [Kernel(p, 1, lm) for lm in harmonics for p in self.shells.profiles]
                field, lead = lazy_array(self.neighbours, source), (len(harmonics), radii)
                array = convolved(field, kernels, lead, tiling, offset=offset)
                variables[f"{side}_lm"] = xr.Variable(("harmonic", "radius", *AXES), array)
                ells, ms = zip(*harmonics, strict=True)
                coords |= {"l": ("harmonic", list(ells)), "m": ("harmonic", list(ms))}
        for name, text in LONG_NAMES.items():
            variables[name].attrs["long_name"] = text
        return xr.Dataset(variables, coords, self.attrs())


def cube_grid(centres: Grid, smooth: float | None) -> Grid:
    """The grid of the centres, with room for them to spread if they are smoothed."""
    return centres.widened(ball(smooth, centres.cell_size).reach) if smooth else centres


def _check_within_reach(centres: Grid, neighbours: Grid, halo: int) -> None:
    corner = [at - halo for at in centres.offset_in(neighbours)]
    if not centres.periodic and not overlap(
        shift(centres.widened(halo).box, corner), neighbours.box
    ):
        raise ConkerError(
            f"The two tracers lie further apart than the last edge: one grid ({centres}) starts at "
            f"{centres.origin}, the other ({neighbours}) at {neighbours.origin}.\n"
            "Check that they have the same frame, origin and units."
        )


def lazy_array(dataset: xr.Dataset, name: str) -> da.Array:
    """A variable as a Dask array whose last axes are X, Y and Z."""
    values = dataset[name].transpose(..., *AXES).data
    return values if isinstance(values, da.Array) else da.from_array(values, chunks=128)


def _inherited(fields: xr.Dataset) -> dict[str, Any]:
    return {k: v for k, v in without_bookkeeping(fields.attrs).items() if k not in NOT_INHERITED}
