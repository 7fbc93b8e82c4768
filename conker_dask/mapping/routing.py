"""Rows to (cell, weight) records sorted by X plane, and records to cell sums.

Cell indices are kept modulo 2**16. No grid is wider than that, so they can be restored once the
grid's corner is known, and a catalog need be read only once.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.geometry.coordinates import Columns, cartesian
from conker_dask.geometry.grid import Box, shape_of, widen
from conker_dask.geometry.lattice import Placement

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
    counts = np.bincount(planes)
    keys = planes.astype(np.uint8) if len(counts) <= 256 else planes  # one radix pass, not two
    ordered = (
        records.view(f"V{records.itemsize}").take(keys.argsort(kind="stable")).view(records.dtype)
    )
    return Routed(ordered, np.append(0, counts.cumsum()).astype("<i8"), first, unit, extremes)


class Canvas:
    """Sums weight**power in every cell of `box`, which is in lattice indices, for each power."""

    def __init__(self, box: Box, powers: Sequence[int], placement: Placement) -> None:
        self.box, self.powers, self.period = box, powers, placement.period
        self.margin = int(placement.clouds)  # a cloud in the cell before reaches into the box
        self.shape = shape_of(widen(box, self.margin))
        self.totals = [np.zeros(math.prod(self.shape)) for _ in powers]

    def planes(self) -> list[tuple[range, int]]:
        """The ranges of planes whose records matter, each with its first one's place here."""
        start, stop = self.box[0].start - self.margin, self.box[0].stop
        if self.period and start < 0:
            last = self.period[0] - 1
            return [(range(last, last + 1), 0), (range(min(stop, last)), 1)]
        return [(range(start, stop), 0)]

    def add(self, records: np.ndarray, planes: np.ndarray, weight_unit: float) -> None:
        _, ny, nz = self.shape
        for start in range(0, len(records), 4 * BLOCK_ROWS):
            rows = slice(start, start + 4 * BLOCK_ROWS)
            some, (y, z) = records[rows], (self._place(records[rows], axis) for axis in (1, 2))
            index = (planes[rows] * ny + y) * nz + z
            if not (inside := (y < ny - self.margin) & (z < nz - self.margin)).all():
                some, index = some[inside], index[inside]
            weight = np.multiply(some["weight"], weight_unit, dtype=np.float64)
            for total, power in zip(self.totals, self.powers, strict=True):
                for step, part in self._corners(some, weight if power == 1 else weight**power):
                    np.add.at(total[step:], index, part)

    def _place(self, records: np.ndarray, axis: int) -> np.ndarray:
        cells, start = records["xyz"[axis]], self.box[axis].start - self.margin
        if self.period and start < 0:
            return np.where(cells == self.period[axis] - 1, 0, cells + 1)
        return cells - np.uint16(start % 2**16)

    def _corners(self, records: np.ndarray, weight: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each cell that has a share: how far it lies from the first, and its weight."""
        corners = [(0, weight)]
        for axis in range(3 * self.margin):
            share, stride = (
                (records["shares"][:, axis] + 0.5) / 2**16,
                math.prod(self.shape[axis + 1 :]),
            )
            upper = [(step + stride, part * share) for step, part in corners]
            lower = zip(corners, upper, strict=True)
            corners = [(step, part - moved) for (step, part), (_, moved) in lower] + upper
        return corners

    def sums(self) -> list[np.ndarray]:
        grids = [total.reshape(self.shape) for total in self.totals]
        if not self.margin:
            return grids
        for grid, axis in itertools.product(grids, range(3)):
            if self.period and len(self.box[axis]) == self.period[axis]:
                along = np.moveaxis(grid, axis, 0)
                along[-2] += along[0]  # the cell before the first is the last
        return [grid[1:-1, 1:-1, 1:-1] for grid in grids]
