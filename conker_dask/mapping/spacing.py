"""The cells in which a catalog's objects fall, from the settings that decide them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import Cosmology, Distances
from conker_dask.geometry.grid import CUBIC, Box, Grid, Shape
from conker_dask.geometry.lattice import (
    Placement,
    box_sides,
    check_size,
    cubic_cells,
    nearest_cells,
    show_sides,
)
from conker_dask.mapping.description import Space
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.progress import note

DEFAULT_CELL_SIZE = 5.0


@dataclass(frozen=True)
class Lattice:
    cell_size: float
    cosmology: Cosmology
    clouds: bool = False
    sides: tuple[float, ...] | None = None  # of a periodic box, as its file has them
    period: Shape | None = None
    aspect: tuple[float, ...] = CUBIC
    ap: tuple[float, ...] | None = None  # lengths are divided by these, along and across `los`
    los: str = "z"

    @classmethod
    def of(cls, space: Space) -> Lattice:
        wanted = space.cell_size or DEFAULT_CELL_SIZE
        lattice = cls(float(wanted), space.cosmology, space.assignment == "cic")
        if space.box_size is None:
            return lattice
        if space.ap and space.los == "local":
            raise ConkerError("--ap scales a box along an axis: give --los x, y or z.")
        sides = box_sides(space.box_size)
        lattice = replace(lattice, sides=sides, ap=space.ap, los=space.los or "z")
        scaled = np.divide(sides, lattice.divisors).tolist()
        # A cubic cell that fitted one scaling by chance would set it apart from the others.
        cubic = cubic_cells(scaled, wanted) if len(set(lattice.divisors)) == 1 else None
        period = cubic or nearest_cells(scaled, wanted)
        check_size(tuple(map(range, period)), wanted)
        steps = [min(scaled) / min(period)] if cubic else np.divide(scaled, period).tolist()
        if not all(math.isclose(step, wanted) for step in steps):
            note(
                f"The cell size is {show_sides(steps)}, not {wanted:g}, so that it divides the box."
            )
        if cubic:
            return replace(lattice, period=period, cell_size=steps[0])
        return replace(lattice, period=period, aspect=tuple(step / wanted for step in steps))

    @property
    def divisors(self) -> list[float]:
        return [self.ap[axis != self.los] if self.ap else 1 for axis in "xyz"]

    def placement(self, distances: Distances | None) -> Placement:
        stretch = tuple(np.multiply(self.aspect, self.divisors).tolist())
        return Placement(self.cell_size, distances, self.period, None, self.clouds, stretch)

    def grid(self, box: Box) -> Grid:
        periodic, unit = bool(self.period), self.cosmology.unit
        return Grid.on_lattice(
            box, self.cell_size, periodic=periodic, unit=unit, aspect=self.aspect
        )

    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"cosmology": self.cosmology.describe()}
        attrs |= {"assignment": "cic"} if self.clouds else {}
        return attrs | ({"ap": list(self.ap), "los": self.los} if self.ap else {})

    def identity(self) -> Identity:
        sides = self.sides and list(self.sides)
        return self.attrs() | {"cell_size": self.cell_size, "box_size": sides}
