"""The compiled sums of products, against NumPy's."""

import itertools
import tracemalloc

import numpy as np
import pytest

from conker_dask.runtime.memory import SUM_BYTES
from conker_dask.summation.centre_cells import find_centres, sum_share
from conker_dask.summation.dots import Dots
from conker_dask.summation.products import full_order
from conker_dask.summation.statistics.interface import Request
from conker_dask.summation.statistics.orders import PlainShells


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-14), (True, 3e-7)])
@pytest.mark.parametrize("shells", [1, 2, 5, 9])
def test_blocks_of_any_width_give_every_combination(shells, single, tolerance, dtype):
    rng, orders = np.random.default_rng(shells), range(2, 7)
    weight, rows = rng.normal(size=(1, 1500)), rng.normal(size=(shells, 1500)).astype(dtype)
    scales = 2.0 ** rng.integers(-3, 3, 1 + shells)
    dots = Dots([full_order(shells, order) for order in orders], scales, single)
    for start, stop in itertools.pairwise([0, 1, 8, 16, 277, 1500]):
        dots.add(weight[:, start:stop].copy(), rows[:, start:stop].copy())

    scaled = np.vstack([weight, rows]) * scales[:, None]
    for order, found in zip(orders, dots.drain(), strict=True):
        combinations = itertools.combinations_with_replacement(range(1, shells + 1), order - 1)
        products = np.array([scaled[[0, *each]].prod(axis=0) for each in combinations])
        assert (abs(found - products.sum(axis=1)) < tolerance * abs(products).sum(axis=1)).all()
    assert not np.concatenate(dots.drain()).any()


def test_a_task_with_many_powers_stays_within_its_share_of_memory():
    sweep = PlainShells(Request(order=2, diagonal=20, distinct=True))
    tile = np.random.default_rng(0).random((20, 30, 30), np.float32)
    centres = find_centres([np.arange(n) for n in tile.shape], None, tile)
    tracemalloc.start()
    sum_share(sweep, "numerator", centres, 0, 1, *[tile.ravel()] * (40 * len(sweep.weightings)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < SUM_BYTES
