"""The stored cube, as a checkpoint: each tile and radius is saved once and never redone."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from conker_dask.geometry.grid import Box, Shape, boxes_of, chunks_of, shape_of, shift, slices
from conker_dask.runtime.store import Store


@dataclass(frozen=True)
class Slot:
    """The place of one tile at one radius. It is moved chunk by chunk, to need no second copy."""

    store: Store
    name: str
    at: Shape
    box: Box
    chunk: Shape

    def _parts(self) -> list[tuple[Box, tuple[slice, ...]]]:
        lead = tuple(range(i, i + 1) for i in self.at)
        corner = [side.start for side in self.box]
        parts = boxes_of(chunks_of(shape_of(self.box), self.chunk))
        return [(lead + shift(part, corner), slices(part)) for _, part in parts]

    def save(self, tile: np.ndarray) -> None:
        for box, where in self._parts():
            self.store.write(self.name, box, tile[where].reshape(shape_of(box)))

    def load(self) -> np.ndarray:
        tile = np.empty(shape_of(self.box), np.float32)
        for box, where in self._parts():
            tile[where] = self.store.read(self.name, box)
        return tile


@dataclass(frozen=True)
class Checkpoint:
    """One variable of a stored cube, and the chunks that it had when the graph was built."""

    store: Store
    name: str
    chunk: Shape
    written: frozenset[Shape] = field(repr=False)

    @classmethod
    def of(cls, store: Store, name: str) -> Checkpoint:
        return cls(store, name, store.array(name).chunks[-3:], frozenset(store.written(name)))

    def holds(self, at: Shape, box: Box) -> bool:
        spans = (
            range(side.start // n, math.ceil(side.stop / n))
            for side, n in zip(box, self.chunk, strict=True)
        )
        return all(at + index in self.written for index in itertools.product(*spans))

    def slot(self, at: Shape, box: Box) -> Slot:
        return Slot(self.store, self.name, at, box, self.chunk)
