"""Sums over cells of W0 W_i W_j ..., for every unique combination, as matrix products.

A sorted combination splits in the middle. Products of the left halves (with W0) and of the right
halves form two small tables, and one table times the other's transpose sums every pairing over
cells. Ordering the left by last index and the right by first leaves out most unsorted pairings.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from conker_dask.summation.combinations import combinations, count, rank_by_first, rank_by_last

TABLE_VALUES = 2**19
MIN_WIDTH, MAX_WIDTH = 128, 8192
BAND_ROWS = 12  # fewer rows than this make a poor matrix product


def halves(order: int) -> tuple[int, int]:
    """How many of the order's radii go to the left table, and how many to the right."""
    return order // 2, (order - 1) // 2


def block_width(shells: int, left: int, right: int, powers: int, single: bool = False) -> int:
    """How many cells at a time keep the tables in cache.

    In `single` precision, a call is so short that threads would mostly wait for the GIL.
    """
    height = sum(count(shells, n) for size in (left, right) for n in range(1, size + 1))
    return min(
        max(TABLE_VALUES * 4**single // (height + 2 * shells * powers), MIN_WIDTH), MAX_WIDTH
    )


class Tables:
    """The products of all combinations of up to `left` and `right` rows, for a block of cells."""

    def __init__(self, shells: int, left: int, right: int, width: int, dtype: Any = float) -> None:
        self.shells = shells
        self._left = [np.empty(count(shells, size) * width, dtype) for size in range(1, left + 1)]
        self._right = [np.empty(count(shells, size) * width, dtype) for size in range(2, right + 1)]
        self._ones = np.ones((1, width), dtype)
        self.left: list[np.ndarray] = []
        self.right: list[np.ndarray] = []

    def _shaped(self, buffers: list[np.ndarray], smallest: int, width: int) -> list[np.ndarray]:
        return [
            buffer[: count(self.shells, size) * width].reshape(-1, width)
            for size, buffer in enumerate(buffers, smallest)
        ]

    def fill(self, centre: np.ndarray, rows: np.ndarray) -> None:
        width, shells = len(centre), self.shells
        self.left = [centre[None], *self._shaped(self._left, 1, width)]
        self.right = [self._ones[:, :width], rows, *self._shaped(self._right, 2, width)]
        np.multiply(centre, rows, out=self.left[1])
        for size in range(2, len(self.left)):
            for last, row in enumerate(rows):
                group = self.left[size][count(last, size) : count(last + 1, size)]
                np.multiply(self.left[size - 1][: len(group)], row, out=group)
        for size in range(2, len(self.right)):
            start = 0
            for first, row in enumerate(rows):
                length = count(shells - first, size - 1)
                group = self.right[size][start : start + length]
                np.multiply(self.right[size - 1][-length:], row, out=group)
                start += length


class FullOrder:
    """Accumulates one order's sums."""

    def __init__(self, shells: int, order: int) -> None:
        self.shells, self.order = shells, order
        self.left, self.right = left, right = halves(order)
        self.matrix = np.zeros((count(shells, left), count(shells, right)))
        self.bands: list[tuple[slice, slice]] = []
        first = 0
        for last in range(shells):
            rows = slice(count(first, left), count(last + 1, left))
            if rows.stop - rows.start >= BAND_ROWS or last == shells - 1:
                self.bands.append((rows, slice(-count(shells - first, right), None)))
                first = last + 1

    def add(self, tables: Tables) -> None:
        left, right = tables.left[self.left], tables.right[self.right]
        for rows, columns in self.bands:
            # `@` would hold the interpreter's lock, since it judges the work by its output.
            self.matrix[rows, columns] += np.dot(left[rows], right[columns].T)

    def drain(self) -> np.ndarray:
        """The sums so far, in the order of `combinations`; then start again from zero."""
        entries = combinations(self.shells, self.order - 1)
        rows = rank_by_last(entries[:, : self.left], self.shells)
        sums = self.matrix[rows, rank_by_first(entries[:, self.left :], self.shells)]
        self.matrix.fill(0)
        return sums


def diagonal_sums(centre: np.ndarray, powers: np.ndarray, highest: int) -> np.ndarray:
    """sum(W0 W^k) for k = 1 to `highest`, over distinct neighbours if `powers` has them all.

    `powers[p - 1]` sums the neighbours' weights to the power p. By Newton's identities the sum
    over k distinct ones is F_k = sum_p (-1)^(p-1) (k-1)!/(k-p)! P_p F_(k-p).
    """
    products = [powers[0]]
    sums = [np.dot(products[0], centre)]
    for k in range(2, highest + 1):
        product, factor = products[-1] * powers[0], 1.0
        for p in range(2, min(k, len(powers)) + 1):
            factor *= p - k - 1
            product += factor * (powers[p - 1] * products[-p] if p < k else powers[p - 1])
        products = [*products, product][-len(powers) :]
        sums.append(np.dot(product, centre))
    return np.array(sums)
