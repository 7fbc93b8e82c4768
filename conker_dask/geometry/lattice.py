"""The lattice of cells, anchored at the origin: its spacing, and in which cell a row falls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import Columns
from conker_dask.geometry.cosmology import Distances
from conker_dask.geometry.grid import MAX_CELLS, MAX_SIDE, Box, Shape, shape_of


@dataclass(frozen=True)
class Placement:
    """How rows become cells of the lattice."""

    cell_size: float
    distances: Distances | None = None
    period: tuple[int, ...] | None = None  # cells per side of a periodic box
    shift: tuple[int, float] | None = None  # redshift space: the axis, and length per velocity
    clouds: bool = False  # an object is shared among the eight cells whose centres surround it

    def in_cells(self, position: Any) -> Any:
        """Its floor is the object's cell, or the lowest of its cloud."""
        return position / self.cell_size - 0.5 if self.clouds else position / self.cell_size

    def cells(self, axis: int, position: np.ndarray, columns: Columns) -> list[np.ndarray]:
        """That cell along one axis, modulo 2**16; for a cloud, also the next one's share."""
        if self.shift and self.shift[0] == axis:
            position = position + self.shift[1] * columns["velocity"]
        exact = self.in_cells(position)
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


def fit_cells(sides: Sequence[float], cell_size: float) -> tuple[float, Shape]:
    """The cell size nearest to `cell_size` that divides every side, and the cells per side."""
    shortest = min(sides)
    ideal = min(shortest / cell_size, MAX_SIDE + 1)
    counts = range(max(1, math.floor(ideal / 1.25)), math.ceil(ideal * 1.25) + 1)
    for count in sorted(counts, key=lambda n: abs(shortest / n - cell_size)):
        cells = np.multiply(sides, count / shortest)
        if np.abs(cells - np.round(cells)).max() < 1e-3:
            return shortest / count, tuple(round(n) for n in cells)
    raise ConkerError(
        f"No cubic cell within 25% of {cell_size:g} divides the box {show_sides(sides)}.\n"
        "Give a --cell-size that divides all three sides."
    )


def show_sides(sides: Sequence[float] | np.ndarray) -> str:
    return " x ".join(f"{side:g}" for side in sides)
