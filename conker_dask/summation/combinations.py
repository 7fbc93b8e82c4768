"""Combinations of shells, each listed once, and their places in that list."""

import functools
import math

import numpy as np


def count(shells: int, size: int) -> int:
    return math.comb(shells + size - 1, size)


@functools.lru_cache(maxsize=32)
def combinations(shells: int, size: int) -> np.ndarray:
    """All i <= j <= ... of `size` shell indices, one a row, in lexicographic order."""
    rows = np.zeros((1, 0), np.int16)
    for length in range(size):
        tails = [rows[len(rows) - count(shells - first, length) :] for first in range(shells)]
        rows = np.vstack([np.insert(tail, 0, first, axis=1) for first, tail in enumerate(tails)])
    rows.flags.writeable = False
    return rows


def rank_by_last(rows: np.ndarray, shells: int) -> np.ndarray:
    """The position of sorted rows among all combinations, ordered by last index first."""
    rank = np.zeros(len(rows), np.intp)
    for place, column in enumerate(rows.T, 1):
        rank += np.array([count(index, place) for index in range(shells)])[column]
    return rank


def rank_by_first(rows: np.ndarray, shells: int) -> np.ndarray:
    """The position of sorted rows in `combinations`."""
    return count(shells, rows.shape[1]) - 1 - rank_by_last(shells - 1 - rows[:, ::-1], shells)
