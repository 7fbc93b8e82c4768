"""Grid geometry: where cells are, and how a grid splits into boxes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.errors import ConkerError

if TYPE_CHECKING:
    import xarray as xr

AXES = ("X", "Y", "Z")
CUBIC = (1, 1, 1)
MAX_SIDE = 65_535
MAX_CELLS = 10**12

Shape = tuple[int, ...]
Box = tuple[range, ...]
"""A range of cell indices per axis."""


@dataclass(frozen=True)
class Grid:
    """Cells of side `cell_size`; `origin` is the low corner of cell (0, 0, 0).

    In a box that no cubic cell divides, the sides are `cell_size` times the `aspect`, near 1.
    """

    origin: tuple[float, ...]
    shape: Shape
    cell_size: float
    periodic: bool = False
    unit: str = "Mpc/h"
    aspect: tuple[float, ...] = field(default=CUBIC, repr=False)

    @classmethod
    def on_lattice(cls, box: Box, cell_size: float, **options: Any) -> Grid:
        """The grid over `box`, a part of the lattice anchored at the origin."""
        origin = tuple(side.start * cell_size for side in box)
        return cls(origin, shape_of(box), cell_size, **options)

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Grid:
        """Read the geometry from the coordinates, so that a cropped dataset is honoured."""
        if "cell_size" not in dataset.attrs or any(axis not in dataset.dims for axis in AXES):
            raise ConkerError(
                "Expected a dataset on (X, Y, Z) with a cell_size attribute, as paint() and "
                f"convolve() return; this one has dimensions {tuple(dataset.dims)}."
            )
        cell = float(dataset.attrs["cell_size"])
        centres = [np.asarray(dataset[axis], dtype=float) for axis in AXES]
        steps = np.broadcast_to(dataset.attrs.get("cell_sizes", cell), 3)
        for axis, values, step in zip(AXES, centres, steps, strict=True):
            if not len(values) or not np.allclose(np.diff(values), step, rtol=1e-6, atol=0):
                raise ConkerError(
                    f"Coordinate {axis} does not rise in steps of the cell size, {step:g}. "
                    "Select one unbroken range of cells along each axis."
                )
        shape = tuple(len(values) for values in centres)
        sides = dataset.attrs.get("box_size")
        return cls(
            tuple(float(v[0] - step / 2) for v, step in zip(centres, steps, strict=True)),
            shape,
            cell,
            periodic=sides is not None and np.allclose(shape * steps, sides),
            unit=dataset[AXES[0]].attrs.get("units", "Mpc/h"),
            aspect=tuple((steps / cell).tolist()) if "cell_sizes" in dataset.attrs else CUBIC,
        )

    @property
    def steps(self) -> list[float]:
        return [self.cell_size * ratio for ratio in self.aspect]

    @property
    def sides(self) -> list[float]:
        return [n * step for n, step in zip(self.shape, self.steps, strict=True)]

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def box(self) -> Box:
        return tuple(range(n) for n in self.shape)

    def widened(self, cells: int) -> Grid:
        """With this many more cells at every face, unless it is periodic."""
        if self.periodic:
            return self
        origin = tuple(low - cells * self.cell_size for low in self.origin)
        return replace(self, origin=origin, shape=tuple(n + 2 * cells for n in self.shape))

    def centres(self, box: Box | None = None) -> list[np.ndarray]:
        """Coordinates of the cell centres along each axis."""
        return [
            low + (np.arange(side.start, side.stop) + 0.5) * step
            for low, side, step in zip(self.origin, box or self.box, self.steps, strict=True)
        ]

    def coords(self) -> dict[str, tuple[Any, ...]]:
        """The X, Y and Z coordinates, as xarray takes them."""
        return {
            axis: ((axis,), values, {"units": self.unit, "long_name": axis})
            for axis, values in zip(AXES, self.centres(), strict=True)
        }

    def attrs(self) -> dict[str, Any]:
        """The attributes from which `Grid.of` recovers this grid."""
        sides = {"box_size": self.sides} if self.periodic else {}
        sides |= {} if self.aspect == CUBIC else {"cell_sizes": self.steps}
        return {"cell_size": self.cell_size, "grid_shape": list(self.shape), **sides}

    def offset_in(self, other: Grid) -> Shape:
        """The index that our first cell has in `other`; refuses grids that do not align."""
        drift = np.abs(np.subtract(self.steps, other.steps)).max() * max(*self.shape, *other.shape)
        if drift > 1e-3 * self.cell_size or self.unit != other.unit:
            raise ConkerError(
                f"The two grids cannot be aligned: their cells measure {self.cell_size:g} "
                f"{self.unit} and {other.cell_size:g} {other.unit}. Give both one cell size."
            )
        if self.periodic != other.periodic or (self.periodic and self.shape != other.shape):
            raise ConkerError(
                f"The two grids cannot be aligned: one is {self}, the other {other}. "
                "Either both fill the same periodic box, or neither is periodic."
            )
        steps = np.subtract(self.origin, other.origin) / self.steps
        if np.abs(steps - np.round(steps)).max() > 1e-3:
            raise ConkerError(
                f"The two grids cannot be aligned: their corners {self.origin} and "
                f"{other.origin} are not a whole number of cells apart. Resample one of them."
            )
        return tuple(round(step) for step in steps)

    def __str__(self) -> str:
        sides = " x ".join(map(str, self.shape))
        periodic = ", periodic" if self.periodic else ""
        cell = " x ".join(f"{step:g}" for step in self.steps[: 1 if self.aspect == CUBIC else 3])
        return f"{sides} cells of {cell} {self.unit}{periodic}"


def shape_of(box: Box) -> Shape:
    return tuple(len(side) for side in box)


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """Index `box` in an array that covers `within` (by default, one that starts at zero)."""
    starts = [side.start for side in within] if within else [0] * len(box)
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(box, starts, strict=True))


def shift(box: Box, by: Sequence[int]) -> Box:
    return tuple(range(s.start + step, s.stop + step) for s, step in zip(box, by, strict=True))


def widen(box: Box, cells: int) -> Box:
    return tuple(range(side.start - cells, side.stop + cells) for side in box)


def wrapped(box: Box, period: Shape) -> list[tuple[Box, Shape]]:
    """The parts of a periodic grid that make up `box`, each with its corner in it."""
    images = itertools.product(*((-n, 0, n) for n in period))
    whole = tuple(map(range, period))
    return [
        (part, tuple(p.start - by - b.start for p, by, b in zip(part, image, box, strict=True)))
        for image in images
        if (part := overlap(shift(box, image), whole))
    ]


def overlap(a: Box, b: Box) -> Box | None:
    """The cells in both boxes, if there are any."""
    both = tuple(
        range(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)
    )
    return both if all(both) else None


def hull(boxes: Iterable[Box]) -> Box:
    """The smallest box around all of `boxes`."""
    return tuple(
        range(min(s.start for s in sides), max(s.stop for s in sides))
        for sides in zip(*boxes, strict=True)
    )


def even_step(length: int, most: int) -> int:
    """The step, at most `most`, that cuts `length` into the fewest and most equal pieces."""
    return math.ceil(length / math.ceil(length / max(1, most)))


def chunks_of(shape: Shape, step: Shape) -> tuple[Shape, ...]:
    """Piece lengths along each axis, in Dask's form."""
    return tuple(
        tuple(min(size, n - start) for start in range(0, n, size))
        for n, size in zip(shape, step, strict=True)
    )


def boxes_of(chunks: Sequence[Shape]) -> Iterator[tuple[Shape, Box]]:
    """The index and the box of every chunk."""
    axes = [
        [range(a, b) for a, b in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        for sizes in chunks
    ]
    indices = itertools.product(*(range(len(sizes)) for sizes in chunks))
    return zip(indices, itertools.product(*axes), strict=True)
