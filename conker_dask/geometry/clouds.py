"""Kernels matched to cloud-in-cell painting. Lengths are in cells.

Painting with clouds represents a field in a basis of tent functions, and the best shell in that
basis is the true one's Galerkin projection. Per axis, a tent has the transform U = sinc^2(k / 2),
and the tents' overlaps have A = 1 - (2/3) sin^2(k / 2). A sum over pairs must weigh the shell by
U^2 / A^2. The centres take a short filter close to A^(-1/2), and the kernels take all the rest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.harmonics import Pattern, evaluate, odd_axes
from conker_dask.geometry.kernels import Profile, mirrors, whole_sum

SHARPENING = 0.45
CENTRE_TAPS = (-SHARPENING / 4, 1 + SHARPENING / 2, -SHARPENING / 4)
"""The centres' filter, 1 + SHARPENING sin^2(k / 2). Three taps leave empty space empty."""
MARGIN = 2
"""A cloud reaches one cell beyond its object's, and that filter one more."""
TAIL = 3
"""Beyond its shell a kernel rings, falling by a factor of about four per cell."""
SAMPLES = 56
"""A shell is sampled at about this many points along its radius, and at 2 to 8 a cell."""
_RIPPLE = np.array([2.0, -1.0])
"""Half of a second difference. It sees an object's own cloud, and little of the clustering."""
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)

Response = Callable[[np.ndarray], np.ndarray]


def tent_transform(k: np.ndarray) -> np.ndarray:
    return np.sinc(k / (2 * np.pi)) ** 2


def tent_overlaps(k: np.ndarray) -> np.ndarray:
    return 1 - 2 / 3 * np.sin(k / 2) ** 2


def centre_filter(k: np.ndarray) -> np.ndarray:
    return 1 + SHARPENING * np.sin(k / 2) ** 2


def _neighbour_filter(k: np.ndarray) -> np.ndarray:
    return tent_transform(k) ** 2 / (tent_overlaps(k) ** 2 * centre_filter(k))


def _own_cloud(k: np.ndarray) -> np.ndarray:
    return tent_overlaps(k) * centre_filter(k)


def _inverse_overlaps(k: np.ndarray) -> np.ndarray:
    return 1 / tent_overlaps(k)


@functools.lru_cache(maxsize=256)
def _matrix(response: Response, nodes: int, step: float, odd: bool) -> np.ndarray:
    """Filters the samples on a half axis, on to the nodes. Whole steps sample the nodes.

    Finer samples are averages over a step, and that blur is undone.
    """
    points = np.arange(nodes) if step == 1 else np.arange(step / 2, nodes, step)
    count = 4 * len(points) + 32
    k = (np.arange(count) + 0.5) * np.pi / (step * count)
    wave = np.sin if odd else np.cos
    shares = mirrors(nodes) if step == 1 else 2 / np.sinc(k[:, None] * step / (2 * np.pi))
    forward = wave(np.outer(k, points)) * shares / count
    return wave(np.outer(np.arange(nodes), k)) * response(k) @ forward


