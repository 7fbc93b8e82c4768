"""The labelled, lazy W/B cube."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from conker_dask.convolution.checkpoint import Checkpoint
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.convolution.tiles import Convolved, Tiling, retiled
from conker_dask.errors import ConkerError
from conker_dask.geometry.clouds import CENTRE_TAPS
from conker_dask.geometry.grid import AXES, Grid, Shape, overlap, shift
from conker_dask.geometry.harmonics import Wedge, harmonics_up_to
from conker_dask.geometry.kernels import Kernel, Weighting
from conker_dask.geometry.shells import Shells, ball
from conker_dask.mapping.fields import has_clouds
from conker_dask.runtime.identity import Identity, check_format, stamp
from conker_dask.runtime.memory import Plan, Workload
from conker_dask.runtime.recipes import attach_recipes, recipe_of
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
    kernels: KernelSet

    def __post_init__(self) -> None:
        for fields in (self.centres, self.neighbours):
            check_format(fields.attrs, "The fields store")
            if not {"N", "R"} <= set(fields):
                raise ConkerError(f"Fields need N and R; these have {sorted(map(str, fields))}.")
        if has_clouds(self.centres) != has_clouds(self.neighbours):
            raise ConkerError("One tracer was painted with clouds. Give both the same assignment.")
        check_within_reach(self.grid, Grid.of(self.neighbours), self.shells.halo)
        self.shells.check_fit(self.grid)

    @property
    def shells(self) -> Shells:
        return self.kernels.shells

    @property
    def grid(self) -> Grid:
        return self.kernels.grid(Grid.of(self.centres))

    def workload(self, stored: bool = False) -> Workload:
        grid = Grid.of(self.centres)
        occupied = int(self.centres.attrs.get("occupied_cells", grid.cells))
        return self.kernels.workload(grid, occupied, stored)

    @functools.cached_property
    def identity(self) -> Identity:
        centres = fingerprints(self.centres)
        same = self.neighbours is self.centres
        return self._identity(centres, centres if same else fingerprints(self.neighbours))

    @property
    def first_identity(self) -> Identity:
        """As version 0.1 wrote it for changed fields. It is recognised, and never written anew."""
        tracers = self.centres, self.neighbours
        return self._identity(*({n: lazy_array(t, n).name for n in "NR"} for t in tracers))

    def _identity(self, centres: Identity, neighbours: Identity) -> Identity:
        return {
            "fields": centres,
            "cross": neighbours,
            "grid": repr(self.grid),
            "cross grid": repr(Grid.of(self.neighbours)),
            "edges": self.shells.edges,
            "kernel": self.shells.kernel,
            "smooth": self.kernels.smooth,
        }

    def attrs(self) -> dict[str, Any]:
        attrs = _inherited(self.centres)
        attrs |= {"kernel": self.shells.kernel, "halo_cells": self.workload().halo}
        if self.neighbours is not self.centres:
            attrs |= {f"cross_{key}": value for key, value in _inherited(self.neighbours).items()}
        if self.kernels.smooth:
            attrs |= {"smooth": self.kernels.smooth, "occupied_cells": self.grid.cells}
        return attrs | self.grid.attrs() | stamp("cube")

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return self.grid.coords() | self.shells.coords("radius", self.grid.unit)

    def cube(self, plan: Plan, store: Store | None = None) -> xr.Dataset:
        """The lazy cube. With a `store`, W and B are saved there as they are computed."""
        grid, needs = self.grid, self.kernels.needs
        tiling = Tiling(grid.shape, plan.tile, grid.periodic, plan.tasks)
        offset = grid.offset_in(Grid.of(self.neighbours))
        coords, centres, recipes, leads = self.coords(), {}, {}, {}
        for side, source in SIDES.items():
            clean, wanted = side == "B", needs.variables(side)
            quantiles = {w.field_suffix for w in wanted.values() if w.quantile is not None}
            for suffix in ("", *sorted(quantiles)):
                centres[f"{side}0{suffix}"] = self._centres(source + suffix, tiling, clean)
            for name, weighting in wanted.items():
                leads[name], patterns, labels = _patterns(weighting, needs.largest_ell)
                kernels = {
                    (*at, radius): kernel
                    for at, pattern in patterns.items()
                    for radius, kernel in enumerate(self.shells.kernels(weighting, pattern))
                }
                field = lazy_array(self.neighbours, source + weighting.field_suffix)
                saved = Checkpoint.of(store, side) if store and name == side else None
                recipes[name] = Convolved(field, kernels, tiling, offset, clean, saved)
                coords |= labels
        variables = {name: xr.Variable(AXES, array) for name, array in centres.items()}
        for name, recipe in recipes.items():
            variables[name] = xr.Variable((*leads[name], "radius", *AXES), recipe.array())
        for name, text in LONG_NAMES.items():
            variables[name].attrs["long_name"] = text
        return attach_recipes(xr.Dataset(variables, coords, self.attrs()), recipes)

    def _centres(self, name: str, tiling: Tiling, clean: bool) -> da.Array:
        field, grid, smooth = lazy_array(self.centres, name), self.grid, self.kernels.smooth
        if not smooth:
            return retiled(field, tiling, CENTRE_TAPS * has_clouds(self.centres))
        smoothing = {(): Kernel(ball(smooth, grid.cell_size, grid.aspect))}
        start = grid.offset_in(Grid.of(self.centres))
        return Convolved(field, smoothing, tiling, start, clean).array()


def _patterns(like: Weighting, largest: int) -> tuple[list[str], dict[Shape, Any], dict[str, Any]]:
    """A variable's dimension before `radius`, if any, the patterns along it, and their labels."""
    if isinstance(wedge := like.harmonic, Wedge):
        wedges: dict[Shape, Any] = {(n,): wedge._replace(part=n) for n in range(wedge.parts)}
        return ["wedge"], wedges, {"wedge_axis": ("wedge", [wedge.axis] * wedge.parts)}
    if not like.harmonic:
        return [], {(): None}, {}
    harmonics = harmonics_up_to(largest)
    labels = {n: ("harmonic", v) for n, v in zip("lm", np.transpose(harmonics), strict=True)}
    return ["harmonic"], {(n,): lm for n, lm in enumerate(harmonics)}, labels


def fingerprints(fields: xr.Dataset) -> dict[str, str]:
    """Fields are known by what they were painted from or, if they were changed, by their values."""

    def by_values(name: str) -> str:
        array, content = lazy_array(fields, name), hashlib.sha256()
        for slab in array.rechunk((max(1, 2**23 // array[0].size), -1, -1)).blocks:
            content.update(np.ascontiguousarray(slab, np.float32).data)
        return content.hexdigest()[:24]

    return {name: recipe_of(fields, name) or by_values(name) for name in "NR"}


def check_within_reach(centres: Grid, neighbours: Grid, halo: int) -> None:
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
