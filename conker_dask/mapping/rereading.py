"""Version 0.1.0 misread some files, by ignoring their packing or marks of missing values.

Nothing that it stored says so. Before its work is carried on, the files are therefore read once
more, and held to what it made of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from conker_dask.geometry.grid import Box, Shape, boxes_of, chunks_of
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, execute, gather
from conker_dask.runtime.store import Store

TOLERATED = 1e-4
"""Of the summed weight: round-off moves an object on a cell's edge now and then."""
BYTES_PER_CELL = 64
Fill = Callable[[Box], Mapping[str, np.ndarray]]


def same_census(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the rows, their weights and the grid agree, as far as `old` recorded them."""
    names = (name for name in old.keys() & new if name.endswith(("_rows", "_sum", "grid_shape")))
    return all(np.allclose(old[name], new[name], rtol=1e-9, atol=0) for name in names)


def same_cells(store: Store, fill: Fill, shape: Shape, resources: Resources) -> bool:
    """Whether the chunks that the store holds are those that `fill` gives."""
    if not (store.has("N") and store.has("R")):
        return True
    if store.array("N").shape != shape:
        return False
    chunk, done = store.array("N").chunks, store.written("N") & store.written("R")
    node = DataNode(None, fill)
    graph: Graph = {node.key: node}
    boxes = (box for index, box in boxes_of(chunks_of(shape, chunk)) if index in done)
    if not (units := [add(graph, "compare", _apart, store, TaskRef(node.key), b) for b in boxes]):
        return True
    slots = resources.slots(BYTES_PER_CELL * math.prod(chunk), "to check the stored fields")
    found = execute(gather(graph, units, slots, resources), "checking the stored fields", slots)
    apart, size = np.sum(list(found.values()), axis=0)
    return bool(apart <= TOLERATED * size)


def _apart(store: Store, fill: Fill, box: Box) -> tuple[float, float]:
    grids = fill(box)
    apart = sum(np.abs(grids[name] - store.read(name, box)).sum() for name in "NR")
    return apart, np.abs(grids["N"]).sum()
