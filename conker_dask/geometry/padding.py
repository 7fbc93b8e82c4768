"""Where a tile, its halo and the padding lie within the array that is transformed."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from ducc0.fft import good_size

from conker_dask.geometry.grid import Box, Shape

LARGEST_PRIME = 23  # in the length of a transform
POINT = 16
"""Floats in a point of a spectrum, and columns in one transform along Y: two vectors of eight."""
Segment = tuple[range, int]
"""Cells of the source along one axis, and the index in the frame at which they start."""


@dataclass(frozen=True)
class Frame:
    shape: Shape  # of the transform
    tile: Box  # where the wanted cells lie in it
    reach: Shape  # the largest offset that matters, per axis


def frame_of(
    tile: Box, source: Shape, halo: int, periodic: bool
) -> tuple[Frame, list[tuple[Box, Shape]]]:
    """The frame of `tile`, and each box of the source that goes into it with its corner there.

    The tile is in the source's indices, and may reach outside it.
    """
    along = _wrapped if periodic else _padded
    lengths, wanted, reach, segments = zip(
        *(along(side, n, halo) for side, n in zip(tile, source, strict=True)), strict=True
    )
    parts = [tuple(zip(*part, strict=True)) for part in itertools.product(*segments)]
    return Frame(lengths, wanted, reach), [(box, corner) for box, corner in parts]


def _padded(side: range, n: int, halo: int) -> tuple[int, range, int, list[Segment]]:
    window = range(max(side.start - halo, 0), min(side.stop + halo, n))
    if not window:
        return len(side), range(len(side)), 0, []
    start = min(window.start, side.start)
    # No offset between the window and the tile may wrap around to within the kernel's reach.
    farthest = max(side.stop - window.start, window.stop - side.start) - 1
    reach = min(halo, farthest)
    length = good_size(max(farthest + reach + 1, max(window.stop, side.stop) - start))
    wanted = range(side.start - start, side.stop - start)
    return length, wanted, reach, [(window, window.start - start)]


def _wrapped(side: range, n: int, halo: int) -> tuple[int, range, int, list[Segment]]:
    length = periodic_length(len(side), n, halo)
    margin = halo if length != n or len(side) + 2 * halo < n else 0
    start, count = side.start - margin, min(len(side) + 2 * halo, length)
    cuts = [start, *range(start + n - start % n, start + count, n), start + count]
    segments = [(range(a % n, a % n + b - a), a - start) for a, b in itertools.pairwise(cuts)]
    return length, range(margin, margin + len(side)), halo, segments


def periodic_length(side: int, n: int, halo: int) -> int:
    """A whole axis needs no halo, unless its length has a large prime factor."""
    quick = pow(math.factorial(LARGEST_PRIME), n.bit_length(), n) == 0
    return n if quick and side + 2 * halo >= n else good_size(side + 2 * halo)


def groups_of(ny: int) -> int:
    """A real transform keeps half of the frequencies along Y, in groups of eight."""
    return ny // POINT + 1


def layout_of(shape: Shape) -> tuple[int, int, int, int]:
    """The shape of a spectrum's floats, which `convolution/passes.py` explains."""
    return groups_of(shape[1]), shape[2] | 1, shape[0], POINT
