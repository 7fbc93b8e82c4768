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


@dataclass(frozen=True)
class Centres:
    cells: Cells
    weights: list[np.ndarray]
    ends: np.ndarray  # of each region, among the weights and any other values of the cells

    def __sizeof__(self) -> int:
        arrays = (self.cells.index, *self.weights, self.cells.places)
        return sum(array.nbytes for array in arrays if array is not None)

    def share(self, part: int, parts: int, width: int) -> Iterator[tuple[int, list[slice]]]:
        """One of `parts` equal shares of the cells: each region in it, cut into blocks."""
        low, high = (len(self.cells) * n // parts for n in (part, part + 1))
        ends = np.clip(self.ends, low, high).tolist()
        for region in np.flatnonzero(np.diff(ends)).tolist():
            start, stop = ends[region : region + 2]
            yield region, [slice(at, min(at + width, stop)) for at in range(start, stop, width)]


def find_centres(axes: list[np.ndarray], regions: Regions | None, *tiles: np.ndarray) -> Centres:
    """The cells at which any of the `tiles` has weight. `axes` are their coordinates."""
    value_range(*tiles)
    cells = Cells.where(*map(np.asarray, tiles))
    cells, ends = _by_region(cells, regions, axes) if regions else (cells, [0, len(cells)])
    return Centres(cells, [cells.take(np.asarray(t)) for t in tiles], np.asarray(ends))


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
) -> tuple[Cells, np.ndarray]:
    """The cells with their values in order of region, and the `ends`. It sorts `cells.index`."""
    xs, ys, zs = coordinates
    counts = np.zeros((len(xs), len(regions.labels)), np.int32)
    for x, index, _ in cells.planes():  # long runs of one region are faster to write
        labels = regions.assign(xs[x], ys, zs, index)
        index[:] = index.take(labels.argsort(kind="stable"))
        counts[x] = np.bincount(labels, minlength=counts.shape[1])
    # Where the run of each region in each plane starts: among the cells, and among the values.
    lengths = counts.ravel()
    target = (counts.T.cumsum(dtype=np.int32).reshape(counts.T.shape) - counts.T).T.ravel()
    places = np.repeat(target - (lengths.cumsum(dtype=np.int32) - lengths), lengths)
    places += np.arange(len(places), dtype=np.int32)
    return replace(cells, places=places), np.append(0, counts.sum(axis=0).cumsum())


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
    weights: Sequence[np.ndarray], rows: Sequence[np.ndarray], cells: slice, buffer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.array([weight[cells] for weight in weights], float)
    if not any(row.strides[0] for row in rows):  # uniform, as B is in a periodic box
        chosen, cells = chosen.sum(axis=1, keepdims=True), slice(1)
    block = buffer[: len(rows) * chosen.shape[1]].reshape(len(rows), -1)
    for target, row in zip(block, rows, strict=True):
        target[:] = row[cells]
    return chosen, block
