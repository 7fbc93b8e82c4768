"""The centre cells of a tile: where they are, what they weigh, and in which region they lie."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conker_dask.convolution.chunks import value_range
from conker_dask.geometry import harmonics
from conker_dask.geometry.grid import Box, Grid
from conker_dask.geometry.harmonics import Harmonic
from conker_dask.geometry.occupied import Cells
from conker_dask.summation.regions import Regions

Selection = slice | np.ndarray


@dataclass(frozen=True)
class Centres:
    cells: Cells
    weight: np.ndarray  # W0 or B0
    ends: np.ndarray  # region r is `order[ends[r]:ends[r + 1]]`
    order: np.ndarray | None = None  # with one region, the cells are in order as they are
    sight: np.ndarray | None = None  # a harmonic, in the direction of each cell's line of sight

    def __sizeof__(self) -> int:
        arrays = (self.cells.index, self.weight, self.order, self.sight)
        return sum(array.nbytes for array in arrays if array is not None)

    def share(self, part: int, parts: int, width: int) -> Iterator[tuple[int, list[Selection]]]:
        """One of `parts` equal shares of the cells: each region in it, cut into blocks."""
        low, high = (len(self.weight) * n // parts for n in (part, part + 1))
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


def find_centres(
    tile: np.ndarray,
    grid: Grid,
    box: Box,
    regions: Regions | None,
    sight: tuple[Harmonic, str] | None,
) -> Centres:
    """`sight` is a harmonic, and the line of sight at which to evaluate it: "local" or an axis."""
    value_range(tile)
    tile = np.asarray(tile)
    cells = Cells.where(tile)
    order, ends, along = None, np.array([0, len(cells)]), None
    if regions:
        order, ends = _by_region(cells, regions, grid.centres(box))
    if sight and sight[1] == "local":
        coordinates = [axis.astype(np.float32) for axis in grid.centres(box)]
        along = _at_centres(sight[0], cells, coordinates)
    elif sight:
        along = np.broadcast_to(on_axis(*sight), len(cells))
    return Centres(cells, cells.take(tile), ends, order, along)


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


def seen_along(tile: np.ndarray, grid: Grid, box: Box, sight: tuple[Harmonic, str]) -> np.ndarray:
    """The tile times the harmonic at each cell's line of sight."""
    centres = find_centres(tile, grid, box, None, sight)
    return centres.cells.spread(np.multiply(centres.weight, centres.sight, dtype=np.float32))  # type: ignore[arg-type]


def on_axis(harmonic: Harmonic, axis: str) -> float:
    return float(harmonics.evaluate(harmonic, *np.eye(3)["xyz".index(axis), :, None])[0])


def _at_centres(harmonic: Harmonic, cells: Cells, coordinates: list[np.ndarray]) -> np.ndarray:
    values = np.empty(len(cells), np.float32)
    xs, ys, zs = coordinates
    y, z = np.repeat(ys, len(zs)), np.tile(zs, len(ys))
    for x, index, place in cells.planes():
        values[place] = harmonics.evaluate(
            harmonic, np.full(len(index), xs[x]), y.take(index), z.take(index)
        )
    return values
