"""The terms of a full order in which one neighbour is counted more than once.

If a shell occurs m times in a combination, Newton's identities turn W^m into the sum over distinct
neighbours: a polynomial in P_p, the shell's sum of weights to the power p, with P_1 = W. Each term
is a product of "heavy" factors (p >= 2) and plain ones, which are its two halves.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.summation.combinations import combinations
from conker_dask.summation.dots import Factors, Terms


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


@dataclass(frozen=True)
class Correction:
    """What must be added to one order's sums to remove the self-pairs."""

    terms: Terms
    entries: np.ndarray  # that each term goes to
    coefficients: np.ndarray

    def of(self, sums: np.ndarray) -> np.ndarray:
        return np.bincount(self.entries, self.coefficients * sums)  # the last entry has terms


@functools.lru_cache(maxsize=16)
def correction(shells: int, order: int) -> Correction:
    """For rows that are a weight, and then each power's shells."""
    found = []
    entries = combinations(shells, order - 1)
    for entry in np.flatnonzero((np.diff(entries) == 0).any(axis=1)).tolist():
        repeats = Counter(entries[entry].tolist())
        for choice in itertools.product(*map(newton, repeats.values())):
            factors = [(p, s) for s, (_, parts) in zip(repeats, choice, strict=True) for p in parts]
            heavy = tuple(1 + (power - 1) * shells + shell for power, shell in factors if power > 1)
            plain = tuple(1 + shell for power, shell in factors if power == 1)
            if heavy:
                halves = ((0, *heavy), plain) if plain else ((0,), heavy)
                found.append((*halves, entry, math.prod(weight for weight, _ in choice)))
    *sides, places, coefficients = zip(*found, strict=True)
    (left, i), (right, j) = map(_numbered, sides)
    return Correction(Terms(left, right, (i, j)), np.array(places), np.array(coefficients, float))


def _numbered(halves: Sequence[Factors]) -> tuple[list[Factors], np.ndarray]:
    """Those that differ, and where each is among them."""
    unique = sorted(set(halves), key=lambda half: (len(half), half))
    places = {half: place for place, half in enumerate(unique)}
    return unique, np.array([places[half] for half in halves])
