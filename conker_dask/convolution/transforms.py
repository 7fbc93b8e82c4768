"""FFT convolution of one tile in float32: one forward transform, then one inverse per kernel.

The inverse works on a few planes at a time, which are multiplied, transformed and cropped while
they are in cache. Those planes and rows that hold no wanted cell are skipped.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0.fft import c2c, c2r, r2c

from conker_dask.convolution.buffers import Pool, shared_pool
from conker_dask.convolution.chunks import assemble, span, value_range
from conker_dask.geometry.grid import Shape, shape_of
from conker_dask.geometry.kernels import Kernel, mirrors, whole_sum
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import Frame
from conker_dask.runtime.blas import single_threaded_blas

ROUND_OFF = 1e-6
"""FFT errors stay below this fraction of the largest value that a convolution could have."""
SLAB_BYTES = 2**19 + 2**18
"""More at a time would leave the cache; less means more calls, at which threads trade the GIL."""
SLABS_AT_ONCE = 4  # in light steps
Patch = tuple[int, int, int, np.ndarray]
"""All that is not zero in one plane of a frame: its corner (x, y, z), and its values."""


@dataclass(frozen=True)
class Spectrum:
    """The transform of a tile with its halo, on axes (ky, kx, kz); or else a constant field."""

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
    values, squares = np.empty((ny, nx, nz // 2 + 1), np.complex64), 0.0

    def planes() -> Iterator[Patch]:
        nonlocal squares
        for x in range(nx):
            plane = np.zeros((1, ny, nz), np.float32)
            assemble(plane, [(at - x, y, z) for at, y, z in corners], *pieces)
            if rows := span(plane[0].any(axis=1)):
                squares += squared_length(plane) if clean else 0
                yield x, rows.start, 0, plane[0, rows.start : rows.stop]

    with single_threaded_blas():
        along_yz(planes(), nz, values)
    c2c(values, axes=(1,), out=values)
    total = float(values[0, 0, 0].real) if low >= 0 else math.inf
    norms = (total, math.sqrt(squares), max(high, -low)) if clean else (0, 0, 0)
    return Spectrum(frame, slots, values, norms=norms)


def along_yz(patches: Iterable[Patch], nz: int, values: np.ndarray) -> None:
    """Transform each plane while it is in cache, into `values` on axes (ky, x, kz)."""
    ny, nx, nk = values.shape
    real, half, empty = (
        np.empty((ny, nz), np.float32),
        np.empty((ny, nk), np.complex64),
        [True] * nx,
    )
    for x, y, z, patch in patches:
        rows, empty[x] = slice(y, y + len(patch)), False
        if patch.shape[1] < nz:
            real[rows] = 0
            real[rows, z : z + patch.shape[1]] = patch
            patch = real[rows]
        half[: rows.start] = half[rows.stop :] = 0
        r2c(patch, axes=(1,), out=half[rows])
        values[:, x] = c2c(half, axes=(0,), out=half)
    values[:, empty] = 0


def squared_length(values: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(np.vdot(values, values))


def waves(length: int, count: int, offsets: int, odd: bool = False) -> np.ndarray:
    """The matrix that takes an octant's axis to the first `count` frequencies."""
    angle = np.outer(np.arange(count), np.arange(offsets)) % length * (2 * np.pi / length)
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
    ny, nx, nk = spectrum.values.shape
    with spectrum.pool.borrow(2 * nx * ny * nk) as buffer, single_threaded_blas():
        octant = kernel.octant(frame.reach)
        work = buffer.view(np.complex64).reshape(nx, ny, nk)
        _along_x(spectrum.values, frame, octant, kernel.odd_axes, work)
        planes = _Planes(work, frame, 0 if kernel.harmonic else _round_off(spectrum, octant))
        if cells is not None and not save:
            return planes.gather(cells)
        # A tile that is only saved can overwrite the planes it came from, which are larger.
        size = math.prod(shape)
        tile = (np.empty(size, np.float32) if cells is None else buffer[:size]).reshape(shape)
        planes.fill(tile)
        if save:
            save(tile)
        return tile if cells is None else cells.take(tile)


