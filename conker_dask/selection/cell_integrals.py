"""The product of an angular and a radial distribution, integrated over cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.grid import Box
from conker_dask.selection.angular import EMPTY, FLAT, Angular
from conker_dask.selection.radial import STEPS_PER_CELL, shell_volumes

# Lattice rules: 17 points in a cell, no two at the same height along any axis, in 17 shifts.
_STEPS = np.arange(17)[:, None]
RULES = ((_STEPS[:, None] * [0, 1, 4] + _STEPS * [1, 3, 5]) % 17 - 8) / 17
HALF_DIAGONAL = math.sqrt(3) / 2
BATCH = 4096  # the samples of this many cells stay in cache


@dataclass(frozen=True, eq=False)
class Product:
    """A density in space. Lengths are in cells."""

    angular: Angular
    density: np.ndarray  # on (region, radial step); the last step is empty

    @property
    def depth(self) -> tuple[float, float]:
        filled = np.flatnonzero(self.density.any(axis=0))
        return filled[0] / STEPS_PER_CELL, (filled[-1] + 1) / STEPS_PER_CELL

    def bounds(self) -> Box:
        """A box of the lattice outside which the density is zero."""
        directions, angle = self.angular.outline()
        ends = [directions.min(axis=0) - angle, directions.max(axis=0) + angle]
        reach = np.multiply.outer(self.depth, np.clip(ends, -1, 1)).reshape(4, 3)
        return tuple(range(math.floor(v.min()), math.floor(v.max()) + 1) for v in reach.T)

    def cells(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The centres, on (cell, 3), and the mean density of the cells in `box` that hold any."""
        x, y, z = (np.arange(side.start, side.stop) + 0.5 for side in box)
        near, far = self.depth
        square = x[:, None, None] ** 2 + (y[:, None] ** 2 + z**2)
        reached = square > max(near - HALF_DIAGONAL, 0) ** 2
        reached &= square < (far + HALF_DIAGONAL) ** 2
        centres = np.stack([v[i] for v, i in zip((x, y, z), reached.nonzero(), strict=True)], -1)
        if not len(centres):
            return centres, np.zeros(0)
        angle = np.arcsin(np.minimum(HALF_DIAGONAL / np.sqrt(square[reached]), 1))
        texture = self.angular.around(centres, angle)
        centres, flat = centres[texture != EMPTY], texture[texture != EMPTY] == FLAT
        # Neighbours take different rules, so that the errors along an edge cancel.
        rule = (np.floor(centres) @ [1, 3, 5]).astype(np.intp) % len(RULES)
        kinds = (2 * rule + flat).astype(np.uint8)
        groups = np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1])
        means = np.empty(len(centres))
        for kind, rows in enumerate(groups):
            for start in range(0, len(rows), BATCH):
                some = rows[start : start + BATCH]
                means[some] = self._mean(centres[some], RULES[kind // 2], flat=kind % 2 == 1)
        return centres[means != 0], means[means != 0]

    def _mean(self, centres: np.ndarray, offsets: np.ndarray, *, flat: bool) -> np.ndarray:
        """Where the sky is `flat`, one direction stands for all those in a cell."""
        weight, region = self.angular.at(centres if flat else centres + offsets[:, None])
        square = 2 * offsets @ centres.T
        square += np.einsum("ik,ik->i", centres, centres)
        square += (offsets**2).sum(axis=1, keepdims=True)
        np.sqrt(square, out=square)
        square *= STEPS_PER_CELL
        steps = square.astype(np.intp)
        if len(self.density) > 1:
            width = self.density.shape[1]
            steps = np.minimum(steps, width - 1) + region.astype(np.intp) * width
        values = self.density.take(steps, mode="clip")
        values *= weight
        return values.mean(axis=0)

    def sample(self, count: int) -> np.ndarray:
        """Points drawn from the density, always the same, on (3, point)."""
        rng = np.random.default_rng(0)
        within = (np.abs(self.density) * shell_volumes(self.density.shape[1])).cumsum(axis=1)
        directions, regions = self.angular.draw(count, within[:, -1], rng)
        steps = rng.random(count)
        for region, cumulative in enumerate(within):
            rows = regions == region
            steps[rows] += np.searchsorted(cumulative, rng.random(rows.sum()) * cumulative[-1])
        return directions.T * steps / STEPS_PER_CELL
