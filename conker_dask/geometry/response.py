"""How a shell's kernel weighs pairs by their true separation, wherever they lie in their cells."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conker_dask.geometry.clouds import CENTRE_TAPS, Cloud, along_axes
from conker_dask.geometry.harmonics import evaluate, odd_axes
from conker_dask.geometry.kernels import Kernel, Profile

NODES_PER_CELL, SAMPLES_PER_CELL = 8, 3


def _blur(x: np.ndarray, clouds: bool) -> np.ndarray:
    """Along one axis: the weight of an offset between cells, for a pair that is `x` from it."""
    if not clouds:
        return np.maximum(1 - np.abs(x), 0)
    spline = [np.maximum(n - np.abs(x[..., None] + (-1, 0, 1)), 0) ** 3 for n in (2, 1)]
    return (spline[0] - 4 * spline[1]) @ CENTRE_TAPS / 6


def response(profile: Profile, ells: Sequence[int], nodes: int, los: str) -> np.ndarray:
    """The sum of P_l over pairs whose density is P_l' at one radial node, on (l, l', node).

    A "local" line of sight has every direction to the lattice, and any other lies along an axis.
    """
    if local := los == "local":
        los = "z"
    profile = replace(profile, aspect=tuple(np.roll(profile.aspect, 2 - "xyz".index(los))))
    offsets = np.arange(profile.reach + 1)
    within, widths = np.polynomial.legendre.leggauss(SAMPLES_PER_CELL)
    points = (np.arange(profile.reach + 3)[:, None] + (within + 1) / 2).ravel()
    widths = np.resize(widths, (len(points), 1))
    own, mirror = (
        widths * _blur(points[:, None] - sign * offsets, isinstance(profile, Cloud))
        for sign in (1, -1)
    )
    mirror[:, 0] = 0
    found = np.zeros((len(ells), len(ells), nodes))
    step = max(1, 2**18 // len(points) ** 2)
    for (row, ell), m in itertools.product(enumerate(ells), range(-max(ells), max(ells) + 1)):
        if abs(m) > ell * local:
            continue
        octant = Kernel(profile, 1, (ell, m) if ell else None).octant()
        x, y, z = (own - mirror if odd else own + mirror for odd in odd_axes((ell, m)))
        for start in range(0, len(points), step):
            weights = along_axes(octant, [x[start : start + step], y, z])
            inside = (np.abs(weights) > 1e-7).nonzero()
            places = start + inside[0], *inside[1:]
            at = [points[n] * ratio for n, ratio in zip(places, profile.aspect, strict=True)]
            share, node = np.modf(NODES_PER_CELL * np.sqrt(at[0] ** 2 + at[1] ** 2 + at[2] ** 2))
            node = np.minimum(node.astype(int), nodes - 2)
            for column in [row] if local else range(len(ells)):
                seen = weights[inside] * evaluate((ells[column], m), *at) / (2 * ell * local + 1)
                found[row, column] += np.bincount(node, seen * (1 - share), nodes)
                found[row, column] += np.bincount(node + 1, seen * share, nodes)
    return found
