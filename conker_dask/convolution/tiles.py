"""The Dask graph of a convolution: a forward task per tile, and a task per tile and radius."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence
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
from conker_dask.geometry.grid import (
    Box,
    Shape,
    boxes_of,
    chunks_of,
    overlap,
    shape_of,
    shift,
    slices,
)
from conker_dask.geometry.kernels import Kernel
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import frame_of
from conker_dask.runtime.scheduling import Graph, add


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


def retiled(field: da.Array, tiling: Tiling) -> da.Array:
    """`field` with one chunk per tile."""
    name = f"centres-{digest(field.name, repr(tiling))}"
    graph: Graph = {}
    for index, box in boxes_of(tiling.chunks):
        corners, pieces = zip(*_pieces(field, box, (0, 0, 0), graph), strict=True)
        graph[name, *index] = Task((name, *index), join, shape_of(box), corners, *pieces)
    return _array(name, graph, field, tiling.chunks)


def convolved(
    field: da.Array,
    kernels: Sequence[Kernel],
    lead: Shape,
    tiling: Tiling,
    *,
    offset: Shape = (0, 0, 0),
    clean: bool = False,
    checkpoint: Checkpoint | None = None,
) -> da.Array:
    """`field` convolved with each kernel. They fill the `lead` axes, which precede (X, Y, Z).

    `offset` is where the tiled grid starts within the field. A `checkpoint` saves each result
    as it is computed, or stands in for it if it is already saved.
    """
    halo = max(kernel.profile.reach for kernel in kernels)
    token = digest(field.name, repr((kernels, lead, tiling, offset, clean, checkpoint)))
    name = f"convolve-{token}"
    graph: Graph = {}
    for index, box in boxes_of(tiling.chunks):
        frame, parts = frame_of(shift(box, offset), field.shape, halo, tiling.periodic)
        placed = [item for part, at in parts for item in _pieces(field, part, at, graph)]
        corners, pieces = [at for at, _ in placed], [piece for _, piece in placed]
        spectrum: Any = (f"forward-{token}", *index)
        graph[spectrum] = Task(
            spectrum, forward, frame, corners, *pieces, slots=tiling.slots, clean=clean
        )
        for at, kernel in zip(np.ndindex(lead), kernels, strict=True):
            key: Any = (f"shell-{token}", *at, *index)
            chunk = (name, *at, *index)
            if checkpoint and checkpoint.holds(at, box):
                graph[key] = Task(key, checkpoint.slot(at, box).load)
            else:
                save = checkpoint and checkpoint.slot(at, box).save
                graph[key] = Task(key, inverse, TaskRef(spectrum), kernel, save=save)
            graph[chunk] = Task(chunk, lift, TaskRef(key), len(lead))
    return _array(name, graph, field, (*((1,) * n for n in lead), *tiling.chunks))


def shell_task(graph: Graph, chunk: Any) -> Task | None:
    """The convolution that yields `chunk`, if it is one of ours and nothing was done to it."""
    node = graph.get(chunk)
    if isinstance(node, Task) and node.func is lift:
        source = graph.get(node.args[0].key)
        if isinstance(source, Task) and source.func is inverse:
            return source
    return None


def at_cells(graph: Graph, chunk: Any, cells: Cells | TaskRef) -> TaskRef:
    """The values of a cube's chunk at `cells`. A convolution is told to compute only those."""
    if task := shell_task(graph, chunk):
        return add(graph, "shell", inverse, *task.args, cells=cells, **task.kwargs)
    return add(graph, "gather", gather, TaskRef(chunk), cells)


def _array(name: str, graph: Graph, field: da.Array, chunks: Sequence[Shape]) -> da.Array:
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[field])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, dtype=np.float32)


def _pieces(
    field: da.Array, box: Box, corner: Shape, graph: Graph
) -> Iterator[tuple[Shape, TaskRef]]:
    """The parts of the field's chunks that lie in `box`, each with its place after `corner`."""
    edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in field.chunks]
    touched = [
        range(bisect.bisect_right(at, side.start) - 1, bisect.bisect_left(at, side.stop))
        for at, side in zip(edges, box, strict=True)
    ]
    for index in itertools.product(*touched):
        chunk = tuple(range(at[i], at[i + 1]) for at, i in zip(edges, index, strict=True))
        if part := overlap(chunk, box):
            piece = TaskRef((field.name, *index))
            if part != chunk:  # crop at once, so that the whole chunk need not be kept
                key: Any = (f"crop-{field.name}", *(n for s in part for n in (s.start, s.stop)))
                graph[key] = Task(key, crop, piece, slices(part, chunk))
                piece = TaskRef(key)
            starts = (c + p.start - b.start for c, p, b in zip(corner, part, box, strict=True))
            yield tuple(starts), piece
