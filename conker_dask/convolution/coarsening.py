"""The randoms on cells of twice the size, where the smooth denominator costs an eighth.

A tent of twice the width is exactly the sum of three, weighted 1/2, 1 and 1/2. So this is what
painting the randoms with larger clouds would give.
"""

from __future__ import annotations

from dataclasses import replace

import xarray as xr

from conker_dask.convolution.cube import Convolution, lazy_array
from conker_dask.convolution.tiles import Tiling, retiled
from conker_dask.geometry.grid import AXES, Grid
from conker_dask.geometry.shells import NARROWEST, Shells
from conker_dask.mapping.fields import has_clouds
from conker_dask.runtime.recipes import attach_recipes, recipe_of

LEAST_RANDOMS = 1000
"""Per shell. The denominator's self-pairs depend on the cells, and are then below 1e-3 of it."""
CHUNK = (64, 128, 128)


def coarsened(work: Convolution) -> Convolution | None:
    """The same convolution of R on the coarser grid, if that might serve for the denominator."""
    shells, attrs, cell = work.shells, work.neighbours.attrs, 2 * work.grid.cell_size
    if not has_clouds(work.centres) or work.grid.periodic or work.kernels.smooth:
        return None
    widths = (high - low for low, high in zip(shells.edges, shells.edges[1:], strict=False))
    if shells.kernel != "shell" or min(widths) < NARROWEST * cell:
        return None
    per_shell = attrs.get("randoms_rows", 0) / attrs["occupied_cells"] * shells.moments[:, 0].min()
    if per_shell < LEAST_RANDOMS and "randoms_factorized" not in attrs:
        return None
    centres = _halved(work.centres)
    neighbours = centres if work.neighbours is work.centres else _halved(work.neighbours)
    kernels = replace(work.kernels, shells=Shells.of(shells.edges, cell, clouds=True))
    return Convolution(centres, neighbours, kernels)


def _halved(fields: xr.Dataset) -> xr.Dataset:
    fine = Grid.of(fields)
    # The even cells of the lattice are kept, so that two tracers still align, with a margin.
    start = tuple(-2 - round(low / fine.cell_size) % 2 for low in fine.origin)
    origin = tuple(
        low + (at - 0.5) * fine.cell_size for low, at in zip(fine.origin, start, strict=True)
    )
    shape = tuple(n // 2 + 3 for n in fine.shape)
    grid = replace(fine, origin=origin, shape=shape, cell_size=2 * fine.cell_size)
    tiling = Tiling(shape, CHUNK, periodic=False, slots=1)
    variables = {
        str(name): (AXES, retiled(lazy_array(fields, str(name)), tiling, (0.5, 1, 0.5), start, 2))
        for name in fields
    }
    halved = xr.Dataset(variables, grid.coords(), fields.attrs | grid.attrs())
    return attach_recipes(
        halved, {name: f"half of {recipe_of(fields, name)}" for name in variables}
    )
