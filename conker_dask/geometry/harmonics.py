"""Real spherical harmonics, normalised so that sum_m C_lm(a) C_lm(b) = P_l(a . b)."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

Harmonic = tuple[int, int]
"""(l, m). Negative m goes with sin(|m| phi), the others with cos(m phi)."""


class Wedge(NamedTuple):
    """Stands in for a harmonic: 1 in one of `parts` equal bins of |mu| about an axis, else 0."""

    part: int
    parts: int
    axis: int

    def covers(self, *offset: np.ndarray, blur: float = 0) -> np.ndarray:
        """Whole offsets meet no round-off. With `blur`, the edges are ramps of that length."""
        square, along = sum(d * d for d in offset), (self.parts * offset[self.axis]) ** 2

        def beyond(edge: int) -> Any:
            if edge in (0, self.parts):
                return float(not edge)
            if not blur:
                return 1.0 * (along >= edge**2 * square)
            across = np.sqrt(np.maximum(square - offset[self.axis] ** 2, 0))
            mu = edge / self.parts
            distance = np.abs(offset[self.axis]) * math.sqrt(1 - mu**2) - across * mu
            return np.clip(distance / blur + 0.5, 0, 1)

        return np.broadcast_to(beyond(self.part) - beyond(self.part + 1), np.shape(square))


Pattern = Harmonic | Wedge
"""How a kernel varies with direction."""


def harmonics_up_to(largest: int) -> list[Harmonic]:
    """All but (0, 0), which is the plain shell."""
    return [(ell, m) for ell in range(1, largest + 1) for m in range(-ell, ell + 1)]


def odd_axes(harmonic: Pattern) -> tuple[bool, bool, bool]:
    """Whether the harmonic changes sign with x, with y and with z."""
    ell, m = (0, 0) if isinstance(harmonic, Wedge) else harmonic
    return (abs(m) + (m < 0)) % 2 == 1, m < 0, (ell + m) % 2 == 1


@functools.cache
def _polar(ell: int, order: int) -> list[float]:
    """P_l^m is sin(theta)^m times the m-th derivative of P_l. Its coefficients, highest first."""
    derivative = np.polynomial.Legendre.basis(ell).deriv(order)
    norm = math.sqrt(
        (2 if order else 1) * math.factorial(ell - order) / math.factorial(ell + order)
    )
    return [norm * float(c) for c in derivative.convert(kind=np.polynomial.Polynomial).coef[::-1]]


def evaluate(
    harmonic: Pattern, x: np.ndarray, y: np.ndarray, z: np.ndarray, *, blur: float = 0
) -> np.ndarray:
    """C_lm in the direction of (x, y, z), which broadcast; zero at the origin."""
    if isinstance(harmonic, Wedge):
        return harmonic.covers(x, y, z, blur=blur)
    ell, order = harmonic[0], abs(harmonic[1])
    across = np.asarray(1.0 * x * x + y * y)  # whatever does not depend on z is small, on a grid
    inverse = across + z * z
    origin = None if across.all() else inverse == 0
    if origin is not None:
        inverse[origin] = 1
    np.reciprocal(np.sqrt(inverse, out=inverse), out=inverse)
    highest, *others = _polar(ell, order)[::2]
    cosine, rho = z * inverse, np.sqrt(across)
    azimuth = ((x + 1j * y) / (rho + (rho == 0))) ** order
    turn = azimuth.imag if harmonic[1] < 0 else azimuth.real
    value = cosine * turn if (ell - order) % 2 else np.broadcast_to(turn, cosine.shape).copy()
    series: Any = highest
    for coefficient in others:
        series *= cosine
        series *= cosine
        series += coefficient
    value *= series
    inverse *= rho  # the sine
    for _ in range(order):
        value *= inverse
    if origin is not None:
        value[origin] = 0
    return value
