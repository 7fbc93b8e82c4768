"""The occupied cells of a tile. Only they enter the sums, so only they are gathered."""

from __future__ import annotations

import functools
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
    places: np.ndarray | None = None  # of each one's value among all, if they are not in order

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

    def planes(self) -> Iterator[tuple[int, np.ndarray, slice | np.ndarray]]:
        """For each plane with any cell: x, the indices in it, and the places of their values."""
        for x in range(self.shape[0]):
            some = slice(self.starts[x], self.starts[x + 1])
            if some.start < some.stop:
                yield x, self.index[some], some if self.places is None else self.places[some]

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """For each plane: the lowest z of any cell, and one more than the highest; or zeros."""
        ends = np.zeros((self.shape[0], 2), np.int64)
        for x, index, _ in self.planes():
            z = (
                index - index // self.shape[2] * self.shape[2]
            )  # NumPy divides faster than it takes %
            ends[x] = z.min(), z.max() + 1
        return ends

    def take(self, tile: np.ndarray) -> np.ndarray:
        values = np.empty(len(self), tile.dtype)
        for x, index, place in self.planes():
            values[place] = tile[x].take(index, mode="clip")
        return values
