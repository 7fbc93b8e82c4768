"""The compiled passes of a real FFT in three dimensions. Each goes through memory once.

Y is the real axis: 16 columns of a plane go through one complex transform, eight as its real parts
and eight as its imaginary parts. Along Z and X, the lanes are a group of eight ky. Planes have
axes (group, x, kz) on their way to a spectrum (group, kz, kx), and (x, group, kz) on the way back.
Strides along X are odd, or a line would crowd into a few sets of the cache.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from conker_dask.convolution.lines import Point, Points, places, plan_of, transform, transposed
from conker_dask.geometry.grid import Shape
from conker_dask.geometry.occupied import Cells
from conker_dask.geometry.padding import POINT, Frame, groups_of, layout_of
from conker_dask.runtime.assembly import (
    LANES,
    Int,
    Ints,
    Real,
    Reals,
    ShortInts,
    Vector,
    Vectors,
    loop,
)
from conker_dask.runtime.jit import aligned, compiled

Patch = tuple[int, int, int, np.ndarray]
"""All that is not zero in one plane of a frame: its corner (x, y, z), and its values."""


def _line(*lengths: int) -> np.ndarray:
    return aligned(POINT * (max(lengths) + POINT))


def along_yz(patches: Iterable[Patch], shape: Shape, values: np.ndarray) -> None:
    """Transform planes into `values`, which has the size of a spectrum."""
    nx, ny, nz = shape
    groups, empty = groups_of(ny), np.ones(nx, bool)
    values = values.reshape(groups, nx, nz | 1, POINT)
    ky, most = np.arange(LANES * groups), math.ceil(nz / POINT)
    y_axis = plan_of(ny), ny, places(ny, ky), places(ny, -ky), groups
    z_axis = plan_of(nz), nz, places(nz, np.arange(nz))
    real, scratch = aligned(ny * most * POINT), (_line(ny, nz), aligned(2 * most * ky.size * POINT))
    for x, y, z, patch in patches:
        (rows, columns), empty[x] = patch.shape, False
        assert 0 <= y <= ny - rows and 0 <= z <= nz - columns
        blocks = math.ceil(columns / POINT)
        plane = real[: rows * blocks * POINT].reshape(rows, -1)
        plane[:, :columns], plane[:, columns:] = patch, 0
        target = values.reshape(-1)[x * (nz | 1) * POINT :], nx * (nz | 1)
        _forward_plane(plane, y, rows, z, blocks, *target, *y_axis, *z_axis, *scratch)
    values[:, empty] = 0


@compiled
def _forward_plane(
    plane: Points, y0: Int, rows: Int, z0: Int, blocks: Int, target: Points, stride: Int,
    y_plan: Ints, ny: Int, plus: Ints, minus: Ints, groups: Int,
    z_plan: Ints, nz: Int, z_places: Ints, line: Points, halves: Points,
) -> None:  # fmt: skip
    zero, length = Point(Vector.of(0), Vector.of(0)), groups * LANES
    for block in loop(0, blocks):
        for y in loop(0, ny):
            line[y] = zero
        for row in loop(0, rows):
            line[y0 + row] = plane[row * blocks + block]
        transform(line, y_plan)
        first = halves + block * 2 * length
        for ky in loop(0, length):
            ahead, behind = line[plus[ky]] * 0.5, line[minus[ky]].conjugate() * 0.5
            first[ky], first[length + ky] = ahead + behind, (behind - ahead).times_i()
    for group in loop(0, groups):
        for z in loop(0, nz):
            line[z] = zero
        for half in loop(0, blocks * 2):
            _transpose(halves + (half * length + group * LANES), line + (z0 + half * LANES))
        transform(line, z_plan)
        for kz in loop(0, nz):
            target[group * stride + kz] = line[z_places[kz]]


def _transpose(source: Points, target: Points, among: Ints | None = None) -> None:
    points = [source[i if among is None else among[i]] for i in range(LANES)]
    for i, point in enumerate(transposed(points)):
        target[i] = point


def _fetch(source: Points, stride: Int, nx: Int, plan: Ints, line: Points) -> None:
    """Transform a line along X, while the next is on its way."""
    for x in loop(0, nx):
        line[x] = source[x * stride]
        source.prefetch(x * stride + 1)
    transform(line, plan)


def along_x(values: np.ndarray, shape: Shape) -> None:
    """Make a spectrum, in place, of what `along_yz` left."""
    (nx, _, nz), planes = shape, aligned(values[0].size)
    assert values.shape == layout_of(shape)
    x_axis = plan_of(nx), nx, places(nx, np.arange(nx)), _line(nx)
    for group in values:
        planes[:] = group.ravel()
        _forward_x(planes, group, nz | 1, nz, *x_axis)


@compiled
def _forward_x(
    planes: Points, values: Points, stride: Int, nz: Int,
    plan: Ints, nx: Int, x_places: Ints, line: Points,
) -> None:  # fmt: skip
    for kz in loop(0, nz):
        _fetch(planes + kz, stride, nx, plan, line)
        for kx in loop(0, nx):
            values[kz * nx + kx] = line[x_places[kx]]


def _mirror(k: Int, n: Int, sign: Real) -> tuple[Int, Vector]:
    """|k|, and `sign` if k stands for a negative frequency."""
    negative = n < k * 2
    return negative.choose(n - k, k), Vector.of(negative.choose(sign, 1))


def _signs(odd: Sequence[bool]) -> tuple[int, int]:
    return (-1) ** odd[0], (-1) ** odd[2]


def folded_powers(
    values: np.ndarray, other: np.ndarray, shape: Shape, odd: Sequence[bool]
) -> Iterator[np.ndarray]:
    """Each group's Re(values conj(other)) with its mirror images, on axes (|kz|, |kx|, lane).

    `other` is as `along_yz` left it.
    """
    (nx, _, nz), layout = shape, layout_of(shape)
    x_axis = plan_of(nx), nx, places(nx, np.arange(nx)), _line(nx)
    for pair in zip(values.reshape(layout), other.reshape(layout), strict=True):
        power = np.zeros((nz // 2 + 1, nx // 2 + 1, LANES), np.float32)
        _power(*pair, nz | 1, nz, power, power.shape[1], *_signs(odd), *x_axis)
        yield power


@compiled
def _power(
    values: Points, other: Points, stride: Int, nz: Int,
    power: Vectors, width: Int, x_sign: Real, z_sign: Real,
    plan: Ints, nx: Int, x_places: Ints, line: Points,
) -> None:  # fmt: skip
    for kz in loop(0, nz):
        _fetch(other + kz, stride, nx, plan, line)
        row, sign = _mirror(kz, nz, z_sign)
        for kx in loop(0, nx):
            a, b = values[kz * nx + kx], line[x_places[kx]]
            column, other_sign = _mirror(kx, nx, x_sign)
            power[row * width + column] += (a.re * b.re + a.im * b.im) * (sign * other_sign)


def work_size(frame: Frame) -> int:
    """The floats between the two halves of an inverse transform."""
    return len(frame.tile[0]) * _plane_stride(frame) * POINT


def _plane_stride(frame: Frame) -> int:
    return groups_of(frame.shape[1]) * frame.shape[2] | 1


def back_along_x(
    values: np.ndarray,
    frame: Frame,
    factors: Iterable[np.ndarray],
    odd: Sequence[bool],
    work: np.ndarray,
) -> None:
    """Multiply by a kernel's transform, and leave the tile's planes in `work`.

    Each group's factor has axes (|kz|, |kx|, lane). It lacks an i if that has an odd power.
    """
    (nx, _, nz), wanted, turned = frame.shape, frame.tile[0], sum(odd) % 2
    assert values.shape == layout_of(frame.shape) and work.size == work_size(frame)
    x_axis = plan_of(nx), nx, places(nx, -np.asarray(wanted)), len(wanted), _line(nx)
    for group, factor in zip(range(len(values)), factors, strict=True):
        assert factor.shape == (nz // 2 + 1, nx // 2 + 1, LANES)
        kernel = factor, factor.shape[1], *_signs(odd), turned, (-1) ** turned
        target = work[group * nz * POINT :], _plane_stride(frame)
        _inverse_x(values[group], *kernel, *target, nz, *x_axis)


@compiled
def _inverse_x(
    values: Points, factor: Vectors, width: Int, x_sign: Real, z_sign: Real, turned: Int,
    re_sign: Real, work: Points, stride: Int, nz: Int,
    plan: Ints, nx: Int, x_places: Ints, count: Int, line: Points,
) -> None:  # fmt: skip
    for kz in loop(0, nz):
        row, sign = _mirror(kz, nz, z_sign)
        for kx in loop(0, nx):
            column, other_sign = _mirror(kx, nx, x_sign)
            weight, parts = (
                factor[row * width + column] * (sign * other_sign),
                values.parts(kz * nx + kx),
            )
            line[kx] = Point(parts[turned] * re_sign, parts[Int.of(1) - turned]) * weight
        transform(line, plan)
        for x in loop(0, count):
            work[x * stride + kz] = line[x_places[x]]
            work.prefetch(x * stride + kz + 1)


def back_along_zy(
    work: np.ndarray, frame: Frame, round_off: float, cells: Cells | None, tile: np.ndarray | None
) -> np.ndarray:
    """The values at `cells`, with zero for round-off. Only what they need is transformed.

    But a flat `tile` is filled whole. It needs room for one more point, and may lie over `work`
    if it starts a point before it.
    """
    (_, ny, nz), (tx, ty, tz) = frame.shape, map(len, frame.tile)
    groups, most = groups_of(ny), math.ceil(tz / POINT)
    assert work.size == work_size(frame) and (not cells or cells.shape == (tx, ty, tz))
    if tile is None:
        assert cells is not None
        columns, stride, tile = cells.columns, 0, aligned(ty * tz + POINT)
    else:
        columns, stride = np.tile([0, tz], (tx, 1)), ty * tz
        assert tile.size >= tx * stride + POINT
    index, starts = (
        (cells.index, cells.starts) if cells else (np.empty(0, np.int32), [0] * (tx + 1))
    )
    xs = np.flatnonzero(np.diff(columns))
    first, last = columns[xs].T
    blocks, starts = -((first - last) // POINT), np.asarray(starts)
    planes = np.stack([xs, first, blocks, starts[xs], starts[xs + 1]], axis=1, dtype=np.int64)
    y_axis = plan_of(ny), ny, ny // 2 + 1, groups, places(ny, -np.asarray(frame.tile[1])), ty
    z_axis = plan_of(nz), nz, places(nz, -(frame.tile[2].start + np.arange(tz + POINT))), tz
    found = np.empty(len(index), np.float32)
    scratch = _line(ny, nz), aligned(2 * most * groups * LANES * POINT)
    slots = None if cells is None else cells.places
    output = (
        round_off,
        tile,
        stride,
        index,
        slots is not None,
        index if slots is None else slots,
        found,
    )
    _inverse_planes(
        work, _plane_stride(frame), planes, len(planes), *output, *y_axis, *z_axis, *scratch
    )
    return found


@compiled
def _inverse_planes(
    work: Points, work_stride: Int, planes: Ints, count: Int,
    round_off: Real, tile: Reals, stride: Int,
    index: ShortInts, moved: Int, slots: ShortInts, found: Reals,
    y_plan: Ints, ny: Int, half_y: Int, groups: Int, y_places: Ints, ty: Int,
    z_plan: Ints, nz: Int, z_places: Ints, tz: Int, line: Points, halves: Points,
) -> None:  # fmt: skip
    length = groups * LANES
    for n in loop(0, count):
        x, z0, blocks, start, stop = (planes[n * 5 + i] for i in range(5))
        for group in loop(0, groups):
            source = work + (x * work_stride + group * nz)
            for kz in loop(0, nz):
                line[kz] = source[kz]
            transform(line, z_plan)
            for half in loop(0, blocks * 2):
                target = halves + (half * length + group * LANES)
                _transpose(line, target, z_places + (z0 + half * LANES))
        plane = tile + x * stride
        for done in loop(0, blocks):
            block = blocks - done - 1  # the last runs over into the next row, so it goes first
            first = halves + block * 2 * length
            for ky in loop(0, half_y):
                a, b = first[ky], first[length + ky].times_i()
                line[ny - ky], line[ky] = (a - b).conjugate(), a + b
            transform(line, y_plan)
            for y in loop(0, ty):
                parts, row = line.parts(y_places[y]), plane + (y * tz + z0 + block * POINT)
                for i in range(2):
                    value = parts[i]
                    row.vectors(LANES)[i] = (abs(value) <= round_off).choose(Vector.of(0), value)
        for cell in loop(start, stop):
            found[(moved < 1).choose(cell, slots[cell])] = plane[index[cell]]
