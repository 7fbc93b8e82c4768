"""Sums over centres of three shells' harmonics, coupled to the isotropic functions.

With a_lm the sum of conj(Y_lm) over a shell, a_l,-m follows from a_lm, so the third leg needs only
m3 = m1 + m2 >= 0. Multiplied by i^l, only the real part of a1 a2 conj(a3) matters, for either
parity, and that is a real dot product along the centres. So two legs are multiplied, a real matrix
product sums them with the third, and the 3j symbols are applied once, after the sum.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from conker_dask.geometry.isotropic import coupling, of_degree, three_j, triples

WIDTH = 1024
"""Centres at a time. Their sums are in single precision, and those of the blocks in double."""


@functools.cache
def _orders(largest: int) -> dict[tuple[int, int], np.ndarray]:
    """For each (m1, m3) that is needed, the weights on (l1 - |m1|, l2 - |m2|, l3 - m3)."""
    found = {}
    for m3 in range(largest + 1):
        for m1 in range(m3 - largest if m3 else 0, largest + 1):
            ells = [range(abs(m), largest + 1) for m in (m1, m3 - m1, m3)]
            weights = []
            for l1, l2, l3 in itertools.product(*ells):
                turn = 1j ** ((l3 - l1 - l2) % 4)
                sign = (-1) ** (l1 + l2 + l3 + m3) * (turn.real + turn.imag)
                weights.append(sign * three_j(l1, l2, l3, m1, m3 - m1) * (2 if m1 or m3 else 1))
            found[m1, m3] = np.reshape(weights, list(map(len, ells)))
    return found


def sum_count(largest: int, shells: int) -> int:
    """How many numbers `Quadruplets` holds."""
    return math.comb(shells, 3) * sum(weights.size for weights in _orders(largest).values())


class Quadruplets:
    """Accumulates sum(weight Q_L) for every triple L and every s1 < s2 < s3."""

    def __init__(self, largest: int, shells: int) -> None:
        self.largest, self.shells = largest, shells
        self.sums: dict[tuple[int, int, int], np.ndarray] = {}
        self.products = np.empty(shells // 2 * (largest + 1) ** 2 * WIDTH, np.complex64)

    def _middles(self) -> Iterator[tuple[int, slice, slice]]:
        """Each middle shell; the fewer of those on either side, which it multiplies; the rest."""
        for middle in range(1, self.shells - 1):
            inner, outer = slice(0, middle), slice(middle + 1, self.shells)
            yield (middle, inner, outer) if 2 * middle < self.shells else (middle, outer, inner)

    def _complex(self, harmonics: np.ndarray) -> dict[int, np.ndarray]:
        """i^l a_lm on (shell, l - |m|, centre), for each m."""
        found = {}
        for m in range(self.largest + 1):
            ells = np.arange(m, self.largest + 1)
            values = np.empty((self.shells, len(ells), harmonics.shape[2]), np.complex64)
            values.real = harmonics[:, ells * (ells + 1) + m]
            values.imag = harmonics[:, ells * (ells + 1) - m] if m else 0
            phase = (1j**ells / math.sqrt(2 if m else 1)).astype(np.complex64)[:, None]
            found[-m] = values * phase
            found[m] = values.conj() * (phase * (-1) ** m) if m else found[0]
        return found

    def add(self, weight: np.ndarray, harmonics: np.ndarray, scale: float) -> None:
        """The orthonormal real `harmonics` are on (shell, harmonic, centre), in float32."""
        legs, width = self._complex(harmonics), len(weight)
        for middle, near, far in self._middles():
            weighted = {m: values[middle] * weight for m, values in legs.items()}
            for m1, m3 in _orders(self.largest):
                first, second = legs[m1][near].reshape(-1, 1, width), weighted[m3 - m1]
                products = self.products[: len(first) * second.size]
                np.multiply(first, second, out=products.reshape(-1, *second.shape))
                third = legs[m3][far].view(np.float32).reshape(-1, 2 * width)
                block = np.dot(products.view(np.float32).reshape(-1, 2 * width), third.T)
                key = middle, m1, m3
                self.sums[key] = np.multiply(block, scale, dtype=float) + self.sums.get(key, 0)

    def drain(self) -> np.ndarray:
        """The sums on (triple, trio), both in lexicographic order; then start again from zero."""
        size, ells = self.largest + 1, np.transpose(triples(self.largest))
        trios = np.array(list(itertools.combinations(range(self.shells), 3)))
        found = np.zeros((ells.shape[1], len(trios)))
        for middle, near, far in self._middles() if self.sums else ():
            dense = np.zeros((size, size, size, near.stop - near.start, far.stop - far.start))
            for (m1, m3), weights in _orders(self.largest).items():
                a, b, c = weights.shape
                block = self.sums.pop((middle, m1, m3)).reshape(-1, a, b, dense.shape[4], c)
                dense[-a:, -b:, -c:] += np.einsum("iabjc,abc->abcij", block, weights)
            values = dense[tuple(ells)]
            if near.start:  # the legs are in falling order, and Q_L has a parity under that swap
                values = (dense[tuple(ells[::-1])].T * (-1) ** ells.sum(axis=0)).T.swapaxes(1, 2)
            found[:, trios[:, 1] == middle] = values.reshape(len(values), -1)
        return found


def disconnected(pairs: np.ndarray, duos: np.ndarray, largest: int) -> np.ndarray:
    """The three ways to pair the centre with a leg, and the other two legs with each other.

    `pairs` is xi on (sample, harmonic, shell), and `duos` eta on (sample, harmonic, harmonic, duo).
    """
    shells = range(pairs.shape[2])
    place = {duo: n for n, duo in enumerate(itertools.combinations(shells, 2))}
    trios = list(itertools.combinations(shells, 3))
    found = np.zeros((len(pairs), len(triples(largest)), len(trios)))
    for leg in range(3):
        own = [trio[leg] for trio in trios]
        others = [place[trio[leg == 0], trio[1 + (leg < 2)]] for trio in trios]
        for row, triple in enumerate(triples(largest)):
            b, c = map(of_degree, triple[:leg] + triple[leg + 1 :])
            tensor = np.moveaxis(coupling(triple), leg, 0)
            coupled = tensor.reshape(len(tensor), -1) @ duos[:, b, c].reshape(
                len(duos), -1, len(place)
            )
            found[:, row] += (
                pairs[:, of_degree(triple[leg])][..., own] * coupled[..., others]
            ).sum(1)
    return found
