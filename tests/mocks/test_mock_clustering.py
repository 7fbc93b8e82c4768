"""Mocks against estimators that share no code with the package."""

from functools import partial

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import fft, integrate, spatial, special

from conker_dask.mocks import input_correlation, mock, survey
from conker_dask.mocks.lognormal import GaussianFields, LognormalPoints
from conker_dask.mocks.spectrum import CELL_SIZE, SMOOTHING, log_correlation, matter_power

EDGES = np.arange(20, 141, 10)
PATCH = {"ra": (-15, 15), "dec": (10, 40), "redshift": (0.43, 0.7)}


def read(path):
    """Positions, and weights by the BOSS formula."""
    rows = fits.getdata(path)
    z = np.linspace(0, 1, 2001)
    r = np.interp(rows["Z"], z, FlatLambdaCDM(100, 0.307).comoving_distance(z).value)
    ra, dec = np.radians(rows["RA"]), np.radians(rows["DEC"])
    points = r * np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    weight = rows["WEIGHT_FKP"].astype(float)
    if "WEIGHT_CP" in rows.names:
        weight *= rows["WEIGHT_SYSTOT"] * (rows["WEIGHT_CP"] + rows["WEIGHT_NOZ"] - 1)
    return points.T, weight


def lag_lengths(shape, cell):
    lags = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape))
    return cell * np.sqrt(sum(lag**2 for lag in lags))


def autocorrelation(grid):
    return fft.irfftn(np.abs(fft.rfftn(grid)) ** 2, grid.shape)


class GridEstimator:
    """Landy-Szalay on a lattice anchored at the origin."""

    def __init__(self, randoms, cell):
        self.cell, self.randoms = cell, read(randoms)
        cells = np.floor(self.randoms[0] / cell).astype(int)
        self.low = cells.min(axis=0) - 2
        sizes = np.ptp(cells, axis=0) + 5 + int(EDGES[-1] / cell)
        self.shape = tuple(fft.next_fast_len(int(n), real=True) for n in sizes)
        lengths = lag_lengths(self.shape, cell)
        self.near = np.nonzero((lengths >= EDGES[0]) & (lengths < EDGES[-1]))
        self.shell = np.digitize(lengths[self.near], EDGES) - 1
        self.expected = self.paint(*self.randoms)
        self.pairs = autocorrelation(self.expected)[self.near]

    def paint(self, points, weight):
        cells = np.floor(points / self.cell).astype(int) - self.low
        index = np.ravel_multi_index(cells.T, self.shape)
        grid = np.bincount(index, weight / weight.mean(), np.prod(self.shape)) / weight.size
        return grid.reshape(self.shape).astype(np.float32)

    def per_pair(self, values):
        return np.bincount(self.shell, values) / np.bincount(self.shell, self.pairs)

    def measure(self, points, weight):
        contrast = self.paint(points, weight) - self.expected
        return self.per_pair(autocorrelation(contrast)[self.near])

    def predict(self):
        """The input over the true separations of points in two cells, less its survey mean."""
        rng = np.random.default_rng(0)
        lags = np.array([np.minimum(i, n - i) for i, n in zip(self.near, self.shape, strict=True)])
        scatter = rng.triangular(-1, 0, 1, (200, *lags.shape))
        xi = input_correlation(self.cell * np.linalg.norm(lags + scatter, axis=1)).mean(axis=0)
        points, weight = self.randoms
        apart = np.linalg.norm(np.diff(points, axis=0), axis=1)
        constraint = np.average(input_correlation(apart), weights=weight[1:] * weight[:-1])
        return self.per_pair(xi * self.pairs) - constraint


def mean_and_error(samples):
    return np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def test_survey_gives_back_its_input_and_bao_peak(tmp_path):
    files = mock(tmp_path, galaxies=80_000, randoms=2_000_000, count=40, **PATCH)
    estimator = GridEstimator(files.randoms, cell=10)
    xi = np.array([estimator.measure(*read(path)) for path in files.galaxies])
    mean, error = mean_and_error(xi)
    assert np.all(np.abs(mean - estimator.predict()) < 3.5 * error)
    assert error[0] < 0.015 * mean[0]
    rise, rise_error = mean_and_error(xi[:, 8] - xi[:, 6])  # 100-110 over 80-90
    assert rise > 4 * rise_error
    assert 6 + np.argmax(mean[6:]) == 8


def test_unclustered_gives_zero_only_with_its_weights(tmp_path):
    files = mock(tmp_path, galaxies=150_000, randoms=3_000_000, count=12, bias=0, **PATCH)
    estimator = GridEstimator(files.randoms, cell=10)
    mean, error = mean_and_error([estimator.measure(*read(path)) for path in files.galaxies])
    assert np.all(np.abs(mean) < 4 * error)
    assert error.max() < 4e-4
    path = files.galaxies[0]
    assert estimator.measure(read(path)[0], fits.getdata(path)["WEIGHT_FKP"])[:4].mean() > 3e-3


def test_a_repeating_field_keeps_the_input(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MOST_CELLS", 80**3)
    with pytest.warns(UserWarning, match="repeats every 536 Mpc/h"):
        files = mock(tmp_path, galaxies=50_000, randoms=1_000_000, count=20, **PATCH)
    estimator = GridEstimator(files.randoms, cell=10)
    mean, error = mean_and_error([estimator.measure(*read(path)) for path in files.galaxies])
    assert np.all(np.abs(mean - estimator.predict()) < 4 * error)


def lognormal_box(side, count, seed, bias):
    rng, size = np.random.default_rng(seed), round(side / CELL_SIZE)
    correlation = partial(log_correlation, bias=bias, omega_m=0.307)
    field = GaussianFields((size,) * 3, side / size, correlation).draw(rng)
    points = LognormalPoints(field, [np.linspace(0, side, size + 1)] * 3).draw(count, rng)
    return points.T % side


def test_box_pair_counts_give_the_input():
    side, count, edges = 500.0, 20_000, np.array([2, 6, 10, 15, 20, 30, 40.0])
    xi = []
    for seed in range(24):
        tree = spatial.cKDTree(lognormal_box(side, count, seed, bias=1.5), boxsize=side)
        uniform = count * (count - 1) * 4 / 3 * np.pi * np.diff(edges**3) / side**3
        xi.append(np.diff(tree.count_neighbors(tree, edges)) / uniform - 1)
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
