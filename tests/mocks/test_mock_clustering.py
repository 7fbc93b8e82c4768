"""Mocks against estimators that share no code with the package."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from grid_estimator import GridEstimator, autocorrelation, lag_lengths, mean_and_error, read
from scipy import integrate, spatial, special, stats

from conker_dask.mocks import input_correlation, mock, survey
from conker_dask.mocks.footprint import Selection
from conker_dask.mocks.lognormal import GaussianFields, LognormalPoints
from conker_dask.mocks.spectrum import (
    CELL_SIZE,
    SMOOTHING,
    log_correlation,
    matter_power,
    smooth_transfer,
)

PATCH = {"ra": (-15, 15), "dec": (10, 40), "redshift": (0.43, 0.7)}


@pytest.mark.parametrize(("bias", "omega_m"), [(2, 0.307), (3.5, 0.2)])
def test_the_field_has_the_input_correlation_exactly(bias, omega_m):
    """White noise is replaced by one spike, whose response correlates as the mean of all draws."""
    shape = survey.field_shape(np.zeros(3))
    spike = np.zeros(shape, np.float32)
    spike[0, 0, 0] = 1
    fields = GaussianFields(shape, CELL_SIZE, partial(log_correlation, bias=bias, omega_m=omega_m))
    response = fields.draw(SimpleNamespace(standard_normal=lambda *_, **__: spike))
    between_cells = np.expm1(autocorrelation(response.astype(float)))
    *first, u, v = stats.qmc.Sobol(5, seed=0).random(2**17).T
    across = 2 * np.sqrt(u * (1 - u))
    direction = np.array(
        [across * np.cos(2 * np.pi * v), across * np.sin(2 * np.pi * v), 2 * u - 1]
    )
    s = [0, 2, 5, 8, 15, 20, 25, 30, 40, 50, 105]
    cells = (np.floor(first + direction * length / CELL_SIZE).astype(int) for length in s)
    expected = [between_cells[*second].mean() for second in cells]
    np.testing.assert_allclose(
        input_correlation(s, bias=bias, omega_m=omega_m), expected, rtol=3e-3
    )


def test_galaxies_trace_a_known_wave_at_its_full_amplitude(tmp_path, monkeypatch):
    """From the field to the file, with no cosmic variance: 1% in amplitude is 2% in xi."""
    sky, k = {"ra": (-8, 8), "dec": (10, 26), "redshift": (0.45, 0.6)}, 2 * np.pi / (9 * CELL_SIZE)

    def wave(fields, rng):
        density = 1 + 0.9 * np.cos(k * CELL_SIZE * np.arange(fields.shape[1]))
        return np.broadcast_to(np.log(density)[:, None], fields.shape)

    monkeypatch.setattr(GaussianFields, "draw", wave)
    points, weight = read(mock(tmp_path, galaxies=300_000, randoms=0, **sky).galaxies)
    axes, *_ = Selection(**sky, omega_m=0.307).bounding_box()
    amplitude = 2 * abs(np.average(np.exp(1j * k * points @ axes[1]), weights=weight))
    assert amplitude == pytest.approx(0.9 * np.sinc(1 / 9), rel=0.01)


@pytest.mark.parametrize(
    ("omega_m", "expected"),
    [
        (0.307, [0.99194921, 0.784355633, 0.276852216, 0.132456919, 4.61406908e-3, 8.79765596e-5]),
        (0.2, [0.983247966, 0.677815062, 0.183906385, 7.98756312e-2, 2.35729012e-3, 4.24419152e-5]),
    ],
)
def test_the_transfer_function_is_eisenstein_and_hus(omega_m, expected):
    """From colossus 1.4.0: modelEisenstein98ZeroBaryon(k, 0.678, Om, 0.157 Om, 2.7255)."""
    k = np.array([1e-3, 0.01, 0.05, 0.1, 1, 10])
    np.testing.assert_allclose(smooth_transfer(k, omega_m), expected, rtol=1e-8)


@pytest.mark.slow
def test_unclustered_gives_zero_only_with_its_weights(tmp_path):
    small = {"ra": (-10, 10), "dec": (10, 30), "redshift": (0.5, 0.6)}
    files = mock(tmp_path, galaxies=70_000, randoms=1_400_000, count=12, bias=0, **small)
    estimator = GridEstimator(read(files.randoms))
    mean, error = mean_and_error([estimator.measure(*read(path)) for path in files.galaxies])
    assert np.all(np.abs(mean) < 4 * error)
    assert error.max() < 4e-4
    path = files.galaxies[0]
    assert estimator.measure(read(path)[0], fits.getdata(path)["WEIGHT_FKP"])[:4].mean() > 3e-3


@pytest.mark.slow
def test_a_repeating_field_keeps_the_input(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MOST_CELLS", 80**3)
    with pytest.warns(UserWarning, match="repeats every 536 Mpc/h"):
        files = mock(tmp_path, galaxies=50_000, randoms=1_000_000, count=20, **PATCH)
    estimator = GridEstimator(read(files.randoms), cell=20)
    mean, error = mean_and_error([estimator.measure(*read(path)) for path in files.galaxies])
    assert np.all(np.abs(mean - estimator.predict()) < 4 * error)


def lognormal_box(side, count, seed, bias):
    rng, size = np.random.default_rng(seed), round(side / CELL_SIZE)
    correlation = partial(log_correlation, bias=bias, omega_m=0.307)
    field = GaussianFields((size,) * 3, side / size, correlation).draw(rng)
    points = LognormalPoints(field, [np.linspace(0, side, size + 1)] * 3).draw(count, rng)
    return points.T % side


@pytest.mark.slow
def test_box_pair_counts_give_the_input():
    side, count, edges = 500.0, 20_000, np.array([2, 6, 10, 15, 20, 30, 40.0])
    xi = []
    for seed in range(24):
        points = lognormal_box(side, count, seed, bias=1.5)
        i, j = spatial.cKDTree(points, boxsize=side).query_pairs(edges[-1], output_type="ndarray").T
        apart = points.take(i, axis=0) - points.take(j, axis=0)
        apart -= side * np.rint(apart / side)
        uniform = count * (count - 1) * 2 / 3 * np.pi * np.diff(edges**3) / side**3
        xi.append(np.histogram(np.einsum("ij,ij->i", apart, apart), edges**2)[0] / uniform - 1)
    s = np.linspace(edges[:-1], edges[1:], 400)
    expected = np.average(input_correlation(s, bias=1.5), weights=s**2, axis=0)
    mean, error = mean_and_error(xi)
    assert np.all(np.abs(mean - expected) < 3.5 * error)
    assert np.all(error < 0.05 * expected)


@pytest.mark.parametrize("shape", [(32, 32, 32), (27, 40, 33)])
def test_gaussian_field_has_the_given_correlation(shape):
    def correlation(s):
        return 2 * np.exp(-s / 3)

    rng = np.random.default_rng(1)
    fields = [GaussianFields(shape, 2.0, correlation).draw(rng) for _ in range(60)]
    assert (fields[0].shape, fields[0].dtype) == (shape, np.float32)
    measured = np.mean([autocorrelation(field) / field.size for field in fields], axis=0)
    np.testing.assert_allclose(measured, correlation(lag_lengths(shape, 2.0)), atol=0.03)


def test_tabulated_correlation_equals_direct_integration():
    k = np.linspace(1e-5, 12, 400_001)
    s = np.array([0, 5, 20, 60, 105, 150])
    power = matter_power(k, 0.25) * np.exp(-((k * SMOOTHING) ** 2) / 2)
    direct = integrate.simpson(k**2 * power * special.spherical_jn(0, np.outer(s, k)), x=k)
    tabulated = log_correlation(s, bias=1, omega_m=0.25)
    np.testing.assert_allclose(tabulated, direct / (2 * np.pi**2), rtol=1e-4)


def test_input_has_a_bao_peak_and_vanishes_without_bias():
    s = np.arange(85, 140, 0.5)
    assert s[np.argmax(s**2 * input_correlation(s))] == pytest.approx(105, abs=1)
    assert input_correlation(105) > 2 * input_correlation(85) > 0
    assert not input_correlation(s, bias=0).any()
