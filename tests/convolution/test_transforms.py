"""One tile's convolution and lags against direct sums, in frames of any shape."""

import functools
import itertools

import numpy as np
import pytest
from oracles import assert_close

from conker_dask.convolution import lags, lines, transforms
from conker_dask.geometry import harmonics
from conker_dask.geometry.kernels import Band, Kernel
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import Frame, frame_of
from conker_dask.runtime.assembly import LANES
from conker_dask.runtime.jit import compiled

transform = compiled(lines.transform)

# Between them, these are odd along every subset of the axes.
HARMONICS = [None, (1, -1), (1, 0), (1, 1), (2, -2), (2, -1), (2, 1), (3, -2)]


def direct(field, harmonic):
    total = np.zeros(field.shape)
    for offset in itertools.product(range(-2, 3), repeat=3):
        if 1 <= np.dot(offset, offset) < 7:
            weight = harmonics.evaluate(harmonic, *np.array(offset)[:, None]) if harmonic else 1
            total += weight * np.roll(field, np.negative(offset), axis=(0, 1, 2))
    return total


def random_tile(seed):
    """Lengths of every kind: odd, even, prime, and on either side of a vector's width."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([5, 6, 8, 9, 14, 15, 16, 17, 22, 27, 32, 33, 48], 3).tolist())
    tile = tuple(range(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for n in shape)
    tile = tile if seed % 3 else tuple(map(range, shape))
    field = rng.standard_normal(shape).astype(np.float32)
    field[1], field[2, :3], field[3, :, -3:] = 0, 0, 0
    spectrum = transforms.forward(
        Frame(shape, tile, (2, 2, 2)), [(0, 0, 0)], field, slots=1, clean=False
    )
    return rng, field, np.ix_(*tile), spectrum


@pytest.mark.parametrize("harmonic", HARMONICS)
def test_a_convolution_equals_a_direct_sum(harmonic):
    for seed in range(30):
        rng, field, tile, spectrum = random_tile(seed)
        kernel, expected = Kernel(Band(1, 7), harmonic=harmonic), direct(field, harmonic)[tile]
        wanted = rng.random(expected.shape) < rng.choice([0.02, 0.5])
        wanted[1::3], wanted[0, -1, -1] = False, True
        cells, saved = Cells.where(wanted), np.empty(expected.shape)

        assert_close(transforms.inverse(spectrum, kernel), expected)
        assert_close(transforms.inverse(spectrum, kernel, cells), expected[wanted])
        found = transforms.inverse(spectrum, kernel, cells, functools.partial(np.copyto, saved))
        assert_close(found, expected[wanted])
        assert_close(saved, expected)


@pytest.mark.parametrize("harmonic", [None, (2, -2), (2, -1), (2, 1), (4, 0)])
def test_a_map_of_lags_equals_a_direct_sum(harmonic):
    for seed in range(20):
        rng, field, tile, spectrum = random_tile(seed)
        kernel, shell = Kernel(Band(1, 7), harmonic=harmonic), direct(field, harmonic)[tile]
        centres = (shell * (rng.random(shell.shape) < 0.7)).astype(np.float32)
        axes = [np.arange(n) - 2.0 for n in shell.shape]
        sight = harmonics.evaluate(harmonic, *np.ix_(*axes)) if harmonic else 1
        found = lags.lag_map(spectrum, lags.Weights.of(centres, axes), harmonic, kernel.odd_axes)
        assert lags.pair_sums(found, [kernel]) == pytest.approx(
            [np.sum(centres * sight * shell)], abs=1e-6 * np.sum(shell**2)
        )


@pytest.mark.parametrize("length", [*range(1, 26), 46, 77, 225, 256, 480, 1323])
def test_lines_of_any_length_have_numpys_transform(length):
    values = np.random.default_rng(length).standard_normal((length, 2, LANES), np.float32)
    expected = np.fft.fft(values[:, 0] + 1j * values[:, 1].astype(float), axis=0)
    transform(values, lines.plan_of(length))
    found = values[lines.places(length, np.arange(length))]
    assert np.abs(found[:, 0] + 1j * found[:, 1] - expected).max() < 3e-7 * np.abs(expected).max()


@pytest.mark.parametrize("n", [29, 31, 58, 60])
@pytest.mark.parametrize("side", [range(29), range(3, 28), range(20, 29), range(2)])
def test_a_periodic_axis_wraps_whatever_its_prime_factors(n, side):
    field = np.random.default_rng(n).standard_normal((n, n, n)).astype(np.float32)
    frame, parts = frame_of((side,) * 3, field.shape, 2, periodic=True)
    pieces = [field[np.ix_(*box)] for box, _ in parts]
    spectrum = transforms.forward(frame, [at for _, at in parts], *pieces, slots=1, clean=False)
    expected = direct(field, None)[np.ix_(side, side, side)]
    assert_close(transforms.inverse(spectrum, Kernel(Band(1, 7))), expected)
