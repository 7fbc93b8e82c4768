"""Exact pair and triplet counts at the objects' true positions, from sums around each centre."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.objects import Objects

CENTRES = 32  # handled together: they lie close, and so share one list of candidates
Arrays = dict[str, np.ndarray]


def exact_counts(data: Objects, randoms: Objects, *, width: float, shells: int) -> Arrays:
    """Numerators and denominators of the 2pcf, and of the 3pcf over distinct neighbours.

    Shell i holds i * width <= s < (i + 1) * width. The first also holds the centre itself.
    """
    position = np.hstack([data.position, randoms.position]).T / width
    weight = np.append(data.weight, randoms.weight)
    is_random = np.arange(len(weight)) >= len(data.weight)
    tree = KDTree(position, leafsize=CENTRES)
    sums = np.empty((2, len(weight), 2, shells))  # on (power, centre, catalog, shell)

    def count(centres: np.ndarray) -> None:
        middle = position[centres].mean(axis=0)
        reach = shells + np.linalg.norm(position[centres] - middle, axis=1).max()
        near = np.array(tree.query_ball_point(middle, reach))
        bins = int(reach + reach - shells) + 2
        slot = cdist(position[centres], position[near]).astype(np.intp)
        slot += bins * is_random[near]
        for power, values in enumerate((weight[near], weight[near] ** 2)):
            found = np.array([np.bincount(row, values, 2 * bins) for row in slot])
            sums[power, centres] = found.reshape(-1, 2, bins)[..., :shells]

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(count, _leaves(tree.tree)))
    (d, r), (dd, rr) = sums.swapaxes(1, 2)
    sides = {
        "numerator": (np.where(is_random, -weight, weight), d - r, dd + rr),
        "denominator": (weight * is_random, r, rr),
    }
    counts = {}
    for side, (own, first, squares) in sides.items():
        counts[f"{side}2"] = own @ first
        counts[f"{side}3"] = (own * first.T) @ first - np.diag(own @ squares)
    return counts


def _leaves(node: KDTree.node) -> list[np.ndarray]:
    if isinstance(node, KDTree.leafnode):
        return [node.idx]
    return _leaves(node.less) + _leaves(node.greater)
