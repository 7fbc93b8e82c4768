"""The Dask graph of a convolution: a forward task per tile, and a task per tile and radius."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from conker_dask.convolution.checkpoint import Checkpoint
from conker_dask.convolution.chunks import crop, gather, join, lift
from conker_dask.convolution.transforms import forward, inverse
from conker_dask.digests import digest
from conker_dask.geometry.clouds import filtered
from conker_dask.geometry.grid import (
    Box,
    Shape,
    boxes_of,
    chunks_of,
    overlap,
    shape_of,
    shift,
    slices,
    widen,
    wrapped,
)
from conker_dask.geometry.kernels import Kernel
from conker_dask.geometry.padding import frame_of
from conker_dask.runtime.scheduling import Graph


@dataclass(frozen=True)
class Tiling:
    """The tiles of the cube's grid."""

    shape: Shape
    tile: Shape
    periodic: bool
    slots: int

    @property
    def chunks(self) -> tuple[Shape, ...]:
        return chunks_of(self.shape, self.tile)


def retiled(
    field: da.Array, tiling: Tiling, taps: Any = None, start: Shape = (0, 0, 0), step: int = 1
) -> da.Array:
    """`field` in tiles. With `taps`, it is filtered, at every `step`-th cell from `start`."""
    name = f"centres-{digest(field.name, repr(tiling), taps, start, step)}"
    graph: Graph = {}
    for index, box in boxes_of(tiling.chunks):
        source = tuple(range(step * side.start, step * (side.stop - 1) + 1) for side in box)
        key = (name, *index)
        tile = window(field, widen(shift(source, start), bool(taps)), tiling.periodic, graph, key)
        graph[key] = Task(key, filtered, tile, taps, step) if taps else tile
    return _array(name, graph, field, tiling.chunks)


def window(field: da.Array, box: Box, periodic: bool, graph: Graph, key: Any = None) -> Task:
    """The task for `field` on any box. Beyond its faces it repeats, or else is zero."""
    parts = wrapped(box, field.shape) if periodic else [(box, (0, 0, 0))]
    placed = [item for part, at in parts for item in _pieces(field, part, at, graph)]
    return Task(key, join, shape_of(box), [at for at, _ in placed], *(piece for _, piece in placed))


@dataclass(frozen=True, eq=False)
class Convolved:
    """The recipe for `field` convolved with each kernel, from which any box can be had.

    `offset` is where the cube's grid starts within the field. A `checkpoint` saves each result
    as it is computed, or stands in for it if it is already saved.
    """

    field: da.Array
    kernels: Mapping[Any, Kernel]  # by their index on the axes that precede (X, Y, Z)
    tiling: Tiling
    offset: Shape = (0, 0, 0)
    clean: bool = False
    checkpoint: Checkpoint | None = None

    @functools.cached_property
    def halo(self) -> int:
        return max(kernel.profile.reach for kernel in self.kernels.values())

    @functools.cached_property
    def _token(self) -> str:
        return digest(self.field.name, repr((self.halo, self.tiling, self.offset, self.clean)))

    def spectrum(self, graph: Graph, box: Box) -> TaskRef:
        """Add the forward transform for `box`, unless it is there."""
        key: Any = (f"forward-{self._token}", *_ends(box))
        if key not in graph:
            field, tiling = self.field, self.tiling
            frame, parts = frame_of(
                shift(box, self.offset), field.shape, self.halo, tiling.periodic
            )
            placed = [item for part, at in parts for item in _pieces(field, part, at, graph)]
            corners, pieces = [at for at, _ in placed], [piece for _, piece in placed]
            graph[key] = Task(
                key, forward, frame, corners, *pieces, slots=tiling.slots, clean=self.clean
            )
        return TaskRef(key)

    def task(self, graph: Graph, at: Shape, box: Box, cells: Any = None, save: bool = True) -> Task:
        """The task for one kernel on `box`, or on the `cells` in it: no others are computed."""
        slot = self.checkpoint and self.checkpoint.slot(at, box)
        if slot and self.checkpoint and self.checkpoint.holds(at, box):
            loading = Task(None, slot.load)
            return loading if cells is None else Task(None, gather, loading, cells)
        saving = slot.save if slot and save else None
        return Task(None, inverse, self.spectrum(graph, box), self.kernels[at], cells, saving)

    def array(self) -> da.Array:
        """The whole, with a chunk per kernel and tile."""
        name = f"convolve-{digest(self._token, repr((self.kernels, self.checkpoint)))}"
        lead = [last + 1 for last in max(self.kernels)]
        graph: Graph = {}
        for index, box in boxes_of(self.tiling.chunks):
            for at in self.kernels:
                key = (name, *at, *index)
                graph[key] = Task(key, lift, self.task(graph, at, box), len(lead))
        return _array(name, graph, self.field, (*((1,) * n for n in lead), *self.tiling.chunks))


def _ends(box: Box) -> list[int]:
    return [end for side in box for end in (side.start, side.stop)]


def _array(name: str, graph: Graph, field: da.Array, chunks: Sequence[Shape]) -> da.Array:
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[field])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, dtype=np.float32)


def _pieces(
    field: da.Array, box: Box, corner: Shape, graph: Graph
) -> Iterator[tuple[Shape, TaskRef]]:
    """The parts of the field's chunks that lie in `box`, each with its place after `corner`."""
    edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in field.chunks]
    touched = [
        range(
            max(bisect.bisect_right(at, side.start) - 1, 0), bisect.bisect_left(at[:-1], side.stop)
        )
        for at, side in zip(edges, box, strict=True)
    ]
    for index in itertools.product(*touched):
        chunk = tuple(range(at[i], at[i + 1]) for at, i in zip(edges, index, strict=True))
        if part := overlap(chunk, box):
            piece = TaskRef((field.name, *index))
            if part != chunk:  # crop at once, so that the whole chunk need not be kept
                key: Any = (f"crop-{field.name}", *_ends(part))
                graph[key] = Task(key, crop, piece, slices(part, chunk))
                piece = TaskRef(key)
            starts = (c + p.start - b.start for c, p, b in zip(corner, part, box, strict=True))
            yield tuple(starts), piece
