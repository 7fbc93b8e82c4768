"""The centre cells of a tile: which they are, what they weigh, and in which region they lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conker_dask.convolution.chunks import value_range
from conker_dask.geometry.harmonics import Harmonic, evaluate
from conker_dask.geometry.occupied import Cells
from conker_dask.runtime.blas import single_threaded_blas
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.statistics.interface import Sweep
from conker_dask.summation.totals import Sums, Totals

Selection = slice | np.ndarray


@dataclass(frozen=True)
class Centres:
    cells: Cells
    weights: list[np.ndarray]
    ends: np.ndarray  # region r is `order[ends[r]:ends[r + 1]]`
    order: np.ndarray | None = None  # with one region, the cells are in order as they are

    def __sizeof__(self) -> int:
        arrays = (self.cells.index, *self.weights, self.order)
        return sum(array.nbytes for array in arrays if array is not None)

    def share(self, part: int, parts: int, width: int) -> Iterator[tuple[int, list[Selection]]]:
        """One of `parts` equal shares of the cells: each region in it, cut into blocks."""
        low, high = (len(self.cells) * n // parts for n in (part, part + 1))
        ends = np.clip(self.ends, low, high).tolist()
        for region in np.flatnonzero(np.diff(ends)).tolist():
            start, stop = ends[region : region + 2]
            blocks = [slice(at, min(at + width, stop)) for at in range(start, stop, width)]
            yield (
                region,
                [
                    block if self.order is None else self.order[block].astype(np.intp)
                    for block in blocks
                ],
            )


def find_centres(axes: list[np.ndarray], regions: Regions | None, *tiles: np.ndarray) -> Centres:
    """The cells at which any of the `tiles` has weight. `axes` are their coordinates."""
    value_range(*tiles)
    cells = Cells.where(*map(np.asarray, tiles))
    order, ends = _by_region(cells, regions, axes) if regions else (None, [0, len(cells)])
    return Centres(cells, [cells.take(np.asarray(t)) for t in tiles], np.asarray(ends), order)


def cells_of(centres: Centres, *_: Any) -> Cells:
    """Further arguments only hold the task back."""
    return centres.cells


def seen_along(
    centres: Centres, axes: list[np.ndarray], sight: Harmonic | None, *_: Any
) -> Centres:
    """With the weight of `Sweep.sight`. Further arguments only hold the task back."""
    if sight is None:
        return centres
    xs, ys, zs = (axis.astype(np.float32) for axis in axes)
    y, z, seen = np.repeat(ys, len(zs)), np.tile(zs, len(ys)), centres.weights[0].copy()
    for x, index, place in centres.cells.planes():
        seen[place] *= evaluate(sight, xs[x], y.take(index), z.take(index))
    return replace(centres, weights=[*centres.weights, seen])


def _by_region(
    cells: Cells, regions: Regions, coordinates: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The `order` and `ends` of `Centres`. Each plane's cells are first sorted, in place."""
    xs, ys, zs = coordinates
    counts = np.zeros((len(xs), len(regions.labels)), np.int32)
    for x, index, _ in cells.planes():  # long runs of one region are faster to fetch
        labels = regions.assign(xs[x], ys, zs, index)
        index[:] = index.take(labels.argsort(kind="stable"))
        counts[x] = np.bincount(labels, minlength=counts.shape[1])
    # Where the run of each region in each plane starts: among the cells, and in the order.
    source = (counts.cumsum(dtype=np.int32).reshape(counts.shape) - counts).T.ravel()
    lengths = counts.T.ravel()
    order = np.repeat(source - (lengths.cumsum(dtype=np.int32) - lengths), lengths)
    order += np.arange(len(order), dtype=np.int32)
    return order, np.append(0, counts.sum(axis=0).cumsum())


def sum_share(
    sweep: Sweep, side: str, centres: Centres, part: int, parts: int, *rows: np.ndarray
) -> Totals:
    """Sum one of `parts` shares of the cells, region by region, a cache-sized block at a time."""
    accumulator = sweep.start(side, centres.weights, rows)
    totals = {
        name: Sums(np.zeros((len(centres.ends) - 1, *sums.values.shape)), sums.exponent)
        for name, sums in accumulator.drain().items()
    }
    single = all(row.dtype == np.float32 for row in rows)
    buffer = np.empty(len(rows) * accumulator.width, np.float32 if single else np.float64)
    with single_threaded_blas(), np.errstate():
        np.setbufsize(16)  # NumPy would copy short rows into buffers, at twice the cost
        for region, selections in centres.share(part, parts, accumulator.width):
            for selection in selections:
                weights, block = _block(centres.weights, rows, selection, buffer)
                accumulator.add(weights, block.reshape(len(sweep.weightings), -1, block.shape[1]))
            for name, sums in accumulator.drain().items():
                totals[name].values[region] = sums.values
    return totals


def _block(
    weights: Sequence[np.ndarray], rows: Sequence[np.ndarray], cells: Selection, buffer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.array([weight[cells] for weight in weights], float)
    if not any(row.strides[0] for row in rows):  # uniform, as B is in a periodic box
        chosen, cells = chosen.sum(axis=1, keepdims=True), slice(1)
    block = buffer[: len(rows) * chosen.shape[1]].reshape(len(rows), -1)
    for target, row in zip(block, rows, strict=True):
        target[:] = row[cells] if isinstance(cells, slice) else row.take(cells, mode="wrap")
    return chosen, block
