"""FFT convolution of one tile in float32: one forward transform, then one inverse per kernel.

The passes themselves are in `passes.py`. Planes and columns that hold no wanted cell are skipped.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.convolution.buffers import Pool, shared_pool
from conker_dask.convolution.chunks import assemble, span, value_range
from conker_dask.convolution.passes import (
    Patch,
    along_x,
    along_yz,
    back_along_x,
    back_along_zy,
    work_size,
)
from conker_dask.geometry.grid import Shape, shape_of
from conker_dask.geometry.kernels import Kernel, mirrors, whole_sum
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import POINT, Frame, layout_of
from conker_dask.runtime.assembly import LANES
from conker_dask.runtime.blas import single_threaded_blas
from conker_dask.runtime.jit import aligned

ROUND_OFF = 1e-6
"""FFT errors stay below this fraction of the largest value that a convolution could have."""


@dataclass(frozen=True)
class Spectrum:
    """The transform of a tile with its halo, as `passes.py` lays it out; or a constant field."""

    frame: Frame
    slots: int
    values: np.ndarray | None = None
    constant: float = 0.0
    norms: tuple[float, float, float] = (0, 0, 0)  # L1, L2, maximum; zero if no clean-up is wanted

    @functools.cached_property
    def pool(self) -> Pool:
        return shared_pool(self.slots)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pool"}

    def __sizeof__(self) -> int:
        return 0 if self.values is None else self.values.nbytes


def forward(
    frame: Frame, corners: Sequence[Shape], *pieces: np.ndarray, slots: int, clean: bool
) -> Spectrum:
    """Transform the field that `pieces` make up.

    With `clean`, convolutions of it are exactly zero wherever they are only round-off.
    """
    low, high = value_range(*pieces)
    nx, ny, nz = frame.shape
    reached = math.prod(
        min(n, len(side) + 2 * reach)
        for n, side, reach in zip(frame.shape, frame.tile, frame.reach, strict=True)
    )
    if low == high and (not high or sum(piece.size for piece in pieces) == reached):
        return Spectrum(frame, slots, constant=high)
    layout, squares = layout_of(frame.shape), 0.0
    values = aligned(math.prod(layout)).reshape(layout)

    def planes() -> Iterator[Patch]:
        nonlocal squares
        for x in range(nx):
            plane = np.zeros((1, ny, nz), np.float32)
            assemble(plane, [(at - x, y, z) for at, y, z in corners], *pieces)
            if patch := patch_of(x, plane[0]):
                squares += squared_length(plane) if clean else 0
                yield patch

    with single_threaded_blas():
        along_yz(planes(), frame.shape, values)
    along_x(values, frame.shape)
    total = float(values.flat[0]) if low >= 0 else math.inf
    norms = (total, math.sqrt(squares), max(high, -low)) if clean else (0, 0, 0)
    return Spectrum(frame, slots, values, norms=norms)


def patch_of(x: int, plane: np.ndarray) -> Patch | None:
    held = plane != 0
    rows, columns = span(held.any(axis=1)), span(held.any(axis=0))
    part = plane[rows.start : rows.stop, columns.start : columns.stop]
    return (x, rows.start, columns.start, part) if rows else None


def squared_length(values: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(np.vdot(values, values))


def waves(shape: Shape, octant: Shape, odd: Sequence[bool]) -> list[np.ndarray]:
    """The matrices that take each axis of an octant to the frequencies that are not negative.

    That along Y comes in groups, and holds the transform's scale and its even power of i.
    """
    to_x, to_y, to_z = map(_wave, shape, octant, odd)
    to_y = np.pad(to_y, [(0, -len(to_y) % LANES), (0, 0)]).reshape(-1, LANES, octant[1])
    return [to_x, to_y * ((-1) ** (sum(odd) // 2) / math.prod(shape)), to_z]


@functools.lru_cache(maxsize=128)
def _wave(length: int, offsets: int, odd: bool) -> np.ndarray:
    angle = np.outer(range(length // 2 + 1), range(offsets)) % length * (math.tau / length)
    return (np.sin if odd else np.cos)(angle) * mirrors(offsets)


def inverse(
    spectrum: Spectrum,
    kernel: Kernel,
    cells: Cells | None = None,
    save: Callable[[np.ndarray], None] | None = None,
) -> np.ndarray:
    """W(x) = sum_d field(x + d) kernel(d), on the whole tile or at `cells` only.

    `save` is shown the whole tile in either case.
    """
    frame = spectrum.frame
    shape = shape_of(frame.tile)
    if spectrum.values is None or (cells is not None and not len(cells) and not save):
        value = np.float32(spectrum.constant and spectrum.constant * kernel.total(frame.reach))
        if save:
            save(np.broadcast_to(value, shape))
        return np.broadcast_to(value, shape if cells is None else len(cells))
    size = math.prod(shape)
    with spectrum.pool.borrow(POINT + work_size(frame)) as buffer:
        work, odd = buffer[POINT:], kernel.odd_axes
        with single_threaded_blas():
            octant = kernel.octant(frame.reach)
            round_off = 0 if kernel.harmonic else _round_off(spectrum, octant)
            factors = _factors(frame.shape, octant, odd)
            back_along_x(spectrum.values, frame, factors, odd, work)
        # A tile that is only saved can overwrite the planes it came from, which are larger.
        flat = aligned(size + POINT) if cells is None else buffer if save else None
        found = back_along_zy(work, frame, round_off, cells, flat)
        if flat is None:
            return found
        tile = flat[:size].reshape(shape)
        if save:
            save(tile)
        return tile if cells is None else found


def _factors(shape: Shape, octant: np.ndarray, odd: Sequence[bool]) -> Iterator[np.ndarray]:
    """The kernel's transform, a group at a time. It is real, but for a power of i."""
    to_x, to_y, to_z = waves(shape, octant.shape, odd)
    to_y, to_z = to_y.astype(np.float32), to_z.astype(np.float32)
    over_x = (to_x @ octant.transpose(2, 0, 1)).astype(np.float32).reshape(-1, octant.shape[1])
    factor = np.empty((len(to_z), len(to_x) * LANES), np.float32)
    for group in to_y:
        np.dot(to_z, np.dot(over_x, group.T).reshape(octant.shape[2], -1), out=factor)
        yield factor.reshape(len(to_z), -1, LANES)


def _round_off(spectrum: Spectrum, octant: np.ndarray) -> float:
    total, length, largest = spectrum.norms
    if not largest:
        return 0.0
    weights = np.abs(octant)
    bounds = (
        largest * whole_sum(weights),
        length * math.sqrt(whole_sum(weights**2)),
        total * float(weights.max()),
    )
    return ROUND_OFF * min(bounds)
