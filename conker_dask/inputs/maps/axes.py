"""What a map says of its axes, in a FITS header or in coordinates, and the grid that follows."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Grid, Shape
from conker_dask.geometry.lattice import box_sides, check_size
from conker_dask.inputs.units import is_blank, length_scale

CUBIC = 1e-5
"""Sizes that differ by less than this fraction are the same."""
_NOT_LENGTHS = re.compile(
    r"(ra|dec|[geh]?lon|[geh]?lat|longitude|latitude|freq|frequency|wave|wavelength|awav|wavn"
    r"|vrad|vopt|velo|velocity|felo|zopt|redshift|ener|time)(-.*)?"
)


@dataclass(frozen=True)
class Axis:
    """One axis of an array as it is stored."""

    name: str = ""
    first: float | None = None  # the centre of cell 0
    step: float | None = None  # NaN if the coordinates are uneven
    unit: str = ""

    @property
    def falls(self) -> bool:
        return self.step is not None and self.step < 0

    @property
    def is_length(self) -> bool:
        if is_blank(self.unit):
            return not _NOT_LENGTHS.fullmatch(self.name.lower())
        return length_scale(self.unit)[0] is not None


def xyz_order(axes: Sequence[Axis]) -> Shape | None:
    """Which axis is X, which Y and which Z, if their names tell."""
    names = [axis.name.lower() for axis in axes]
    return tuple(map(names.index, "xyz")) if sorted(names) == list("xyz") else None


def from_coordinates(name: str, centres: np.ndarray, unit: str) -> Axis:
    if centres.dtype.kind not in "fiu":
        return Axis(name, 0, math.nan, unit)
    rounding = 2 * np.spacing(np.abs(centres).max()) if centres.dtype.kind == "f" else 0
    values = centres.astype(float)
    if len(values) == 1:
        return Axis(name, values[0], None, unit)
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    uneven = not step or not np.abs(values - even).max() <= 1e-3 * abs(step) + rounding
    return Axis(name, float(values[0]), math.nan if uneven else float(step), unit)


def from_header(header: Mapping[str, Any], label: str) -> tuple[list[Axis], Shape]:
    """The axes of a FITS image in NumPy's order, and their places in that of its WCS."""
    numbers = (1, 2, 3)
    names = [str(header.get(f"CTYPE{i}", "")).strip() for i in numbers]
    has_matrix = any(f"CD{i}_{j}" in header for i in numbers for j in numbers)
    if not has_matrix and not any(f"CDELT{i}" in header for i in numbers):
        return [Axis(name) for name in names[::-1]], (2, 1, 0)

    def element(i: int, j: int) -> float:
        if has_matrix and any(f"CD{i}_{k}" in header for k in numbers):
            return float(header.get(f"CD{i}_{j}", 0))
        return float(header.get(f"CDELT{i}", 1)) * float(header.get(f"PC{i}_{j}", i == j))

    matrix = np.array([[element(i, j) for j in numbers] for i in numbers])
    used = np.abs(matrix) > 1e-9 * np.abs(matrix).max(axis=1, keepdims=True)
    turned = any(header.get(f"CROTA{i}", 0) for i in numbers)
    if turned or (used.sum(axis=0) != 1).any() or (used.sum(axis=1) != 1).any():
        raise ConkerError(
            f"{label}: its WCS is rotated, sheared or has a step of zero ({matrix.tolist()}).\n"
            "Resample the map onto cubic cells that follow the coordinate axes."
        )
    axes, along = [Axis()] * 3, used.argmax(axis=1).tolist()
    for i, j in enumerate(along):
        step = float(matrix[i, j])
        first = header.get(f"CRVAL{i + 1}", 0) + step * (1 - header.get(f"CRPIX{j + 1}", 0))
        axes[2 - j] = Axis(names[i], first, step, str(header.get(f"CUNIT{i + 1}", "")))
    return axes, tuple(2 - j for j in along)


