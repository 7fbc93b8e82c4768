"""The terms of a full order in which one neighbour is counted more than once.

If a shell occurs m times in a combination, Newton's identities turn W^m into the sum over distinct
neighbours: a polynomial in P_p, the shell's sum of weights to the power p, with P_1 = W. Each term
is a product of "heavy" factors (p >= 2) and plain ones, so it too is a matrix product.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from conker_dask.summation.combinations import combinations, count, rank_by_first
from conker_dask.summation.products import Tables

Heavy = tuple[tuple[int, int], ...]
"""The (power, shell) of each heavy factor."""


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    if not total:
        yield ()
    for part in range(min(total, largest), 0, -1):
        for rest in _partitions(total - part, part):
            yield part, *rest


@functools.cache
def newton(m: int) -> list[tuple[int, tuple[int, ...]]]:
    """The coefficient and the powers of each term in the sum over m distinct neighbours."""
    terms = []
    for parts in _partitions(m, m):
        symmetry = math.prod(p**n * math.factorial(n) for p, n in Counter(parts).items())
        terms.append(((-1) ** (m - len(parts)) * math.factorial(m) // symmetry, parts))
    return terms


@functools.lru_cache(maxsize=16)
def expansion(shells: int, order: int) -> dict[int, tuple[list[Heavy], np.ndarray]]:
    """By number of plain factors: the heavy products, and the terms that use them.

    A term is a row of (entry, heavy product, plain combination, coefficient).
    """
    heavies: dict[int, dict[Heavy, int]] = defaultdict(dict)
    terms: dict[int, list[tuple[float, ...]]] = defaultdict(list)
    entries = combinations(shells, order - 1)
    for entry in np.flatnonzero((np.diff(entries) == 0).any(axis=1)).tolist():
        repeats = Counter(entries[entry].tolist())
        for choice in itertools.product(*map(newton, repeats.values())):
            factors = [(p, s) for s, (_, parts) in zip(repeats, choice, strict=True) for p in parts]
            plain = [shell for power, shell in factors if power == 1]
            if heavy := tuple(factor for factor in factors if factor[0] > 1):
                known = heavies[len(plain)]
                weight = math.prod(coefficient for coefficient, _ in choice)
                terms[len(plain)].append(
                    (entry, known.setdefault(heavy, len(known)), weight, *plain)
                )
    expanded = {}
    for size, rows in terms.items():
        table = np.array(rows, dtype=float)
        plain_rank = rank_by_first(table[:, 3:].astype(np.intp), shells)
        columns = np.stack([table[:, 0], table[:, 1], plain_rank, table[:, 2]], axis=1)
        expanded[size] = list(heavies[size]), columns
    return expanded


class Correction:
    """Accumulates what must be added to one order's sums to remove the self-pairs."""

    def __init__(self, shells: int, order: int) -> None:
        self.entries = count(shells, order - 1)
        self.groups = expansion(shells, order)
        self.matrices = {
            size: np.zeros((len(heavy), count(shells, size)))
            for size, (heavy, _) in self.groups.items()
        }
        self.factors = {size: _batches(heavy, shells) for size, (heavy, _) in self.groups.items()}

    def add(self, tables: Tables, centre: np.ndarray, powers: np.ndarray) -> None:
        flat = powers.reshape(-1, len(centre))
        for size, batches in self.factors.items():
            for places, factors in batches:
                product = flat[factors[0]]
                product *= centre
                for rows in factors[1:]:
                    product *= flat[rows]
                self.matrices[size][places] += np.dot(product, tables.right[size].T)

    def drain(self) -> np.ndarray:
        sums = np.zeros(self.entries)
        for size, (_, terms) in self.groups.items():
            entry, heavy, plain = terms[:, :3].astype(np.intp).T
            sums += np.bincount(
                entry, terms[:, 3] * self.matrices[size][heavy, plain], self.entries
            )
            self.matrices[size].fill(0)
        return sums


def _batches(heavy: list[Heavy], shells: int) -> list[tuple[list[int], np.ndarray]]:
    """Small groups of products with equally many factors: their places, and each factor's row."""
    batches = []
    for length in sorted(set(map(len, heavy))):
        alike = [place for place, product in enumerate(heavy) if len(product) == length]
        for start in range(0, len(alike), 64):
            places = alike[start : start + 64]
            rows = [[(power - 1) * shells + shell for power, shell in heavy[i]] for i in places]
            batches.append((places, np.array(rows).T))
    return batches
