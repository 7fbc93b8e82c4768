"""Rows to (cell, weight) records sorted by X plane.

Cell indices are kept modulo 2**16. No grid is wider than that, so they can be restored once the
grid's corner is known, and a catalog need be read only once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.geometry.coordinates import Columns, cartesian
from conker_dask.geometry.lattice import Placement
from conker_dask.runtime.assembly import Int, Ints, Words, loop
from conker_dask.runtime.jit import compiled

RECORD = np.dtype([("y", "<u2"), ("z", "<u2"), ("weight", "<f4")])
CLOUD_RECORD = np.dtype([*RECORD.descr, ("shares", "<u2", 4)])  # along X, Y and Z, and padding
BLOCK_ROWS = 16_384  # the temporaries of a block stay in cache


@dataclass(frozen=True)
class Routed:
    """One partition: `records[starts[i]:starts[i + 1]]` lie in plane `first_plane + i`."""

    records: np.ndarray
    starts: np.ndarray
    first_plane: int
    weight_unit: float  # records hold weight / weight_unit, so that any weight fits float32
    extremes: list[dict[str, Any]]  # the lowest and highest object on X, then Y, then Z


def record_of(placement: Placement) -> np.dtype:
    return CLOUD_RECORD if placement.clouds else RECORD


def route(columns: Columns, placement: Placement) -> Routed:
    """Place one partition of at least one row."""
    weight = columns["weight"]
    unit = math.ldexp(1, math.frexp(max(weight.max(), -weight.min()))[1] - 1)
    records: np.ndarray = np.zeros(len(weight), record_of(placement))
    planes = np.empty(len(weight), np.uint16)
    farthest = [(-math.inf, 0)] * 6
    for start in range(0, len(weight), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        block: Columns = {name: values[rows] for name, values in columns.items()}
        positions = cartesian(block, placement.distances)
        for axis, target in enumerate((planes, records["y"], records["z"])):
            along = positions[axis]
            target[rows], *shares = placement.cells(axis, along, block)
            if shares:
                records["shares"][rows, axis] = shares[0]
            for end, sign, row in ((0, -1, along.argmin()), (1, 1, along.argmax())):
                side = 2 * axis + end
                farthest[side] = max(farthest[side], (sign * along[row], start + int(row)))
        records["weight"][rows] = weight[rows] / unit
    extremes: list[dict[str, Any]] = [
        {
            "position": float(reach) * (1 if side % 2 else -1),
            "row": {name: float(values[row]) for name, values in columns.items()},
        }
        for side, (reach, row) in enumerate(farthest)
    ]
    first = 0 if placement.period else math.floor(placement.in_cells(extremes[0]["position"]))
    planes -= np.uint16(first % 2**16)
    starts = np.append(0, np.bincount(planes).cumsum()).astype("<i8")
    ordered = np.empty_like(records)
    source, target = (some.view(np.int64) for some in (records, ordered))
    _deal(source, planes, len(planes), records.itemsize // 8, starts.copy(), target)
    return Routed(ordered, starts, first, unit, extremes)


@compiled
def _deal(records: Ints, planes: Words, count: Int, size: Int, free: Ints, ordered: Ints) -> None:
    """Move each record, of `size` integers, to the next free place of its plane."""
    for row in loop(0, count):
        plane = planes[row]
        place = free[plane]
        free[plane] = place + 1
        for part in loop(0, size):
            ordered[place * size + part] = records[row * size + part]
