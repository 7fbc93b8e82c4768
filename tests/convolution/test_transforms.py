"""One tile's convolution against a direct sum, however its planes are grouped into slabs."""

import itertools

import numpy as np
import pytest
from oracles import assert_close

from conker_dask.convolution import transforms
from conker_dask.geometry import harmonics
from conker_dask.geometry.kernels import Band, Kernel
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import Frame

# Between them, these are odd along every subset of the axes.
HARMONICS = [None, (1, -1), (1, 0), (1, 1), (2, -2), (2, -1), (2, 1), (3, -2)]


def direct(field, harmonic):
    total = np.zeros(field.shape)
    for offset in itertools.product(range(-2, 3), repeat=3):
        if 1 <= np.dot(offset, offset) < 7:
            weight = harmonics.evaluate(harmonic, *np.array(offset)[:, None]) if harmonic else 1
            total += weight * np.roll(field, np.negative(offset), axis=(0, 1, 2))
    return total


@pytest.mark.parametrize("harmonic", HARMONICS)
@pytest.mark.parametrize("depth", [1, 2, 3, 100])
@pytest.mark.parametrize("shape", [(27, 25, 9), (24, 24, 8)])
def test_slabs_of_any_depth_equal_a_direct_sum(monkeypatch, shape, depth, harmonic):
    monkeypatch.setattr(transforms, "_slab_depth", lambda planes: min(depth, len(planes)))
    rng = np.random.default_rng(depth)
    field = rng.standard_normal(shape).astype(np.float32)
    frame = Frame(shape, (range(2, 21), range(1, 23), range(3, 8)), (2, 2, 2))
    spectrum = transforms.forward(frame, [(0, 0, 0)], field, slots=1, clean=False)
    kernel, expected = Kernel(Band(1, 7), harmonic=harmonic), direct(field, harmonic)
    expected = expected[2:21, 1:23, 3:8]
    wanted = rng.random(expected.shape) < 0.03
    wanted[[0, 4, 6, 7, 8, 18]] = False

    assert_close(transforms.inverse(spectrum, kernel), expected)
    assert_close(transforms.inverse(spectrum, kernel, Cells.where(wanted)), expected[wanted])
    saved = []
    found = transforms.inverse(
        spectrum, kernel, Cells.where(wanted), save=lambda tile: saved.append(tile.copy())
    )
    assert_close(found, expected[wanted])
    assert_close(saved[0], expected)
