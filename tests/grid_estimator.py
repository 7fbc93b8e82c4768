"""Landy-Szalay for mock surveys, in code that shares nothing with the package's estimator."""

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import fft

from conker_dask.mocks import input_correlation

REDSHIFTS = np.linspace(0, 1, 2001)
DISTANCES = FlatLambdaCDM(100, 0.307).comoving_distance(REDSHIFTS).value


def read(path):
    """Positions, and weights by the BOSS formula."""
    rows = np.asarray(fits.getdata(path))
    r = np.interp(rows["Z"], REDSHIFTS, DISTANCES)
    ra, dec = np.radians(rows["RA"]), np.radians(rows["DEC"])
    points = r * np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    weight = rows["WEIGHT_FKP"].astype(float)
    if "WEIGHT_CP" in rows.dtype.names:
        weight *= rows["WEIGHT_SYSTOT"] * (rows["WEIGHT_CP"] + rows["WEIGHT_NOZ"] - 1)
    return points.T, weight


def lag_lengths(shape, cell):
    lags = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape))
    return cell * np.sqrt(sum(lag**2 for lag in lags))


def autocorrelation(grid):
    return fft.irfftn(np.abs(fft.rfftn(grid)) ** 2, grid.shape)


class GridEstimator:
    """Landy-Szalay on a lattice anchored at the origin. Catalogs are as `read` gives them."""

    def __init__(self, randoms, cell=10, edges=range(20, 141, 10)):
        self.cell, self.randoms = cell, randoms
        cells = np.floor(self.randoms[0] / cell).astype(int)
        self.low = cells.min(axis=0) - 2
        sizes = np.ptp(cells, axis=0) + 5 + int(edges[-1] / cell)
        self.shape = tuple(fft.next_fast_len(int(n), real=True) for n in sizes)
        lengths = lag_lengths(self.shape, cell)
        self.near = np.nonzero((lengths >= edges[0]) & (lengths < edges[-1]))
        self.shell = np.digitize(lengths[self.near], edges) - 1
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
