"""Sums that can be added across tiles, regions and surveys without overflow."""

from __future__ import annotations

import io
from dataclasses import dataclass

import numpy as np

NO_EXPONENT = -(2**30)
SAFE_ORDER = 7
"""No product of this many float32 values can leave the range of float64."""


@dataclass(frozen=True)
class Sums:
    """values * 2**exponent. The values are on (region, ..., entry), the exponents on (entry,)."""

    values: np.ndarray
    exponent: np.ndarray

    @classmethod
    def plain(cls, values: np.ndarray) -> Sums:
        return cls(values, np.zeros(values.shape[-1], np.int32))

    def at(self, exponent: np.ndarray) -> np.ndarray:
        """The values, were the exponents these."""
        return np.ldexp(self.values, self.exponent - exponent)

    def magnitude(self) -> np.ndarray:
        """The binary exponent of each entry's largest value."""
        largest = np.abs(self.values).reshape(-1, len(self.exponent)).max(axis=0)
        return np.where(largest > 0, np.frexp(largest)[1] + self.exponent, NO_EXPONENT)

    def __add__(self, other: Sums) -> Sums:
        if np.array_equal(self.exponent, other.exponent):
            return Sums(self.values + other.values, self.exponent)
        exponent = common_exponent(self, other)
        return Sums(self.at(exponent) + other.at(exponent), exponent)


def common_exponent(*sums: Sums) -> np.ndarray:
    """Exponents at which all of `sums` fit float64: zero wherever that will do."""
    magnitude = np.max([part.magnitude() for part in sums], axis=0)
    fits = (np.abs(magnitude) < 900) | (magnitude == NO_EXPONENT)
    return np.where(fits, 0, magnitude).astype(np.int32)


Totals = dict[str, Sums]
"""By name: "numerator3", "denominator4_diag", and for one multipole "numerator3_poles/2"."""


def merge(a: Totals, b: Totals) -> Totals:
    return a | {name: a[name] + sums if name in a else sums for name, sums in b.items()}


def to_bytes(totals: Totals) -> bytes:
    arrays = {
        f"{n} {part}": value for n, sums in totals.items() for part, value in vars(sums).items()
    }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Totals:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        names = dict.fromkeys(key.split()[0] for key in arrays.files)
        return {name: Sums(arrays[f"{name} values"], arrays[f"{name} exponent"]) for name in names}
