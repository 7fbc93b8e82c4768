"""What is kept of a catalog for the tests: a little from each partition, put together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from conker_dask.geometry.coordinates import Columns, cartesian
from conker_dask.geometry.cosmology import Distances

DRAWN_ROWS = 100_000
SAMPLE_ROWS = 30_000  # of those are enough for most tests, and for pictures
PICKED_ROWS = 16_000
LEAST_ROWS = 500
"""Fewer rows say too little about how a catalog is spread."""
POSITIONS = ("x", "y", "z", "ra", "dec", "redshift", "distance")

Flag = Callable[[str], str]
"""The flag of a setting for this tracer: "randoms_weight" may be --cross-randoms-weight."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Samples are on (x, y, z, weight) and row."""

    label: str
    rows: int  # 0 for smooth randoms
    weight: str
    drawn: np.ndarray  # rows, at random
    picked: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))  # with all their repeats
    equal: Sequence[Sequence[str]] = ()  # the pairs of coordinates that hold the same values
    speed: float = 0.0  # the root mean square of the velocities

    @cached_property
    def sample(self) -> np.ndarray:
        return _thinned(self.drawn, SAMPLE_ROWS)

    @property
    def directions(self) -> np.ndarray:
        """The sample's vectors on (row, 3). At the origin, any direction will do."""
        vectors = self.sample[:3].T
        return np.where(vectors.any(axis=1, keepdims=True), vectors, 1.0)


@dataclass(frozen=True)
class Sampler:
    """Takes its part of the evidence from each partition."""

    drawn: float  # rows for the sample, per row that is read
    picked: float  # the share of the rows in which repeats are sought
    distances: Distances | None

    def __call__(self, columns: Columns, number: int, read: int) -> dict[str, Any]:
        """`columns` is what is left of the `read` rows of partition `number`."""
        used, positions = len(columns["weight"]), [name for name in POSITIONS if name in columns]
        drawn = _drawn(used, math.ceil(self.drawn * read), number)
        picked = _picked(columns[positions[0]], self.picked)
        rows = np.concatenate([drawn, picked])
        some = {name: values.take(rows) for name, values in columns.items()}
        pairs = itertools.combinations(positions, 2)
        return {
            "points": np.array([*cartesian(some, self.distances), some["weight"]]),
            "drawn": len(drawn),
            "equal": [[a, b] for a, b in pairs if _equal(columns[a], columns[b])],
            "speed": _root_mean_square(columns["velocity"][drawn]) if "velocity" in columns else 0,
        }


def gathered(label: str, weight: str, notes: Sequence[dict[str, Any]]) -> Evidence:
    """From the notes on the partitions that hold rows."""
    used = [note["tally"]["used"] for note in notes]
    samples, picked = zip(*(np.hsplit(n["points"], [n["drawn"]]) for n in notes), strict=True)
    # A cut leaves each partition sampled at a rate of its own.
    rate = min(sample.shape[1] / rows for sample, rows in zip(samples, used, strict=True))
    even = [
        _thinned(some, math.ceil(rate * rows)) for some, rows in zip(samples, used, strict=True)
    ]
    equal = [p for p in notes[0]["equal"] if all(p in n["equal"] for n in notes)]
    speed = math.sqrt(np.average([note["speed"] ** 2 for note in notes], weights=used))
    return Evidence(label, sum(used), weight, np.hstack(even), np.hstack(picked), equal, speed)


def _thinned(sample: np.ndarray, rows: int) -> np.ndarray:
    return sample if sample.shape[1] <= rows else sample.take(_drawn(sample.shape[1], rows, 0), 1)


def _drawn(rows: int, count: int, seed: int) -> np.ndarray:
    """Rows at random: an even step could follow a lattice, or the order of a sorted file."""
    if count >= rows:
        return np.arange(rows)
    return np.sort(np.random.default_rng(seed).choice(rows, count, replace=False, shuffle=False))


def _picked(values: np.ndarray, share: float) -> np.ndarray:
    """Rows chosen by a hash of the leading digits of a coordinate, so repeats come together."""
    if share >= 1:
        return np.arange(len(values))
    chosen = np.empty(len(values), bool)
    for start in range(0, len(values), 2**15):  # so that the lots stay in cache
        lots = values[start : start + 2**15].astype(np.float32).view(np.uint32)
        lots >>= 2
        lots *= np.uint32(0x9E3779B1)
        np.less(lots, np.uint32(share * 2**32), out=chosen[start : start + 2**15])
    rows = np.flatnonzero(chosen)
    return rows[: 100 + int(4 * share * len(values))]  # on a lattice, whole planes are chosen


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(a[-1] == b[-1]) and np.array_equal(a, b)


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(values)))


def ranks(values: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """The bin of each value, among `count` that hold about equal parts of `reference`."""
    some = np.sort(reference[:: 1 + len(reference) // 4000])
    edges = some[np.arange(1, count) * len(some) // count]
    return (values >= edges[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)


def patches(data: np.ndarray, randoms: np.ndarray) -> list[np.ndarray]:
    """Each row's patch, of 16 about square ones along the two coordinates that spread most."""
    spread = randoms[:, :: 1 + randoms.shape[1] // 2000].std(axis=1)
    short, long = np.argsort(spread)[-2:]
    across = 4 if spread[long] < 2 * spread[short] else 2 if spread[long] < 8 * spread[short] else 1
    return [
        across * ranks(rows[long], randoms[long], 16 // across)
        + ranks(rows[short], randoms[short], across)
        for rows in (data, randoms)
    ]


def count_of(values: np.ndarray) -> int:
    """How many different values there are; sorting is several times faster than `np.unique`."""
    return int(np.count_nonzero(np.diff(np.sort(values)))) + bool(len(values))


def cubes(points: np.ndarray, size: float) -> np.ndarray:
    """A number for each point, which it shares only with those in the same cube of this size."""
    x, y, z = np.floor(points[:3] / size).astype(np.int64)
    return (x * 0x2545F4914F6CDD1D + y) * 0x5851F42D4C957F2D + z


@dataclass(frozen=True, eq=False)
class View:
    """A sample as seen along one coordinate: the distance, an angle or an axis."""

    along: np.ndarray
    across: np.ndarray  # on (3, row): the direction, or the position with that axis set to zero
    weight: np.ndarray  # absolute, with a sum of 1

    @classmethod
    def of(cls, sample: np.ndarray, axis: int | None = None) -> View:
        weight = np.abs(sample[3]) / np.abs(sample[3]).sum()
        if axis is not None:
            return cls(sample[axis], sample[:3] * (np.arange(3) != axis)[:, None], weight)
        distance = np.sqrt(np.einsum("ki,ki->i", sample[:3], sample[:3]))
        return cls(distance, sample[:3] / np.where(distance > 0, distance, 1), weight)
