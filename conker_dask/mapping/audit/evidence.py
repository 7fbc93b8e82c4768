"""What is kept of a catalog for the tests: a little from each partition, put together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conker_dask.geometry.coordinates import Columns, cartesian
from conker_dask.geometry.cosmology import Distances

SAMPLE_ROWS = 30_000
FINE_SAMPLE_ROWS = 100_000  # to see holes that a footprint lacks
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
    sample: np.ndarray  # of rows drawn at random
    picked: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))  # with all their repeats
    equal: Sequence[Sequence[str]] = ()  # the pairs of coordinates that hold the same values
    speed: float = 0.0  # the root mean square of the velocities


@dataclass(frozen=True)
class Sampler:
    """Takes its part of the evidence from each partition, as values that JSON can hold."""

    drawn: float  # rows for the sample, per row that is read
    picked: float  # the share of the rows in which repeats are sought
    distances: Distances | None

    def __call__(self, columns: Columns, number: int, read: int) -> dict[str, Any]:
        """`columns` is what is left of the `read` rows of partition `number`."""
        used, positions = len(columns["weight"]), [name for name in POSITIONS if name in columns]
        drawn = _drawn(used, math.ceil(self.drawn * read), number)
        picked = _picked(columns[positions[0]], self.picked)
        pairs = itertools.combinations(positions, 2)
        return {
            "sample": self._points(columns, drawn).tobytes().hex(),
            "picked": self._points(columns, picked).tobytes().hex(),
            "equal": [[a, b] for a, b in pairs if _equal(columns[a], columns[b])],
            "speed": _root_mean_square(columns["velocity"][drawn]) if "velocity" in columns else 0,
        }

    def _points(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        some = {name: values[rows] for name, values in columns.items()}
        return np.array([*cartesian(some, self.distances), some["weight"]])


def gathered(label: str, weight: str, notes: Sequence[dict[str, Any]]) -> Evidence:
    """From the notes on the partitions that hold rows."""
    used = [note["tally"]["used"] for note in notes]
    samples, picked = (
        [np.frombuffer(bytes.fromhex(note[key])).reshape(4, -1) for note in notes]
        for key in ("sample", "picked")
    )
    # A cut leaves each partition sampled at a rate of its own.
    rate = min(sample.shape[1] / rows for sample, rows in zip(samples, used, strict=True))
    even = [thinned(some, math.ceil(rate * rows)) for some, rows in zip(samples, used, strict=True)]
    equal = [p for p in notes[0]["equal"] if all(p in n["equal"] for n in notes)]
    speed = math.sqrt(np.average([note["speed"] ** 2 for note in notes], weights=used))
    return Evidence(label, sum(used), weight, np.hstack(even), np.hstack(picked), equal, speed)


def thinned(sample: np.ndarray, rows: int = SAMPLE_ROWS) -> np.ndarray:
    return sample if sample.shape[1] <= rows else sample[:, _drawn(sample.shape[1], rows, 0)]


def _drawn(rows: int, count: int, seed: int) -> np.ndarray:
    """Rows at random: an even step could follow a lattice, or the order of a sorted file."""
    if count >= rows:
        return np.arange(rows)
    return np.sort(np.random.default_rng(seed).choice(rows, count, replace=False, shuffle=False))


def _picked(values: np.ndarray, share: float) -> np.ndarray:
    """Rows chosen by a hash of the leading digits of a coordinate, so repeats come together."""
    if share >= 1:
        return np.arange(len(values))
    lots = values.astype(np.float32).view(np.uint32)
    lots >>= 2
    lots *= np.uint32(0x9E3779B1)
    rows = np.flatnonzero(lots < np.uint32(share * 2**32))
    return rows[: 100 + int(4 * share * len(values))]  # on a lattice, whole planes are chosen


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(a[-1] == b[-1]) and np.array_equal(a, b)


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(values)))


def ranks(values: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """The bin of each value, among `count` that hold equal parts of `reference`."""
    edges = np.sort(reference)[np.arange(1, count) * len(reference) // count]
    return (values >= edges[:, None]).sum(axis=0, dtype=np.int16)


def patches(data: np.ndarray, randoms: np.ndarray) -> list[np.ndarray]:
    """Each row's patch, of 4 by 4 along the two coordinates in which the randoms spread most."""
    widest = np.argsort(randoms.std(axis=1))[-2:]
    return [
        4 * ranks(rows[widest[0]], randoms[widest[0]], 4)
        + ranks(rows[widest[1]], randoms[widest[1]], 4)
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
    """A sample as seen along one coordinate: the distance, or an axis."""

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