def _slab_depth(planes: np.ndarray) -> int:
    return min(max(SLAB_BYTES // planes[0].nbytes, 1), len(planes))


def _along_x(
    values: np.ndarray, frame: Frame, octant: np.ndarray, odd: Sequence[bool], work: np.ndarray
) -> None:
    """Multiply by the kernel's transform, and transform back along X into `work`."""
    ny, depth = len(values), _slab_depth(values)
    products, by_ky = np.empty_like(values[:depth]), work.swapaxes(0, 1)
    phase, wanted = 1j if sum(odd) % 2 else 1, slice(frame.tile[0].start, frame.tile[0].stop)

    def apply(factor: np.ndarray, place: slice, phase: complex) -> None:
        product = products[: len(factor)]
        np.multiply(values[place].view(np.float32), factor, out=product.view(np.float32))
        if phase != 1:
            product *= phase
        by_ky[place, wanted] = c2c(product, axes=(1,), forward=False, out=product)[:, wanted]

    for start, factor in _kernel_slabs(frame.shape, octant, odd, depth):
        stop = start + len(factor)
        apply(factor, slice(start, stop), phase)
        low, high = max(start, 1), min(stop, (ny + 1) // 2)  # those for which -ky is another plane
        if low < high:
            mirrored = slice(ny - low, ny - high, -1)
            apply(factor[low - start : high - start], mirrored, -phase if odd[1] else phase)


def _kernel_slabs(
    shape: Shape, octant: np.ndarray, odd: Sequence[bool], depth: int
) -> Iterator[tuple[int, np.ndarray]]:
    """The kernel's transform for ky >= 0: each slab's first ky, and its values in one buffer.

    That transform is real, up to a power of i, and is three small matrix products on the octant.
    Each value comes twice along kz, for the real and the imaginary part that it will multiply.
    """
    to_x, to_y, to_z = (
        waves(n, n // 2 + 1, size, sine)
        for n, size, sine in zip(shape, octant.shape, odd, strict=True)
    )
    nx, half = shape[0], len(to_x)
    to_y *= (-1) ** (sum(odd) // 2) / math.prod(shape)
    to_x, octant = to_x.astype(np.float32), octant.astype(float)  # only the last product is large
    buffer = np.empty((depth, nx, 2 * len(to_z)), np.float32)
    for first in range(0, len(to_y), SLABS_AT_ONCE * depth):
        along_yz = (to_y[first : first + SLABS_AT_ONCE * depth] @ octant).swapaxes(0, 1) @ to_z.T
        along_yz = along_yz.astype(np.float32).repeat(2, axis=2)
        for start in range(0, len(along_yz), depth):
            slab = buffer[: len(along_yz) - start]
            np.matmul(to_x, along_yz[start : start + depth], out=slab[:, :half])
            np.multiply(slab[:, (nx - 1) // 2 : 0 : -1], -1 if odd[0] else 1, out=slab[:, half:])
            yield first + start, slab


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


class _Planes:
    """Transforms planes of `work` back along Y and Z."""

    def __init__(self, work: np.ndarray, frame: Frame, round_off: float) -> None:
        self.work, self.frame, self.round_off = work, frame, round_off
        self.depth = _slab_depth(work)
        self.columns = np.empty_like(work[: self.depth])
        self.real = np.empty((self.depth, len(frame.tile[1]), frame.shape[2]), np.float32)

    def fill(self, tile: np.ndarray) -> None:
        for x in range(0, len(tile), self.depth):
            slab = tile[x : x + self.depth]
            self._rows(x, range(tile.shape[1]), slab)
            self._clean(slab)

    def gather(self, cells: Cells) -> np.ndarray:
        values = np.empty(len(cells), np.float32)
        slab = np.empty((self.depth, *cells.shape[1:]), np.float32)
        for planes, rows in cells.slabs(self.depth):
            self._rows(planes.start, rows, slab[: len(planes)])
            for x, index, place in cells.planes(planes):
                slab[x - planes.start].take(index, out=values[place], mode="wrap")
        for start in range(0, len(values), SLABS_AT_ONCE * slab.size):
            self._clean(values[start : start + SLABS_AT_ONCE * slab.size])
        return values

    def _rows(self, x: int, rows: range, out: np.ndarray) -> None:
        """Fill `rows` of `out` with the tile's planes from x on."""
        x0, y0, z0 = (side.start for side in self.frame.tile)
        columns, real = self.columns[: len(out)], self.real[: len(out), : len(rows)]
        columns[:] = self.work[x0 + x : x0 + x + len(out)]  # a copy fetches faster than the FFT
        c2c(columns, axes=(1,), forward=False, out=columns)
        wanted = columns[:, y0 + rows.start : y0 + rows.stop]
        c2r(wanted, axes=(2,), lastsize=real.shape[2], forward=False, out=real)
        out[:, rows.start : rows.stop] = real[..., z0 : z0 + out.shape[2]]

    def _clean(self, values: np.ndarray) -> None:
        if self.round_off and values.min() <= self.round_off:
            np.copyto(values, 0, where=np.abs(values) <= self.round_off)