def along_axes(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis."""
    x, y, z = matrices
    return np.tensordot(x, y @ (values @ z.T), 1)


def _integrated(
    values: Callable[[slice], np.ndarray],
    points: np.ndarray,
    harmonic: Pattern | None,
    matrices: list[np.ndarray],
    aspect: tuple[float, ...],
) -> np.ndarray:
    """`along_axes` of the values times the harmonic, made a few planes at a time."""
    x, y, z = matrices
    step, planes = max(1, 2**17 // len(points) ** 2), []
    for start in range(0, len(points), step):
        slab = values(slice(start, start + step))
        if harmonic:
            i, j, k = inside = slab.nonzero()
            at = (points[n] * a for n, a in zip((i + start, j, k), aspect, strict=True))
            slab[inside] *= evaluate(harmonic, *at, blur=points[1] - points[0])
        planes.append(y @ (slab @ z.T))
    return np.tensordot(x, np.concatenate(planes), 1)


@dataclass(frozen=True)
class Cloud(Profile):
    """A radial profile, given by its running integral at some radii."""

    radii: tuple[float, ...]
    integral: tuple[float, ...]

    @property
    def reach(self) -> int:
        return math.floor(self.radii[-1] / min(self.aspect)) + TAIL

    def moments(self) -> np.ndarray:
        weight = np.abs(np.diff(self.integral)) / np.diff(self.radii)
        return np.array(
            [4 * np.pi / n * weight @ np.diff(np.power(self.radii, n)) for n in (3, 4, 5)]
        )

    def octant(self, limits: list[int], power: int, harmonic: Pattern | None) -> np.ndarray:
        if power > 1:
            return Overlap(self, self).octant(limits, power, harmonic)
        projected = _remembering(512 if self.reach < 24 else 32)  # up to 28 MB of small ones
        return projected(self, harmonic)[tuple(slice(limit + 1) for limit in limits)]


@functools.cache
def _remembering(count: int) -> Callable[[Cloud, Pattern | None], np.ndarray]:
    return functools.lru_cache(count)(_projected)


def _projected(cloud: Cloud, harmonic: Pattern | None) -> np.ndarray:
    nodes, odd = cloud.reach + 1, odd_axes(harmonic or (0, 0))
    step = 1 / min(max(SAMPLES // cloud.radii[-1], 2), 8)
    points = np.arange(step / 2, cloud.radii[-1] / min(cloud.aspect) + step, step)
    x, y, z = np.outer(cloud.aspect, points) ** 2

    def averaged(planes: slice) -> np.ndarray:
        r = np.sqrt(x[planes, None, None] + (y[:, None] + z))
        low, high = (np.interp(r + d, cloud.radii, cloud.integral) for d in (-step / 2, step / 2))
        return (high - low) / (np.minimum(r, step / 2) + step / 2)

    matrices = [_matrix(_neighbour_filter, nodes, step, sine)[:, : len(points)] for sine in odd]
    octant = _integrated(averaged, points, harmonic, matrices, cloud.aspect)
    if not harmonic and min(np.diff(cloud.integral)) >= 0:  # the sampling is off by about 1e-3
        octant *= cloud.moments()[0] / whole_sum(octant)
    if not any(odd):  # on average, no object is its own neighbour
        own = _matrix(_own_cloud, nodes, 1, False)[:1]
        excess = along_axes(octant, [own] * 3).item() / (own[0, :2] @ _RIPPLE) ** 3
        octant[:2, :2, :2] -= excess * np.einsum("i,j,k", *[_RIPPLE] * 3)
    return octant.astype(np.float32)


@dataclass(frozen=True)
class Overlap(Profile):
    """How much of one object is in both of two shells: it convolves the squares of the weights."""

    first: Cloud
    second: Cloud

    @property
    def reach(self) -> int:
        return self.first.reach

    def octant(self, limits: list[int], power: int, harmonic: Pattern | None) -> np.ndarray:
        """The product of the two kernels between the nodes, projected on to the tents."""
        nodes = self.reach + 1
        points = (np.arange(nodes - 1)[:, None] + _GAUSS).ravel()
        tents = np.maximum(1 - np.abs(points[:, None] - np.arange(nodes)), 0)
        kernels = [c.octant([self.reach] * 3, 1, None) for c in (self.first, self.second)]

        def product(planes: slice) -> np.ndarray:
            return np.multiply(*(along_axes(k, [tents[planes], tents, tents]) for k in kernels))

        matrices = []
        for sine in odd_axes(harmonic or (0, 0)):
            shares = np.where(np.arange(nodes), 0.5, 0.0 if sine else 1.0)[:, None]
            matrices.append(_matrix(_inverse_overlaps, nodes, 1, sine) @ (tents.T * shares))
        octant = _integrated(product, points, harmonic, matrices, self.first.aspect)
        return octant[tuple(slice(limit + 1) for limit in limits)].astype(np.float32)


def filtered(values: np.ndarray, taps: tuple[float, ...], step: int = 1) -> np.ndarray:
    """Apply three symmetric taps along each axis, which loses a cell at each face."""
    out = np.empty([len(range(0, n - 2, step)) for n in values.shape], values.dtype)
    depth = max(1, 2**16 // values[0].size)  # so many planes stay in cache
    for start in range(0, len(out), depth):
        part = values[step * start : step * (start + depth - 1) + 3]
        for axis in range(3):
            part = part.swapaxes(0, axis)
            sides = part[:-2:step] + part[2::step]
            sides *= taps[0]
            sides += taps[1] * part[1:-1:step]
            part = sides.swapaxes(0, axis)
        out[start : start + depth] = part
    return out
