"""The grid that catalogs span, or the periodic box that holds them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import MAX_SIDE, Box
from conker_dask.geometry.lattice import show_sides
from conker_dask.mapping.spill import Census

STRAY_RATIO, STRAY_CELLS, STRAY_RANK = 4, 50_000_000, 5
"""Refuse a large grid that a sample's few outermost objects swell by this ratio."""
BOX_MARGIN = 0.05
"""Points up to this fraction of a side beyond a periodic box are wrapped into it."""


def lattice_box(census: Census, cell_size: float) -> Box:
    """The cells from a catalog's lowest object to its highest."""
    ends = np.array([extreme["position"] for extreme in census.extremes]).reshape(3, 2)
    cells = np.floor(ends / cell_size)
    sides = cells[:, 1] - cells[:, 0] + 1
    if math.prod(sides) > STRAY_CELLS or sides.max() > MAX_SIDE:
        _refuse_strays(census, ends, sides, cell_size)
    if np.abs(cells).max() >= 2**31:
        raise ConkerError(
            f"{census.evidence.label}: positions reach {np.abs(ends).max():g}, over 2**31 cells "
            "from the origin. Check their unit, or raise --cell-size."
        )
    return tuple(range(int(low), int(high) + 1) for low, high in cells)


def _refuse_strays(census: Census, ends: np.ndarray, sides: np.ndarray, cell_size: float) -> None:
    rank = min(STRAY_RANK, census.evidence.sample.shape[1] // 20)
    core = np.sort(census.evidence.sample[:3], axis=1)[:, [rank, -1 - rank]]
    core_sides = np.floor(np.diff(core).ravel() / cell_size) + 1
    if math.prod(sides) <= STRAY_RATIO * math.prod(core_sides):
        return
    stray = census.extremes[int(np.abs(ends - core).argmax())]["row"]
    values = ", ".join(f"{name} = {value:g}" for name, value in stray.items() if name != "weight")
    raise ConkerError(
        f"{census.evidence.label}: the object at {values} lies far from the rest. It blows "
        f"the grid up from about {show_sides(core_sides)} cells to {show_sides(sides)}.\n"
        "Cut it, and any like it, with --where."
    )


def check_in_box(census: Census, sides: Sequence[float]) -> None:
    """Coordinates must run from 0 or from -L/2, along each axis."""
    for axis, side in enumerate(sides):
        low, high = (census.extremes[2 * axis + end]["position"] for end in (0, 1))
        margin = BOX_MARGIN * side
        if not any(at - margin <= low and high <= at + side + margin for at in (0, -side / 2)):
            raise ConkerError(
                f"{census.evidence.label}: {'xyz'[axis]} runs from {low:g} to {high:g}, "
                f"which fits neither [0, {side:g}] nor [{-side / 2:g}, {side / 2:g}].\n"
                "Check --box-size and the positions' unit."
            )
