"""The compiled sums of products, against NumPy's."""

import itertools

import numpy as np
import pytest

from conker_dask.summation.dots import Dots
from conker_dask.summation.products import full_order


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
