"""The occupied cells of a tile. Only they enter the sums, so only they are gathered."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.grid import Shape


@dataclass(frozen=True)
class Cells:
    """`index[starts[x]:starts[x + 1]]` are the flat indices within the plane at x."""

    shape: Shape
    index: np.ndarray
    starts: np.ndarray

    @classmethod
    def where(cls, *tiles: np.ndarray) -> Cells:
        """The cells at which any of the `tiles` is not zero."""
        planes = [
            np.flatnonzero(functools.reduce(np.logical_or, (p != 0 for p in same))).astype(np.int32)
            for same in zip(*tiles, strict=True)
        ]
        return cls(tiles[0].shape, np.concatenate(planes), np.cumsum([0, *map(len, planes)]))

    def __len__(self) -> int:
        return len(self.index)

    def planes(self, among: range | None = None) -> Iterator[tuple[int, np.ndarray, slice]]:
        """For each plane with any cell: x, the indices in it, and their place among all cells."""
        for x in among or range(self.shape[0]):
            place = slice(self.starts[x], self.starts[x + 1])
            if place.start < place.stop:
                yield x, self.index[place], place

    def slabs(self, depth: int) -> Iterator[tuple[range, range]]:
        """Ranges of up to `depth` planes, and of rows, that between them hold every cell."""
        for _, group in itertools.groupby(self._extents, lambda extent: extent[0] // depth):
            xs, firsts, lasts = zip(*group, strict=True)
            yield range(xs[0], xs[-1] + 1), range(min(firsts), max(lasts) + 1)

    @functools.cached_property
    def _extents(self) -> list[list[int]]:
        """For each plane with any cell: x, and the rows of its first cell and its last."""
        xs = np.flatnonzero(np.diff(self.starts))
        ends = [end.reduceat(self.index, self.starts[xs]) for end in (np.minimum, np.maximum)]
        return np.transpose([xs, *np.floor_divide(ends, self.shape[2])]).tolist()

    def take(self, tile: np.ndarray) -> np.ndarray:
        values = np.empty(len(self), tile.dtype)
        for x, index, place in self.planes():
            tile[x].take(index, out=values[place], mode="wrap")  # "raise" would buffer `out`
        return values
