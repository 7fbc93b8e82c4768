"""Jackknife regions: rules that give each cell centre the index of its region."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Box, Grid, Shape

if TYPE_CHECKING:
    from conker_dask.inputs.maps.healpix import SkyMap

MAX_REGIONS = 10_000
CUBES_PER_REGION, FEWEST_CUBES, MOST_CUBES = 1000, 300_000, 1_000_000


def coarsening(grid: Grid, regions: int) -> int:
    """Regions are made of cubes of this many cells a side, far more of them than regions."""
    cubes = min(max(CUBES_PER_REGION * regions, FEWEST_CUBES), MOST_CUBES)
    return int(np.ceil((grid.cells / cubes) ** (1 / 3)))


def coarse_weight(tile: np.ndarray, box: Box, shape: Shape, step: int) -> np.ndarray:
    """The tile's weight on the coarse grid that covers all of `shape`."""
    weight = np.zeros([-(-n // step) for n in shape])
    starts = [np.flatnonzero(np.diff(np.array(side) // step, prepend=-1)) for side in box]
    where = tuple(slice(side.start // step, (side.stop - 1) // step + 1) for side in box)
    for target, slab in zip(weight[where], np.split(tile, starts[0][1:]), strict=True):
        plane = slab.sum(axis=0, dtype=float)
        target[:] = np.add.reduceat(np.add.reduceat(plane, starts[1], 0), starts[2], 1)
    return weight


def bisect(weight: np.ndarray, grid: Grid, regions: int, on_sky: bool) -> Regions:
    """Cut the coarse `weight` across its longest extent, again and again, into equal shares."""
    coarse = replace(grid, shape=weight.shape, cell_size=grid.cell_size * coarsening(grid, regions))
    points = np.array(np.meshgrid(*coarse.centres(), indexing="ij")).reshape(3, -1)
    if on_sky:
        points /= np.sqrt((points * points).sum(axis=0) + 1e-300)
    weights, table = weight.ravel(), np.empty(weight.size, np.uint16)
    pending = [(np.flatnonzero(weights > 0), np.flatnonzero(weights <= 0), 0, regions)]
    while pending:
        filled, empty, first, shares = pending.pop()
        if len(filled) < shares:
            raise ConkerError(
                f"The randoms fill too few cells for {regions} regions. Lower --jackknife."
            )
        if shares == 1:
            table[filled] = table[empty] = first
            continue
        inside, half = points.take(filled, axis=1), shares // 2
        normal = _longest_axis(inside, weights[filled], on_sky)
        order = filled[(normal @ inside).argsort(kind="stable")]
        running = weights[order].cumsum()
        at = int(np.searchsorted(running, running[-1] * half / shares * (1 - 1e-9))) + 1
        at = min(max(at, half), len(order) - (shares - half))
        above = normal @ points.take(empty, axis=1) > normal @ points[:, order[at - 1]]
        pending.append((order[:at], empty[~above], first, half))
        pending.append((order[at:], empty[above], first + half, shares - half))
    return Regions(np.arange(regions), _OnGrid(table.reshape(weight.shape), coarse))


def _longest_axis(points: np.ndarray, weights: np.ndarray, on_sky: bool) -> np.ndarray:
    if on_sky:
        axis = np.linalg.eigh(np.cov(points, aweights=weights, ddof=0).round(9))[1][:, -1]
        return axis * np.sign(axis[np.abs(axis).argmax()])
    # A slight tilt lets a cut fall within a plane of cells, so that shares stay equal.
    return np.roll([1, 1e-5, 1e-10], np.ptp(points, axis=1).round(6).argmax())


@dataclass(frozen=True, eq=False)
class Regions:
    """Labels on a grid or on the sky, as whole numbers. Negative means no region."""

    labels: np.ndarray
    look_up: _OnGrid | _OnSky

    @classmethod
    def of(cls, regions: Any, grid: Grid) -> Regions:
        """The user's own, or those found already."""
        if isinstance(regions, Regions):
            return regions
        if hasattr(regions, "dims") and set(regions.dims) == set(AXES):
            source: _OnGrid | _OnSky = _OnGrid.of(regions, grid)
        else:
            from conker_dask.inputs.maps.healpix import read_healpix

            source = _OnSky(read_healpix(regions))
        values = np.unique(source.values)
        labels = values[values >= 0]
        if not 2 <= len(labels) <= MAX_REGIONS or (labels % 1).any():
            raise ConkerError(
                f"The regions have {len(labels):,} different labels; they must be whole numbers, "
                f"from 2 to {MAX_REGIONS:,} of them, with -1 where there is no region."
            )
        return cls(labels.astype(int), source)

    def assign(self, x: float, ys: np.ndarray, zs: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Indices into `labels`, for the cells at the flat `index` in a plane on `ys` and `zs`."""
        values = self.look_up(x, ys, zs, index)
        if not (values >= 0).all():
            y, z = divmod(index[np.argmin(values >= 0)], len(zs))
            raise ConkerError(
                f"The occupied cell at ({x:g}, {ys[y]:g}, {zs[z]:g}) is in no region.\n"
                "Extend the regions a little beyond the footprint: cell centres can lie outside it."
            )
        counted = self.labels[-1] == len(self.labels) - 1  # 0, 1, 2, ... are their own indices
        return values.astype(np.uint16) if counted else np.searchsorted(self.labels, values)


@dataclass(frozen=True, eq=False)
class _OnGrid:
    values: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, regions: Any, grid: Grid) -> _OnGrid:
        regions = regions.transpose(*AXES)
        if regions.shape != grid.shape or not all(
            axis not in regions.coords or np.allclose(regions[axis], centres)
            for axis, centres in zip(AXES, grid.centres(), strict=True)
        ):
            raise ConkerError(
                f"The regions, of shape {regions.shape}, are not on the cube's grid of {grid}."
            )
        return cls(np.ascontiguousarray(regions), grid)

    def fingerprint(self) -> str:
        return hashlib.sha256(self.values.data).hexdigest()

    def __call__(self, x: float, ys: np.ndarray, zs: np.ndarray, index: np.ndarray) -> np.ndarray:
        i, j, k = (
            ((np.asarray(along) - low) / step).astype(np.intp)
            for along, low, step in zip((x, ys, zs), self.grid.origin, self.grid.steps, strict=True)
        )
        # A mock may overhang the randoms by which the regions were found.
        plane = self.values[np.clip(i, 0, len(self.values) - 1)]
        return plane.take(k, axis=1, mode="clip").take(j, axis=0, mode="clip").take(index)


@dataclass(frozen=True, eq=False)
class _OnSky:
    map: SkyMap

    @property
    def values(self) -> np.ndarray:
        return self.map.values

    def fingerprint(self) -> str:
        return self.map.fingerprint()

    def __call__(self, x: float, ys: np.ndarray, zs: np.ndarray, index: np.ndarray) -> np.ndarray:
        y, z = np.divmod(index, len(zs))
        return self.map.at(np.full(len(index), x), ys.take(y), zs.take(z))
