"""The products W0 W_i W_j ... whose sums over cells are an order's, for every unique combination.

A sorted combination splits in the middle, and W0 joins its left half. With the left halves ordered
by last index and the right ones by first, the pairings that are sorted lie close together.
"""

from __future__ import annotations

import functools

import numpy as np

from conker_dask.summation.combinations import combinations, rank_by_first, rank_by_last
from conker_dask.summation.dots import Factors, Terms


def products_of(shells: int, size: int, weights: int = 1) -> list[Factors]:
    """Each of the `combinations`, where so many weights come before the shells."""
    return list(map(tuple, (combinations(shells, size) + weights).tolist()))


@functools.lru_cache(maxsize=16)
def full_order(shells: int, order: int, weight: int = 0, weights: int = 1) -> Terms:
    """The terms in the order of `combinations`, with that one of the weights."""
    size, entries = (order - 1) // 2, combinations(shells, order - 1)
    left = [(weight, *half) for half in products_of(shells, size, weights)]
    pairs = rank_by_last(entries[:, :size], shells), rank_by_first(entries[:, size:], shells)
    by_last = sorted(left, key=lambda half: half[::-1])
    return Terms(by_last, products_of(shells, order - 1 - size, weights), pairs)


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
