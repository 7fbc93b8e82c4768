"""Real spherical harmonics, normalised so that sum_m C_lm(a) C_lm(b) = P_l(a . b)."""

import functools
import math

import numpy as np

Harmonic = tuple[int, int]
"""(l, m). Negative m goes with sin(|m| phi), the others with cos(m phi)."""


def harmonics_up_to(largest: int) -> list[Harmonic]:
    """All but (0, 0), which is the plain shell."""
    return [(ell, m) for ell in range(1, largest + 1) for m in range(-ell, ell + 1)]


def odd_axes(harmonic: Harmonic) -> tuple[bool, bool, bool]:
    """Whether the harmonic changes sign with x, with y and with z."""
    ell, m = harmonic
    return (abs(m) + (m < 0)) % 2 == 1, m < 0, (ell + m) % 2 == 1


@functools.cache
def _polar(ell: int, order: int) -> list[float]:
    """P_l^m is sin(theta)^m times the m-th derivative of P_l. Its coefficients, highest first."""
    derivative = np.polynomial.Legendre.basis(ell).deriv(order)
    norm = math.sqrt(
        (2 if order else 1) * math.factorial(ell - order) / math.factorial(ell + order)
    )
    return [norm * float(c) for c in derivative.convert(kind=np.polynomial.Polynomial).coef[::-1]]


def evaluate(harmonic: Harmonic, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """C_lm in the direction of (x, y, z), which broadcast; zero at the origin."""
    ell, order = harmonic[0], abs(harmonic[1])
    square = x * x + y * y + z * z
    inverse = 1 / np.sqrt(square + (square == 0))
    highest, *others = _polar(ell, order)
    value, cosine = np.full_like(inverse, highest), z * inverse
    for coefficient in others:
        value *= cosine
        value += coefficient
    value[square == 0] = 0
    if order:
        azimuth = step = (x + 1j * y) * inverse  # it carries the sines of theta too
        for _ in range(order - 1):
            azimuth = azimuth * step
        value *= azimuth.imag if harmonic[1] < 0 else azimuth.real
    return value