def grid_of(
    label: str,
    shape: Shape,
    axes: Sequence[Axis],
    *,
    cell_size: float | None,
    box_size: Sequence[float] | None,
    cosmology: Cosmology,
) -> Grid:
    """The grid of a map whose axes are in the order X, Y, Z. A `box_size` makes it periodic."""
    sizes: dict[str, float] = {}
    if box_size:
        sides = np.divide(box_sides(box_size), shape)
        sizes["--box-size"] = _cubic(f"{label}, with {shape} cells in that --box-size,", sides)
    if cell_size:
        sizes["--cell-size"] = cell_size
    scales, unit = [1.0] * 3, cosmology.unit
    placed = _is_placed(label, axes, next(iter(sizes.values()), None))
    if placed:
        scales, unit = _scales(label, axes, cosmology)
        steps = [abs(a.step) * s for a, s in zip(axes, scales, strict=True) if a.step]
        sizes["its own coordinates"] = _cubic(label, steps)
    if not sizes:
        raise ConkerError(
            f"{label} does not say how large its cells are.\n"
            "Give --cell-size, or --box-size if the map is a periodic box."
        )
    cell = next(iter(sizes.values()))
    if not np.allclose(list(sizes.values()), cell, rtol=CUBIC, atol=0):
        listing = " and ".join(f"{size:.7g} by {why}" for why, size in sizes.items())
        raise ConkerError(f"{label}: its cells measure {listing}. Maps are never resampled.")
    origin = tuple(
        (axis.first * scale - cell * ((n - 1) * axis.falls + 0.5))
        if placed and axis.first is not None
        else 0.0
        for axis, scale, n in zip(axes, scales, shape, strict=True)
    )
    grid = Grid(origin, shape, cell, periodic=bool(box_size), unit=unit)
    check_size(grid.box, cell)
    return grid


def _is_placed(label: str, axes: Sequence[Axis], given: float | None) -> bool:
    """Whether the map's coordinates are lengths that place its cells."""
    steps = [axis.step for axis in axes if axis.step is not None]
    if others := [axis for axis in axes if axis.step is not None and not axis.is_length]:
        listing = ", ".join(f"{axis.name} [{axis.unit}]".removesuffix(" []") for axis in others)
        if given is None:
            raise ConkerError(
                f"{label}: its axes {listing} are not lengths.\nResample it onto cubic comoving "
                "cells. If its cells are such already, give their side with --cell-size."
            )
        warn(
            f"{label}: its axes {listing} are not lengths. They are ignored, and each cell is "
            f"taken as a cube of side {given:g}."
        )
        return False
    if np.isnan(steps).any():
        raise ConkerError(f"{label}: its coordinates are not evenly spaced. Resample the map.")
    counts_cells = all(abs(step) == 1 for step in steps) and all(is_blank(a.unit) for a in axes)
    return bool(steps) and not (counts_cells and given not in (None, 1))


def _scales(label: str, axes: Sequence[Axis], cosmology: Cosmology) -> tuple[list[float], str]:
    """The factor to the grid's unit along each axis, and that unit."""
    declared = [length_scale(axis.unit) for axis in axes]
    scales = [(scale or 1.0) / (cosmology.h if per_h else 1) for scale, per_h in declared]
    units = {cosmology.unit if per_h else "Mpc" for scale, per_h in declared if scale}
    if len(units) > 1:
        raise ConkerError(f"{label}: its axes mix Mpc and Mpc/h. Give --h0 to convert them.")
    return scales, units.pop() if units else cosmology.unit


def _cubic(label: str, sides: Any) -> float:
    if not np.allclose(sides, sides[0], rtol=CUBIC, atol=0):
        raise ConkerError(
            f"{label} has cells of {' x '.join(f'{side:.7g}' for side in sides)}, which are not "
            "cubic.\nResample the map onto cubic cells, as xarray's interp or coarsen can."
        )
    return float(sides[0])
