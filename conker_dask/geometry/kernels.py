"""Kernels: weights on cell offsets. Each is even or odd along each axis, so an octant will do."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conker_dask.geometry import harmonics
from conker_dask.geometry.harmonics import Harmonic


class Profile:
    """The weights of a shell. Unless a subclass knows better, they are those of whole offsets."""

    @property
    def reach(self) -> int:
        """The largest offset along an axis that has any weight."""
        raise NotImplementedError

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The weights at whole offsets that are not negative; the arguments broadcast."""
        raise NotImplementedError

    def octant(self, limits: list[int], power: int, harmonic: Harmonic | None) -> np.ndarray:
        x, y, z = np.ogrid[tuple(slice(limit + 1) for limit in limits)]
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
        count, squares = mirrors(len(octant)), np.arange(len(octant)) ** 2
        for x, plane in enumerate(octant):
            y, z = np.nonzero(plane)
            weight = plane[y, z] * count[x] * count[y] * count[z]
            square = squares[x] + squares[y] + squares[z]
            mean = (square + 1 / 6) / np.sqrt(square)
            sums += weight.sum(), (weight * mean).sum(), (weight * (square + 0.5)).sum()
        return sums


@dataclass(frozen=True)
class Band(Profile):
    """1 where low <= |d|^2 < high. Both are whole numbers, so ties involve no round-off."""

    low: int
    high: int

    @property
    def reach(self) -> int:
        return math.isqrt(max(self.high - 1, 0))

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        square = x * x + y * y + z * z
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
        return math.isqrt(len(self.values) - 1)

    def weights(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.array([*self.values, 0.0]).take(x * x + y * y + z * z, mode="clip")


class Weighting(NamedTuple):
    """One convolution of every shell: of the weights to a power, and perhaps with a harmonic."""

    power: int = 1
    harmonic: Harmonic | None = None
    gap: int = 0  # for the self-pairs that clouds bring to two different shells

    @property
    def suffix(self) -> str:
        """What follows W or B in the name of its variable in the cube."""
        power, gap = f"_pow{self.power}" * (self.power > 1), f"_gap{self.gap}" * (self.gap > 0)
        return power + gap + "_lm" * bool(self.harmonic)


@dataclass(frozen=True)
class Kernel:
    """A profile raised to `power`, and perhaps multiplied by a spherical harmonic."""

    profile: Profile
    power: int = 1
    harmonic: Harmonic | None = None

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
