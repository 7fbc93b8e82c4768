"""Which statistics a request asks for, and which radius combinations each one has."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from conker_dask.errors import ConkerError

MAX_COMBINATIONS = 2_000_000
MAX_PRODUCTS = 4_000
MAX_ORDER = 200
SAFE_ORDER = 7
"""No product of this many float32 values can leave the range of float64."""


@dataclass(frozen=True)
class Statistic:
    """`xi` + `suffix` is its name in a result."""

    order: int
    kind: Literal["", "_diag", "_poles"] = ""

    @classmethod
    def named(cls, name: object, prefix: str = "xi") -> Statistic | None:
        match = re.fullmatch(rf"{prefix}(\d+)(|_diag|_poles)", str(name))
        return cls(int(match[1]), match[2]) if match else None  # type: ignore[arg-type]

    @property
    def suffix(self) -> str:
        return f"{self.order}{self.kind}"

    @property
    def radii(self) -> int:
        """How many radii are free."""
        return 1 if self.kind == "_diag" else self.order - 1

    def entries(self, shells: int) -> np.ndarray:
        """The shell indices of each unique entry."""
        return combinations(shells, self.radii)


@dataclass(frozen=True)
class Request:
    order: int = 3
    diagonal: int = 0
    distinct: bool = False  # whether self-pairs are removed
    largest_ell: int | None = None

    @property
    def highest(self) -> int:
        return max(self.order, self.diagonal)

    @property
    def powers(self) -> int:
        """The highest power of the weights that is needed."""
        return self.highest - 1 if self.distinct else 1

    @property
    def ells(self) -> list[int]:
        """Edges couple the multipoles, so all up to the largest are measured."""
        if self.largest_ell is None:
            return []
        return list(range(0, self.largest_ell + 1, 1 if self.order > 2 else 2))

    def statistics(self) -> list[Statistic]:
        return [
            *(Statistic(n) for n in range(2, self.order + 1)),
            *(Statistic(n, "_diag") for n in range(3, self.diagonal + 1)),
            *(Statistic(n, "_poles") for n in range(2, min(self.order, 3) + 1) if self.ells),
        ]

    def check(self, shells: int, regions: int = 1) -> None:
        if self.highest > MAX_ORDER:
            raise ConkerError(f"An order of {self.highest} is beyond the limit of {MAX_ORDER}.")
        entries = count(shells, self.order - 1)
        table = count(
            shells, self.order - 3 if self.distinct and self.order > 5 else self.order // 2
        )
        if entries * regions > MAX_COMBINATIONS or table > MAX_PRODUCTS:
            each = f" in each of {regions:,} regions" if regions > 1 else ""
            raise ConkerError(
                f"--order {self.order} with {shells} shells has {entries:,} radius combinations"
                f"{each}, made from {table:,} partial products; the limits are "
                f"{MAX_COMBINATIONS:,} and {MAX_PRODUCTS:,}.\n"
                f"Use fewer shells or a lower --order; --diagonal {self.order} costs little."
            )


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
