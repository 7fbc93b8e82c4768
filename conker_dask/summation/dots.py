"""Sums over cells of many products of a few rows, in one compiled loop.

Each product is cut in two, and the halves form a table that stays in cache. Three left halves then
meet four right ones at a time, so that twelve sums stay in the processor's registers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.runtime.assembly import (
    LANES,
    Array,
    Doubles,
    Int,
    Ints,
    Reals,
    Vector,
    folded,
    loop,
)
from conker_dask.runtime.jit import aligned, compiled

LEFT, RIGHT = 3, 4
TABLE_BYTES = 2**22
WIDTH = 8192
"""Cells in a block. Fewer would mean more calls, at which threads trade the GIL."""
Factors = tuple[int, ...]
"""A product, as the rows that it multiplies. They count from the first weight."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Term n is `left[pairs[0][n]]` times `right[pairs[1][n]]`. Neighbours should pair alike."""

    left: Sequence[Factors]
    right: Sequence[Factors]
    pairs: tuple[np.ndarray, np.ndarray]


@functools.lru_cache(maxsize=16)
def _schedule(inputs: int, *groups: Terms) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The two factors of each further row; the rows of each tile; and where each term's sum is."""
    rows: dict[Factors, int] = {(n,): n for n in range(inputs)}
    steps: list[tuple[int, int]] = []

    def row(factors: Factors) -> int:
        if factors not in rows:
            steps.append((row(factors[:-1]), factors[-1]))
            rows[factors] = len(rows)
        return rows[factors]

    tiles, places = np.empty((0, LEFT + RIGHT), np.int64), []
    for terms in groups:
        (i, j), across = terms.pairs, len(terms.right)
        used, tile = np.unique(i // LEFT * across + j // RIGHT, return_inverse=True)
        places.append(place_of(len(tiles) + tile, i, j))
        sides = zip((terms.left, terms.right), np.divmod(used, across), (LEFT, RIGHT), strict=True)
        halves = [
            np.take([row(half) for half in side], first[:, None] * n + range(n), mode="clip")
            for side, first, n in sides
        ]
        tiles = np.vstack([tiles, np.hstack(halves)])
    return np.array(steps, np.int64), tiles, places


class Dots:
    """Accumulates the sums of some groups of terms. Each input is first multiplied by its scale.

    With `single`, the products and their sums over a few dozen cells are in single precision.
    """

    def __init__(self, groups: Sequence[Terms], scales: np.ndarray, single: bool = False) -> None:
        self.steps, self.tiles, self.places = _schedule(len(scales), *groups)
        self.single, self.lanes = single, LANES if single else LANES // 2
        self.scales, height = np.repeat(scales, self.lanes), len(scales) + len(self.steps)
        self.vectors = min(max(TABLE_BYTES // (4 * LANES * height), 8), 64) | 1  # in a row
        self.table = aligned(height * self.vectors * LANES)
        self.sums = np.zeros((len(self.tiles) * LEFT * RIGHT, self.lanes // RIGHT))

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        """Both are on (row, cell). The weights are in double precision."""
        assert (len(weights) + len(rows)) * self.lanes == len(self.scales)
        assert weights.shape[1] == rows.shape[1]
        if spare := -rows.shape[1] % self.lanes:
            weights, rows = (np.pad(values, [(0, 0), (0, spare)]) for values in (weights, rows))
        inputs = weights, len(weights), rows.view(np.float32), len(rows), self.scales
        lists = self.steps, len(self.steps), self.tiles, len(self.tiles)
        lengths = rows.shape[1] // self.lanes, self.vectors
        _kernel(rows.dtype == np.float32, self.single)(
            *inputs, *lists, *lengths, self.table, self.sums
        )

    def drain(self) -> list[np.ndarray]:
        """Each group's sums so far; then start again from zero."""
        sums = self.sums.sum(axis=1)
        self.sums.fill(0)
        return [sums[places] for places in self.places]


@functools.cache
def _kernel(single_rows: bool, single: bool) -> compiled:
    lanes = LANES if single else LANES // 2

    @compiled
    def dots(
        weights: Doubles, weight_count: Int, rows: Reals, row_count: Int, scales: Doubles,
        steps: Ints, step_count: Int, tiles: Ints, tile_count: Int,
        length: Int, width: Int, scratch: Reals, sums: Doubles,
    ) -> None:  # fmt: skip
        table = (Reals if single else Doubles)(scratch.name).vectors(lanes)
        shells = (Reals if single_rows else Doubles)(rows.name).vectors(lanes)
        inputs = [
            (weights.vectors(lanes), weight_count, Int.of(0)),
            (shells, row_count, weight_count),
        ]
        for part in loop(0, (length + width - 1) // width):
            rest = length - part * width
            here = (rest < width).choose(rest, width)
            for source, count, first in inputs:
                for n in loop(0, count):
                    scale = scales.vectors(lanes)[n + first]
                    values, row = source + (n * length + part * width), table + (n + first) * width
                    for i in loop(0, here):
                        row[i] = (values[i].to(type(scale)) * scale).to(table.item)
            for n in loop(0, step_count):
                a, b = (table + steps[n * 2 + side] * width for side in range(2))
                row = table + (weight_count + row_count + n) * width
                for i in loop(0, here):
                    row[i] = a[i] * b[i]
            for n in loop(0, tile_count):
                halves = [
                    table + tiles[n * (LEFT + RIGHT) + k] * width for k in range(LEFT + RIGHT)
                ]
                add_tile(halves, here, sums.vectors(lanes) + n * LEFT)

    return dots


def add_tile(halves: Sequence[Array], count: Int, total: Array, scale: Any = None) -> None:
    """Within a compiled function: add each left row times each right one to `LEFT` vectors.

    A vector's lanes hold the sums for one right row after the other, in one or two parts each.
    """

    def add(i: Int, before: list[Vector]) -> list[Vector]:
        left, sums = [half[i] for half in halves[:LEFT]], list(before)
        for column, half in enumerate(halves[LEFT:]):
            right = half[i]
            for row, value in enumerate(left):
                sums[row * RIGHT + column] += value * right
        return sums

    sums = folded(count, [halves[0].item("zeroinitializer")] * (LEFT * RIGHT), add)
    while len(sums) > LEFT:
        even, odd = (range(first, 2 * sums[0].lanes, 2) for first in range(2))
        pairs = zip(sums[::2], sums[1::2], strict=True)
        sums = [a.shuffle(b, even) + a.shuffle(b, odd) for a, b in pairs]
    for row, vector in enumerate(sums):
        wide = vector.to(total.item)
        total[row] += wide if scale is None else wide * scale


def place_of(tile: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Where `add_tile` leaves the sum of these two rows, if the tiles follow each other."""
    return (tile * LEFT + left % LEFT) * RIGHT + right % RIGHT
