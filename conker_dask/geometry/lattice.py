"""The lattice of cells, anchored at the origin: its spacing, and in which cell a row falls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0.fft import good_size

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import Columns
from conker_dask.geometry.cosmology import Distances
from conker_dask.geometry.grid import CUBIC, MAX_CELLS, MAX_SIDE, Box, Shape, shape_of

LEEWAY = 0.03
"""So far may a cell's side stray, for a number of cells that transforms quickly."""


@dataclass(frozen=True)
class Placement:
    """How rows become cells of the lattice."""

    cell_size: float
    distances: Distances | None = None
    period: tuple[int, ...] | None = None  # cells per side of a periodic box
    shift: tuple[int, float] | None = None  # redshift space: the axis, and length per velocity
    clouds: bool = False  # an object is shared among the eight cells whose centres surround it
    stretch: tuple[float, ...] = CUBIC  # a cell's sides in the file's lengths, over `cell_size`

    def in_cells(self, position: Any, axis: int = 0) -> Any:
        """Its floor is the object's cell, or the lowest of its cloud."""
        exact = position / (self.cell_size * self.stretch[axis])
        return exact - 0.5 if self.clouds else exact

    def cells(self, axis: int, position: np.ndarray, columns: Columns) -> list[np.ndarray]:
        """That cell along one axis, modulo 2**16; for a cloud, also the next one's share."""
        if self.shift and self.shift[0] == axis:
            position = position + self.shift[1] * columns["velocity"]
        exact = self.in_cells(position, axis)
        cell = np.floor(exact, out=None if self.clouds else exact)
        with np.errstate(invalid="ignore"):  # absurd positions are refused by their extremes
            index = cell.astype(np.int32)
            shares = [np.minimum((exact - cell) * 2**16, 2**16 - 1)] if self.clouds else []
            if self.period:
                index %= self.period[axis]
            return [values.astype(np.uint16) for values in (index, *shares)]


def check_size(box: Box, cell_size: float) -> None:
    shape = shape_of(box)
    if max(shape) > MAX_SIDE or math.prod(shape) > MAX_CELLS:
        raise ConkerError(
            f"Cells of {cell_size:g} make a grid of {show_sides(shape)}; the limits are "
            f"{MAX_SIDE:,} a side and {MAX_CELLS:.0e} in all.\n"
            "Raise --cell-size, or check the positions' unit."
        )


def box_sides(box_size: float | Sequence[float]) -> tuple[float, ...]:
    sides = np.asarray(box_size, dtype=float).ravel()
    if sides.size not in (1, 3) or not np.all((sides > 0) & np.isfinite(sides)):
        raise ConkerError(f"--box-size is {box_size}; give one positive side, or three.")
    return tuple(np.broadcast_to(sides, 3).tolist())


def cubic_cells(sides: Sequence[float], cell_size: float) -> Shape | None:
    """The cells per side, for the nearest cell size that divides every side, if one is near."""
    shortest = min(sides)
    ideal = min(shortest / cell_size, MAX_SIDE + 1)
    counts = range(max(1, math.floor(ideal / 1.25)), math.ceil(ideal * 1.25) + 1)
    for count in sorted(counts, key=lambda n: abs(shortest / n - cell_size)):
        cells = np.multiply(sides, count / shortest)
        if np.abs(cells - np.round(cells)).max() < 1e-3:
            return tuple(round(n) for n in cells)
    return None


def nearest_cells(sides: Sequence[float], cell_size: float) -> Shape:
    """The cells per side, each side on its own."""

    def along(ideal: float) -> int:
        near = range(math.ceil(ideal * (1 - LEEWAY)), math.floor(ideal * (1 + LEEWAY)) + 1)
        quick = (n for n in near if good_size(n) == n)
        return min(quick, key=lambda n: abs(n - ideal), default=max(1, round(ideal)))

    return tuple(along(min(side / cell_size, 2 * MAX_SIDE)) for side in sides)


def show_sides(sides: Sequence[float] | np.ndarray) -> str:
    return " x ".join(f"{side:g}" for side in sides)
