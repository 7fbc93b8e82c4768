"""The clustering that mocks are given.

The density is exp(G), with G Gaussian and constant within cells. The spectrum is that of G
itself, so it is positive by construction; `input_correlation` then follows from it.
"""

import itertools
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from conker_dask.errors import ConkerError

Floats = NDArray[np.float64]

CELL_SIZE = 6.7  # Mpc/h; no small multiple of it is a multiple of a usual analysis cell
BAO_SCALE = 105.0  # Mpc/h
SIGMA_8 = 0.61  # of matter at z = 0.57, the middle of CMASS
SMOOTHING = 4.5  # Mpc/h; keeps the variance of G, and so the lognormal's tail, moderate
STEP = 0.25  # Mpc/h, of the tabulated correlation
RADII = STEP * np.arange(2**15, dtype=np.float64)


def check_clustering(bias: float, omega_m: float) -> tuple[float, float]:
    """Refuse what the model cannot give: past bias 4 a few cells hold most galaxies."""
    for name, value, least, most in (("bias", bias, 0, 4), ("omega_m", omega_m, 0.05, 1)):
        if not isinstance(value, Real) or not least <= value <= most:
            raise ConkerError(f"{name} is {value!r}. Give a number from {least} to {most}.")
    return float(bias), float(omega_m)


def smooth_transfer(k: Floats, omega_m: float) -> Floats:
    """The no-wiggle transfer function of Eisenstein and Hu (1998), for k in h/Mpc."""
    h, baryon_fraction, cmb = 0.678, 0.157, 2.7255 / 2.7
    matter = omega_m * h**2
    horizon = (
        h * 44.5 * np.log(9.83 / matter) / np.sqrt(1 + 10 * (baryon_fraction * matter) ** 0.75)
    )
    alpha = (
        1
        - 0.328 * np.log(431 * matter) * baryon_fraction
        + 0.38 * np.log(22.3 * matter) * baryon_fraction**2
    )
    q = k * cmb**2 / (omega_m * h * (alpha + (1 - alpha) / (1 + (0.43 * k * horizon) ** 4)))
    log = np.log(2 * np.e + 1.8 * q)
    return log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)


def matter_power(k: Floats, omega_m: float) -> Floats:
    """The smooth spectrum times a damped acoustic wave, normalised to SIGMA_8 over `k`."""
    wave = 0.09 * np.sin(k * BAO_SCALE) * -np.expm1(-((k / 0.04) ** 2)) * np.exp(-((3 * k) ** 2))
    power = k**0.96 * smooth_transfer(k, omega_m) ** 2 * (1 + wave)
    ball = 3 * (np.sin(8 * k) - 8 * k * np.cos(8 * k)) / (8 * k) ** 3
    return power * SIGMA_8**2 / np.trapezoid(power * (k * ball) ** 2 / (2 * np.pi**2), k)


@lru_cache(maxsize=8)
def _matter_correlation(omega_m: float) -> Floats:
    """xi(r) = integral of k P(k) sin(kr) dk / (2 pi^2 r) at RADII, as one sine transform."""
    dk = np.pi / (STEP * RADII.size)
    k = dk * np.arange(1, RADII.size, dtype=np.float64)
    integrand = k * matter_power(k, omega_m) * np.exp(-((k * SMOOTHING) ** 2) / 2)
    sines = -np.fft.rfft(np.r_[0, integrand], 2 * RADII.size).imag[1:-1]
    return np.r_[integrand @ k, sines / RADII[1:]] * dk / (2 * np.pi**2)


def log_correlation(s: ArrayLike, *, bias: float, omega_m: float) -> Floats:
    """The correlation function of G between cell centres `s` Mpc/h apart."""
    return bias**2 * np.interp(np.asarray(s, float), RADII, _matter_correlation(omega_m))


def input_correlation(s: ArrayLike, *, bias: float = 2.0, omega_m: float = 0.307) -> Floats:
    """The two-point correlation function that `mock` gives its galaxies, in expectation.

    `s` is the true separation of a pair, in Mpc/h. To compare with a measurement, average over
    the separations in each shell (`s_mean`, `s_rms`), and subtract the mean over all the survey's
    pairs, the integral constraint. One mock scatters about that by several percent, with all its
    shells high or low together.
    """
    bias, omega_m = check_clustering(bias, omega_m)
    s = np.asarray(s, dtype=np.float64)
    if np.any(s < 0):
        raise ConkerError(f"s has negative values (smallest {np.nanmin(s):g}). Give separations.")
    return np.interp(s, *_between_points(bias, omega_m), right=0.0)


@lru_cache(maxsize=8)
def _between_points(bias: float, omega_m: float) -> tuple[Floats, Floats]:
    """Separations, and xi between points that far apart, each anywhere in its cell.

    Cells correlate by exp(xi_G) - 1. The second point falls in each of eight cells with the
    weights of linear interpolation; that is averaged over an octant of directions.
    """
    s = np.r_[np.arange(0, 20, STEP / 4), np.arange(20, 150, STEP), np.geomspace(150, 8000, 300)]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mu, phi = np.meshgrid((nodes + 1) / 2, (np.arange(12) + 0.5) * np.pi / 48)  # x and y are alike
    directions = np.array([np.sqrt(1 - mu**2) * np.cos(phi), np.sqrt(1 - mu**2) * np.sin(phi), mu])
    lag = np.multiply.outer(s / CELL_SIZE, directions)
    xi = np.zeros(len(s))
    for corner in itertools.product((0, 1), repeat=3):
        cell = np.floor(lag) + np.reshape(corner, (3, 1, 1))
        apart = CELL_SIZE * np.linalg.norm(cell, axis=1)
        between = np.expm1(log_correlation(apart, bias=bias, omega_m=omega_m))
        xi += (between * (1 - abs(lag - cell)).prod(axis=1)).mean(axis=1) @ weights / 2
    return s, xi
