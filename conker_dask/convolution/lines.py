"""The FFT along one axis, of eight lines at once: one in each lane of the processor's vectors.

It works in place, a pass per radix, and leaves the frequencies shuffled. Whoever reads them looks
up their `places`, and by reading -k for k has the inverse transform.
"""

from __future__ import annotations

import cmath
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.runtime.assembly import LANES, Array, Int, Ints, Reals, Vector, Vectors, loop
from conker_dask.runtime.jit import compiled

LARGEST_RADIX = 8  # but for primes; larger ones run out of registers


@dataclass(frozen=True)
class Point:
    """A complex number in each lane."""

    re: Vector
    im: Vector

    def __add__(self, other: Point) -> Point:
        return Point(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Point) -> Point:
        return Point(self.re - other.re, self.im - other.im)

    def __mul__(self, real: Any) -> Point:
        return Point(self.re * real, self.im * real)

    def times(self, re: Any, im: Any) -> Point:
        return self * re + self.times_i() * im

    def times_i(self) -> Point:
        return Point(-self.im, self.re)

    def conjugate(self) -> Point:
        return Point(self.re, -self.im)


class Points(Array):
    """Each is a vector of real parts and one of imaginary parts: a line of the cache."""

    stored = f"[2 x {Vector.kind}]"

    def parts(self, index: Int | int) -> Vectors:
        return Vectors((self + index).name)

    def __getitem__(self, index: Int | int) -> Point:
        parts = self.parts(index)
        return Point(parts[0], parts[1])

    def __setitem__(self, index: Int | int, point: Point) -> None:
        parts = self.parts(index)
        parts[0], parts[1] = point.re, point.im


def transposed(points: Sequence[Point]) -> list[Point]:
    """Lane j of point i becomes lane i of point j."""

    def square(rows: list[Vector]) -> list[Vector]:
        for bit in (1, 2, 4):  # swap this bit of the row's number with that of the lane's
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            high = [lane + bit for lane in low]
            rows = [
                rows[i & ~bit].shuffle(rows[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        return rows

    return list(map(Point, square([p.re for p in points]), square([p.im for p in points])))


def transform(line: Points, plan: Ints) -> None:
    """Within a compiled function. `plan` is `plan_of` the line's length."""
    for n in loop(0, plan[0]):
        entry = plan + (n * 4 + 1)
        entry[0].call(line, Reals((plan + entry[1]).name), entry[2], entry[3])


@functools.cache
def plan_of(length: int) -> np.ndarray:
    """The number of passes; each one's code, twiddles, blocks and step; and then the twiddles."""
    radices = _radices(length)
    entries, twiddles, blocks = [len(radices)], np.empty(0, np.complex64), 1
    for radix in radices:
        step = length // (blocks * radix)
        start = 1 + 4 * len(radices) + len(twiddles)
        entries += [_pass(radix, step > 1).address, start, blocks, step]
        turns = np.outer(np.arange(step), np.arange(1, radix)).ravel() / (step * radix)
        twiddles = np.append(twiddles, _rounded(np.exp(-2j * np.pi * turns)))
        blocks *= radix
    return np.append(entries, twiddles.view(np.int64))


def _rounded(turns: np.ndarray) -> np.ndarray:
    """In single precision, with each part rounded up or down so that the length is nearest to 1.

    The errors in length add up over passes and axes, and would damp high frequencies.
    """
    options = []
    for part in (turns.real, turns.imag):
        near = part.astype(np.float32)
        options.append([near, np.nextafter(near, near + np.sign(part - near).astype(np.float32))])
    both = np.array([re + 1j * im for re, im in itertools.product(*options)], np.complex64)
    return np.choose(np.abs(np.abs(both.astype(complex)) - 1).argmin(axis=0), both)


def places(length: int, frequencies: np.ndarray) -> np.ndarray:
    """Where `transform` leaves each of them. They may be negative, or beyond the length."""
    return (
        np.arange(length, dtype=np.int64).reshape(_radices(length)).T.ravel()[frequencies % length]
    )


@functools.cache
def _radices(length: int) -> tuple[int, ...]:
    """As few as can be, and then as even."""
    if length == 1:
        return ()
    small = [n for n in range(2, LARGEST_RADIX + 1) if length % n == 0] or [_factor(length)]
    options = [tuple(sorted((n, *_radices(length // n)))) for n in small]
    return min(options, key=lambda radices: (len(radices), sum(radices)))


def _factor(n: int) -> int:
    return next(factor for factor in range(2, n + 1) if n % factor == 0)


@functools.cache
def _pass(radix: int, twiddled: bool) -> compiled:
    @compiled
    def butterflies(line: Points, twiddles: Reals, blocks: Int, step: Int) -> None:
        offsets = [step * j if twiddled else j for j in range(radix)]
        for block in loop(0, blocks):
            start = line + block * step * radix
            for i in loop(0, step) if twiddled else [Int.of(0)]:
                here, turn = start + i, twiddles + (i * (2 * radix - 2) - 2)
                for j, point in enumerate(_dft([here[offset] for offset in offsets])):
                    if j and twiddled:
                        point = point.times(Vector.of(turn[2 * j]), Vector.of(turn[2 * j + 1]))
                    here[offsets[j]] = point

    return butterflies


def _dft(points: list[Point]) -> list[Point]:
    """Written out in full, by Cooley and Tukey's splitting."""
    n, p = len(points), _factor(len(points))
    if n == 2:
        return [points[0] + points[1], points[0] - points[1]]
    if n == p:
        return _prime_dft(points)
    q = n // p
    inner = [_dft(points[j::p]) for j in range(p)]
    outer = [_dft([_turned(inner[j][k], j * k, n) for j in range(p)]) for k in range(q)]
    return [outer[k % q][k // q] for k in range(n)]


def _prime_dft(points: list[Point]) -> list[Point]:
    """Opposite points share their cosines, and so do opposite frequencies."""
    n, first, half = len(points), points[0], range(1, len(points) // 2 + 1)
    sums = {j: points[j] + points[-j] for j in half}
    differences = {j: points[j] - points[-j] for j in half}
    result = [sum(sums.values(), first)] * n
    for k in half:
        even = sum((sums[j] * math.cos(math.tau * j * k / n) for j in half), first)
        sines = (differences[j] * math.sin(math.tau * j * k / n) for j in half)
        odd = functools.reduce(operator.add, sines).times_i()
        result[k], result[-k] = even - odd, even + odd
    return result


def _turned(point: Point, k: int, n: int) -> Point:
    """Times exp(-2 pi i k / n)."""
    if 4 * k % n:
        turn = cmath.exp(-1j * math.tau * k / n)
        return point.times(turn.real, turn.imag)
    for _ in range(-4 * k // n % 4):
        point = point.times_i()
    return point
