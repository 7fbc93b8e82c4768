"""Every kernel against a sum over all pairs of objects."""

import itertools

import numpy as np
import pytest
from oracles import assert_close, points, sides

import conker_dask as ck

CELL, EDGES = 4.0, [5.0, 10.5, 15.0]
DATA, RANDOMS = points(1, 120, 50), points(2, 300, 50)


def separation(offset):
    return CELL * np.linalg.norm(offset, axis=-1)


def shell(offset, low, high):
    return (separation(offset) >= low) & (separation(offset) < high)


def intersected(offset, low, high):
    """The sphere about the central cell's centre has part of the cell inside, and part outside."""
    nearest = separation(np.clip(0, offset - 0.5, offset + 0.5))
    corners = [separation(offset + c) for c in itertools.product([-0.5, 0.5], repeat=3)]
    return (nearest < (low + high) / 2) & ((low + high) / 2 < np.max(corners, axis=0))


def gaussian(offset, low, high):
    sigmas = (separation(offset) - (low + high) / 2) / ((high - low) / 2)
    return np.where(abs(sigmas) <= 4, np.exp(-(sigmas**2) / 2), 0)


def ramp(s, low, high):
    """A user's profile, with both signs."""
    return (s - low + 1.3) * (s < high)


KERNELS = {
    "intersected": intersected,
    "ball": lambda offset, low, high: separation(offset) < high,
    "gaussian": gaussian,
    ramp: lambda offset, low, high: ramp(separation(offset), low, high),
}


def check(result, weigh, spread=((0, 0, 0),)):
    """Each object is a centre at each offset in `spread`, and sees every object in other cells."""
    for side, (cells, weights) in sides(DATA, RANDOMS, CELL).items():
        centres = (cells + np.array(spread)[:, None]).reshape(-1, 3)
        offset = cells - centres[:, None]
        rows = [
            (weigh(offset, *bin_) * offset.any(axis=2)) @ weights
            for bin_ in itertools.pairwise(EDGES)
        ]
        centre = np.tile(weights, len(spread))
        assert_close(result[f"{side}2"], np.dot(rows, centre))
        if f"{side}3" in result:
            assert_close(result[f"{side}3"], np.einsum("c,ic,jc", centre, rows, rows))


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernel(kernel, order):
    options = {"cell_size": CELL, "edges": EDGES, "kernel": kernel, "order": order}
    check(ck.run(DATA, randoms=RANDOMS, **options), KERNELS[kernel])


@pytest.mark.parametrize("order", [2, 3])
def test_a_ball_smooths_the_centres(order):
    spread = [d for d in itertools.product(range(-2, 3), repeat=3) if separation(d) < 6]
    options = {"cell_size": CELL, "edges": EDGES, "smooth": 6, "order": order}
    check(ck.run(DATA, randoms=RANDOMS, **options), shell, spread)
