"""Records to cell sums."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from conker_dask.geometry.grid import Box, shape_of, widen
from conker_dask.geometry.lattice import Placement
from conker_dask.mapping.routing import CLOUD_RECORD, RECORD
from conker_dask.runtime.assembly import Double, Doubles, Int, Ints, Reals, Words, loop, when
from conker_dask.runtime.jit import compiled

OUTSIDE = -(2**40)
AHEAD = 16  # so many records' cells are on their way from memory


class Canvas:
    """Sums weight**power in every cell of `box`, which is in lattice indices, for each power."""

    def __init__(self, box: Box, powers: Sequence[int], placement: Placement) -> None:
        self.box, self.powers, self.period = box, powers, placement.period
        self.margin = int(placement.clouds)  # a cloud in the cell before reaches into the box
        self.shape = shape_of(widen(box, self.margin))
        self.totals = [np.zeros(math.prod(self.shape)) for _ in powers]
        self.offsets = self._offsets(1), self._offsets(2)

    def planes(self) -> list[tuple[range, int]]:
        """The ranges of planes whose records matter, each with its first one's place here."""
        start, stop = self.box[0].start - self.margin, self.box[0].stop
        if self.period and start < 0:
            last = self.period[0] - 1
            return [(range(last, last + 1), 0), (range(min(stop, last)), 1)]
        return [(range(start, stop), 0)]

    def add(self, records: np.ndarray, planes: np.ndarray, weight_unit: float) -> None:
        """`planes` has each record's place along X, and is sorted."""
        nx, ny, nz = self.shape
        assert len(planes) == len(records) and 0 <= planes[0] <= planes[-1] < nx - self.margin
        paint, rows = _painter(records.dtype == CLOUD_RECORD), records.view(np.uint16)
        for total, power in zip(self.totals, self.powers, strict=True):
            paint(rows, planes, len(planes), weight_unit, power, *self.offsets, ny * nz, nz, total)

    def _offsets(self, axis: int) -> np.ndarray:
        """For any cell that a record may name along Y or Z: how far into a plane that lies."""
        start, count = self.box[axis].start - self.margin, self.shape[axis] - self.margin
        offsets, wrap = np.full(2**16, OUTSIDE), self.period[axis] if self.period else 2**16
        places = np.arange(min(count, wrap))
        offsets[(start + places) % wrap] = places * math.prod(self.shape[axis + 1 :])
        return offsets

    def sums(self) -> list[np.ndarray]:
        grids = [total.reshape(self.shape) for total in self.totals]
        if not self.margin:
            return grids
        for grid, axis in itertools.product(grids, range(3)):
            if self.period and len(self.box[axis]) == self.period[axis]:
                along = np.moveaxis(grid, axis, 0)
                along[-2] += along[0]  # the cell before the first is the last
        return [grid[1:-1, 1:-1, 1:-1] for grid in grids]


@functools.cache
def _painter(clouds: bool) -> compiled:
    words = (CLOUD_RECORD if clouds else RECORD).itemsize // 2

    @compiled
    def paint(
        records: Words, planes: Ints, count: Int, unit: Double, power: Int,
        y_offsets: Ints, z_offsets: Ints, x_stride: Int, y_stride: Int, total: Doubles,
    ) -> None:  # fmt: skip
        def cell_of(row: Int) -> Int:
            record = records + row * words  # y, z, the weight's two words, and the shares
            return planes[row] * x_stride + y_offsets[record[0]] + z_offsets[record[1]]

        for row in loop(0, count):
            record, index, later = records + row * words, cell_of(row), row + AHEAD
            total.prefetch(cell_of((later < count).choose(later, row)))
            for _ in when(Int.of(-1) < index):
                weight = Reals(record.name)[1].to(Double) * unit
                corners = [(index, weight.power(power))]
                for axis, stride in enumerate([x_stride, y_stride, Int.of(1)] if clouds else []):
                    share = (Double.of(record[4 + axis]) + 0.5) * 2**-16
                    upper = [(cell + stride, part * share) for cell, part in corners]
                    corners = [(cell, part - part * share) for cell, part in corners] + upper
                for cell, part in corners:
                    total[cell] += part

    return paint
