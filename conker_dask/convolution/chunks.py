"""Chunks, cut and joined on their way into and out of a transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Shape
from conker_dask.geometry.occupied import Cells


def crop(chunk: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
    return chunk[where].astype(np.float32)


def assemble(target: np.ndarray, corners: Sequence[Shape], *pieces: np.ndarray) -> np.ndarray:
    """Along X, the pieces may reach beyond the target."""
    for corner, piece in zip(corners, pieces, strict=True):
        first, last = max(-corner[0], 0), len(target) - corner[0]
        if first < min(last, len(piece)):
            part, (x, y, z) = piece[first:last], corner
            target[
                x + first : x + first + len(part), y : y + part.shape[1], z : z + part.shape[2]
            ] = part
    return target


def join(shape: Shape, corners: Sequence[Shape], *pieces: np.ndarray) -> np.ndarray:
    return assemble(np.zeros(shape, np.float32), corners, *pieces)


def lift(tile: np.ndarray, axes: int) -> np.ndarray:
    """Give a tile the leading axes of a chunk."""
    return tile[(None,) * axes]


def gather(chunk: np.ndarray, cells: Cells) -> np.ndarray:
    value_range(chunk)
    return cells.take(np.asarray(chunk).reshape(cells.shape))


def span(flags: np.ndarray) -> range:
    """From the first that is set to the last."""
    (found,) = flags.nonzero()
    return range(found[0], found[-1] + 1) if len(found) else range(0)


def value_range(*pieces: np.ndarray) -> tuple[float, float]:
    """The lowest and highest value, which must be finite."""
    ends = np.array([(piece.min(), piece.max()) for piece in pieces if piece.size] or [(0, 0)])
    if not np.isfinite(ends).all():
        raise ConkerError(
            "The grids hold NaN or infinite values. In a store, NaN means a chunk that is lost or "
            "not yet written: repeat the command that made it.\n"
            "To mask cells, set them to zero, as in .where(mask, 0)."
        )
    return float(ends.min()), float(ends.max())
