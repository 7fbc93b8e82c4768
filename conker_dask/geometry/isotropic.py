"""The isotropic functions of three directions (Cahn and Slepian, arXiv:2010.14418).

    P_L(u1, u2, u3) = (-1)^(l1 + l2 + l3) sum_m 3j(L; m1 m2 m3) Y_l1m1(u1) Y_l2m2(u2) Y_l3m3(u3)

P_L is real if l1 + l2 + l3 is even, and imaginary if it is odd. Here it is always the real number
Q_L = Re conj(P_L) + Im conj(P_L), which is orthonormal too. Harmonics are in the order of
`all_harmonics`, and real.
"""

from __future__ import annotations

import functools
import itertools
import math
from fractions import Fraction

import numpy as np

from conker_dask.geometry.harmonics import Harmonic, evaluate, harmonics_up_to

Triple = tuple[int, int, int]


def all_harmonics(largest: int) -> list[Harmonic]:
    return [(0, 0), *harmonics_up_to(largest)]


def of_degree(ell: int) -> slice:
    """Where the harmonics of one l lie among them."""
    return slice(ell**2, (ell + 1) ** 2)


def norms(largest: int) -> np.ndarray:
    """The factors that make them orthonormal."""
    return np.sqrt([(2 * ell + 1) / (4 * np.pi) for ell, _ in all_harmonics(largest)])


def triples(largest: int) -> list[Triple]:
    """Those that can form a triangle, in lexicographic order."""
    every = itertools.product(range(largest + 1), repeat=3)
    return [(a, b, c) for a, b, c in every if abs(a - b) <= c <= a + b]


@functools.cache
def three_j(l1: int, l2: int, l3: int, m1: int, m2: int) -> float:
    """Wigner's symbol with m3 = -m1 - m2, by Racah's sum in exact arithmetic."""
    m3, f = -m1 - m2, math.factorial
    sides = (l1 + l2 - l3, l1 - l2 + l3, l2 + l3 - l1)
    projections = (l1 + m1, l1 - m1, l2 + m2, l2 - m2, l3 + m3, l3 - m3)
    if min(*sides, *projections) < 0:
        return 0.0
    total = Fraction(0)
    for k in range(sides[0] + 1):
        terms = (k, sides[0] - k, l1 - m1 - k, l2 + m2 - k, l3 - l2 + m1 + k, l3 - l1 - m2 + k)
        if min(terms) >= 0:
            total += Fraction((-1) ** k, math.prod(map(f, terms)))
    square = Fraction(math.prod(map(f, sides + projections)), f(l1 + l2 + l3 + 1))
    return (-1) ** (l1 - l2 - m3) * math.sqrt(square) * float(total)


def to_complex(ell: int) -> np.ndarray:
    """The matrix from the real harmonics of one l to conj(Y_lm), each for m from -l to l."""
    matrix = np.zeros((2 * ell + 1,) * 2, complex)
    matrix[ell, ell] = 1
    for m in range(1, ell + 1):
        matrix[ell + m, [ell + m, ell - m]] = np.array([1, -1j]) * (-1) ** m / math.sqrt(2)
        matrix[ell - m, [ell + m, ell - m]] = np.array([1, 1j]) / math.sqrt(2)
    return matrix


@functools.cache
def coupling(triple: Triple) -> np.ndarray:
    """The tensor that makes Q_L of three orthonormal harmonics, on (m1, m2, m3)."""
    l1, l2, l3 = triple
    symbols = np.zeros([2 * ell + 1 for ell in triple])
    for m1, m2 in itertools.product(range(-l1, l1 + 1), range(-l2, l2 + 1)):
        if abs(m1 + m2) <= l3:
            symbols[l1 + m1, l2 + m2, l3 - m1 - m2] = three_j(*triple, m1, m2)
    tensor = np.einsum("ijk,ia,jb,kc->abc", symbols, *map(to_complex, triple), optimize=True)
    return (-1) ** sum(triple) * (tensor.real + tensor.imag)


def _harmonics_at(largest: int, cosine: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    sine = np.sqrt(1 - cosine**2)
    direction = sine * np.cos(azimuth), sine * np.sin(azimuth), cosine
    return np.transpose([evaluate(lm, *direction) for lm in all_harmonics(largest)]) * norms(
        largest
    )


def _gauss(largest: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(3 * largest // 2 + 1)


@functools.cache
def on_sphere(largest: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal harmonics on (node, harmonic), and weights that integrate any three exactly."""
    (cosines, weights), turns = _gauss(largest), 3 * largest + 1
    azimuths = np.tile(2 * np.pi * np.arange(turns) / turns, len(cosines))
    values = _harmonics_at(largest, cosines.repeat(turns), azimuths)
    return values, weights.repeat(turns) * 2 * np.pi / turns


@functools.cache
def on_three_spheres(largest: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for Q_L. No rotation changes it, so u1 is held at the pole and u2 on a meridian."""
    (cosines, across), (third, weights) = _gauss(largest), on_sphere(largest)
    (first,), second = (_harmonics_at(largest, c, 0 * c) for c in (np.ones(1), cosines))
    values = [
        second[:, of_degree(b)]
        @ np.tensordot(first[of_degree(a)], coupling((a, b, c)), 1)
        @ third[:, of_degree(c)].T
        for a, b, c in triples(largest)
    ]
    return np.reshape(values, (len(values), -1)).T, 8 * np.pi**2 * np.outer(across, weights).ravel()
