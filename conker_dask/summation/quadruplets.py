"""Sums over centres of three shells' harmonics, coupled to the isotropic functions.

With a_lm the sum of conj(Y_lm) over a shell, a_l,-m follows from a_lm, so the third leg needs only
m3 = m1 + m2 >= 0. Multiplied by i^l, only the real part of a1 a2 conj(a3) matters, for either
parity, and that is a real dot product along the centres. So two legs are multiplied, dot products
sum them with the third, and the 3j symbols are applied once, after the sum.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from conker_dask.geometry.isotropic import coupling, of_degree, three_j, triples
from conker_dask.runtime.assembly import LANES, Doubles, Int, Ints, Vectors, loop
from conker_dask.runtime.jit import aligned, compiled
from conker_dask.summation.dots import LEFT, RIGHT, add_tile, place_of

WIDTH = 65 * LANES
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
    """How many sums `Quadruplets` needs."""
    return math.comb(shells, 3) * sum(weights.size for weights in _orders(largest).values())


def _middles(shells: int) -> Iterator[tuple[int, slice, slice]]:
    """Each middle shell; the fewer of those on either side, which it multiplies; the rest."""
    for middle in range(1, shells - 1):
        inner, outer = slice(0, middle), slice(middle + 1, shells)
        yield (middle, inner, outer) if 2 * middle < shells else (middle, outer, inner)


@functools.cache
def _legs(largest: int, shells: int) -> tuple[dict[int, np.ndarray], np.ndarray, np.ndarray]:
    """The legs i^l a_lm: for each m, their numbers on (shell, l - |m|).

    Then, for the real and the imaginary part of each: which real harmonic it is, and times what.
    """
    numbers = {}
    parts: list[tuple[int, float]] = []
    for m in range(-largest, largest + 1):
        ells = range(abs(m), largest + 1)
        numbers[m] = len(parts) // 2 + np.arange(shells * len(ells)).reshape(shells, -1)
        for shell, ell in itertools.product(range(shells), ells):
            phase = 1j ** (ell % 4) * (-1) ** max(m, 0) / math.sqrt(2 if m else 1)
            zero, turned = shell * (largest + 1) ** 2 + ell * (ell + 1), -1j * np.sign(m) * phase
            cosine = zero + abs(m), phase.real + phase.imag
            sine = zero - abs(m), turned.real + turned.imag
            parts += [sine, cosine] if ell % 2 else [cosine, sine]
    rows, factors = zip(*parts, *[(0, 0)] * (2 * RIGHT), strict=True)  # the last tile runs over
    return numbers, np.array(rows), np.array(factors, np.float32)[:, None]


@functools.cache
def _jobs(largest: int, shells: int) -> tuple[np.ndarray, dict[tuple[int, int, int], np.ndarray]]:
    """The jobs of `_contract`; and for each (middle, m1, m3), the places of its sums."""
    legs, jobs, places, done = _legs(largest, shells)[0], [], {}, 0
    for (middle, near, far), (m1, m3) in itertools.product(_middles(shells), _orders(largest)):
        pairs = list(itertools.product(legs[m1][near].flat, legs[m3 - m1][middle]))
        third, tiles = legs[m3][far].ravel(), math.ceil(legs[m3][far].size / RIGHT)
        i, j = np.ix_(range(len(pairs)), range(len(third)))
        tile = done + i // LEFT * tiles + j // RIGHT
        places[middle, m1, m3] = place_of(tile, i, j)
        for start in range(0, len(pairs), LEFT):
            some = (pairs[start : start + LEFT] * LEFT)[:LEFT]
            jobs.append([*itertools.chain(*some), third[0], tiles, done])
            done += tiles
    return np.array(jobs, np.int64), places


@compiled
def _contract(
    legs: Vectors, weight: Vectors, width: Int, jobs: Ints, count: Int,
    scale: Doubles, products: Vectors, sums: Doubles,
) -> None:  # fmt: skip
    """A job is `LEFT` pairs of legs; the first third leg; how many tiles; and the first's place."""
    both = width * 2  # a leg is its real parts and then its imaginary ones
    for n in loop(0, count):
        job, left = jobs + n * (2 * LEFT + 3), [products + both * k for k in range(LEFT)]
        for k, product in enumerate(left):
            a, b = (legs + job[2 * k + side] * both for side in range(2))
            for i in loop(0, width):
                re, im, c, d = a[i] * weight[i], a[width + i] * weight[i], b[i], b[width + i]
                product[i], product[width + i] = re * c - im * d, re * d + im * c
        third, tiles, first = (job[2 * LEFT + k] for k in range(3))
        for tile in loop(0, tiles):
            right = [legs + (third + tile * RIGHT + k) * both for k in range(RIGHT)]
            total = sums.vectors(LANES) + (first + tile) * LEFT
            add_tile([*left, *right], both, total, scale.vectors(LANES)[0])


class Quadruplets:
    """Accumulates sum(weight Q_L) for every triple L and every s1 < s2 < s3."""

    def __init__(self, largest: int, shells: int) -> None:
        self.largest, self.shells = largest, shells
        _, self.rows, self.factors = _legs(largest, shells)
        self.jobs, self.places = _jobs(largest, shells)
        self.sums = np.zeros((self.jobs[-1, -2:].sum() * LEFT * RIGHT, LANES // RIGHT))
        self.legs, self.products = aligned(len(self.rows) * WIDTH), aligned(2 * LEFT * WIDTH)

    def add(self, weight: np.ndarray, harmonics: np.ndarray, scale: float) -> None:
        """The orthonormal real `harmonics` are on (shell, harmonic, centre), in float32."""
        values = harmonics.reshape(-1, len(weight))
        for start in range(0, len(weight), WIDTH):
            self._add(weight[start : start + WIDTH], values[:, start : start + WIDTH], scale)

    def _add(self, weight: np.ndarray, values: np.ndarray, scale: float) -> None:
        if spare := -len(weight) % LANES:
            weight, values = np.pad(weight, (0, spare)), np.pad(values, [(0, 0), (0, spare)])
        legs = self.legs[: len(self.rows) * len(weight)].reshape(-1, len(weight))
        values.take(self.rows, axis=0, out=legs, mode="clip")
        legs *= self.factors
        work = self.jobs, len(self.jobs), np.full(LANES, scale), self.products, self.sums
        _contract(legs, weight, len(weight) // LANES, *work)

    def drain(self) -> np.ndarray:
        """The sums on (triple, trio), both in lexicographic order; then start again from zero."""
        size, ells = self.largest + 1, np.transpose(triples(self.largest))
        trios = np.array(list(itertools.combinations(range(self.shells), 3)))
        found = np.zeros((ells.shape[1], len(trios)))
        sums = self.sums[:, 0] + self.sums[:, 1]
        self.sums.fill(0)
        for middle, near, far in _middles(self.shells) if sums.any() else ():
            dense = np.zeros((size, size, size, near.stop - near.start, far.stop - far.start))
            for (m1, m3), weights in _orders(self.largest).items():
                a, b, c = weights.shape
                block = sums[self.places[middle, m1, m3]].reshape(-1, a, b, dense.shape[4], c)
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
