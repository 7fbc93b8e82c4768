"""Kernels: weights on cell offsets. Each is even or odd along each axis, so an octant will do."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from conker_dask.geometry import harmonics
from conker_dask.geometry.grid import CUBIC
from conker_dask.geometry.harmonics import Pattern, Wedge


@dataclass(frozen=True)
class Profile:
    """The weights of a shell. Unless a subclass knows better, they are those of whole offsets."""

    aspect: tuple[float, ...] = field(default=CUBIC, kw_only=True, repr=False)

    @property
    def reach(self) -> int:
        """The largest offset along an axis that has any weight."""
        raise NotImplementedError

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The weights at offsets that are not negative, in cell sizes; the arguments broadcast."""
        raise NotImplementedError

    def octant(self, limits: list[int], power: int, harmonic: Pattern | None) -> np.ndarray:
        x, y, z = np.ix_(*(np.arange(n + 1) * a for n, a in zip(limits, self.aspect, strict=True)))
        octant = np.empty([limit + 1 for limit in limits], np.float32)
        step = max(1, 2**17 // octant[0].size)
        for start in range(0, len(octant), step):
            some = x[start : start + step]
            weights = self.weights(some, y, z).astype(float) ** power
            if harmonic:
                weights *= harmonics.evaluate(harmonic, some, y, z)
            octant[start : start + step] = weights
        return octant

    def moments(self) -> np.ndarray:
        """The absolute weight, and the weighted sums of true separation and of its square.

        Two points anywhere in cells d apart are d + u apart, with u of variance 1/6 per axis.
        So <s^2> = d^2 + 1/2, and <s> = d + 1/(6 d) to within 0.001 cells.
        """
        octant, sums = np.abs(Kernel(self).octant()), np.zeros(3)
        count, squares = mirrors(len(octant)), np.outer(self.aspect, range(len(octant))) ** 2
        for x, plane in enumerate(octant):
            y, z = np.nonzero(plane)
            weight = plane[y, z] * count[x] * count[y] * count[z]
            square = squares[0, x] + squares[1, y] + squares[2, z]
            mean = (square + 1 / 6) / np.sqrt(square)
            sums += weight.sum(), (weight * mean).sum(), (weight * (square + 0.5)).sum()
        return sums


@dataclass(frozen=True)
class Band(Profile):
    """1 where low <= |d|^2 < high. Limits that are meant to be whole are, so ties are exact."""

    low: float
    high: float

    @property
    def reach(self) -> int:
        return math.isqrt(max(math.ceil(self.high / min(self.aspect) ** 2) - 1, 0))

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        square = (x * x + y * y + z * z) * (1 + 1e-12)  # a tie, where cells are not cubic
        return (square >= self.low) & (square < self.high)


@dataclass(frozen=True)
class Intersected(Profile):
    """1 on every cell that a sphere passes through, other than the central cell."""

    diameter_squared: float

    @property
    def reach(self) -> int:
        return math.floor((math.sqrt(self.diameter_squared) + 1) / 2)

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        nearest = np.asarray(sum(np.maximum(2 * d - 1, 0) ** 2 for d in (x, y, z)))
        farthest = sum((2 * d + 1) ** 2 for d in (x, y, z))
        return (
            (nearest > 0) & (nearest < self.diameter_squared) & (self.diameter_squared < farthest)
        )


@dataclass(frozen=True)
class Tabulated(Profile):
    """Any radial profile, as its values at |d|^2 = 0, 1, 2, ..."""

    values: tuple[float, ...]

    @property
    def reach(self) -> int:
        return math.isqrt(int((len(self.values) - 1) / min(self.aspect) ** 2))

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.interp(x * x + y * y + z * z, range(len(self.values)), self.values, right=0)


class Weighting(NamedTuple):
    """One convolution of every shell: of the weights to a power, and perhaps with a harmonic."""

    power: int = 1
    harmonic: Pattern | None = None
    gap: int = 0  # for the self-pairs that clouds bring to two different shells
    quantile: int | None = None  # of a density split, whose field takes the place of N

    @property
    def suffix(self) -> str:
        """What follows W or B in the name of its variable in the cube."""
        gap = f"_gap{self.gap}" * (self.gap > 0)
        pattern = "_mu" if isinstance(self.harmonic, Wedge) else "_lm" * bool(self.harmonic)
        return self.field_suffix + gap + pattern

    @property
    def field_suffix(self) -> str:
        """And what follows N or R in the name of the field that it convolves."""
        if self.quantile is not None:
            return f"_quantile{self.quantile}"
        return f"_pow{self.power}" * (self.power > 1)


@dataclass(frozen=True)
class Kernel:
    """A profile raised to `power`, and perhaps multiplied by a spherical harmonic."""

    profile: Profile
    power: int = 1
    harmonic: Pattern | None = None

    @property
    def odd_axes(self) -> tuple[bool, bool, bool]:
        return harmonics.odd_axes(self.harmonic or (0, 0))

    def octant(self, reach: tuple[int, ...] | None = None) -> np.ndarray:
        """The weights at offsets from zero up to `reach`, or up to the profile's own."""
        limits = [min(self.profile.reach, most) for most in reach or [self.profile.reach] * 3]
        return self.profile.octant(limits, self.power, self.harmonic)

    def total(self, reach: tuple[int, ...]) -> float:
        """The sum over all offsets up to `reach`."""
        return 0.0 if any(self.odd_axes) else whole_sum(self.octant(reach))


def mirrors(size: int) -> np.ndarray:
    """How many offsets along an axis each entry of an octant stands for."""
    return np.where(np.arange(size) == 0, 1.0, 2.0)


def whole_sum(octant: np.ndarray) -> float:
    """The sum over all eight octants of a kernel that is even along each axis."""
    nx, ny, nz = octant.shape
    return float(np.einsum("ijk,k->ij", octant, mirrors(nz)) @ mirrors(ny) @ mirrors(nx))
