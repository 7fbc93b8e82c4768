"""What a map says of its axes, in a FITS header or in coordinates, and the grid that follows."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Grid, Shape
from conker_dask.geometry.lattice import box_sides, check_size
from conker_dask.inputs.formats.nd_array import Array
from conker_dask.inputs.units import is_blank, length_scale

CUBIC = 1e-5
"""Sizes that differ by less than this fraction are the same."""
_MATRIX = "(PC|CD)0*[123]_?0*[123]"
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


def from_dimensions(array: Array) -> list[Axis]:
    """From named dimensions and their coordinates. Failing those, `cell_size` gives the step."""
    size = np.ravel(array.attrs.get("cell_size", []))
    usable = size.dtype.kind in "fiu" and len(size) in (1, 3) and (size > 0).all()
    steps = np.broadcast_to(size if usable else np.array(None), 3).tolist()
    axes = []
    for name, cells, step in zip(array.dims or [""] * 3, array.shape, steps, strict=True):
        axis = Axis(name)
        if (centres := array.coords.get(name)) and centres.shape == (cells,):
            axis = _along(name, centres[(slice(None),)], str(centres.attrs.get("units", "")))
        axes.append(axis if axis.step else replace(axis, step=step))
    return axes


def _along(name: str, centres: np.ndarray, unit: str) -> Axis:
    if centres.dtype.kind not in "fiu" or hasattr(centres, "mask"):
        return Axis(name, 0, math.nan, unit)
    rounding = 2 * np.spacing(np.abs(centres).max()) if centres.dtype.kind == "f" else 0
    values = centres.astype(float)
    if len(values) == 1:
        return Axis(name, values[0], None, unit)
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    uneven = not step or not np.abs(values - even).max() <= 1e-3 * abs(step) + rounding
    return Axis(name, float(values[0]), math.nan if uneven else float(step), unit)


def from_header(text: str, label: str) -> tuple[list[Axis], Shape]:
    """The axes of a FITS image in NumPy's order, and their places in that of its WCS."""
    from astropy.io import fits

    header = fits.Header.fromstring(text)
    world = [Axis(str(header.get(f"CTYPE{i}", "")).strip()) for i in (1, 2, 3)]
    if not any(re.fullmatch(f"CDELT[123]|{_MATRIX}", key) for key in header):
        return world[::-1], (2, 1, 0)
    world = [replace(a, unit=str(header.get(f"CUNIT{i}", ""))) for i, a in enumerate(world, 1)]
    wcs = _wcs(header, world, label)
    matrix = wcs.wcs.get_cdelt()[:, None] * wcs.wcs.get_pc()
    used = np.abs(matrix) > 1e-9 * np.abs(matrix).max(axis=1, keepdims=True)
    turned = any(header.get(f"CROTA{i}", 0) for i in (1, 2, 3))  # astropy turns only sky axes
    if turned or (used.sum(axis=0) != 1).any() or (used.sum(axis=1) != 1).any():
        raise ConkerError(
            f"{label}: its WCS is rotated, sheared or has a step of zero ({matrix.tolist()}).\n"
            "Resample the map onto cubic cells that follow the coordinate axes."
        )
    axes, along = [Axis()] * 3, used.argmax(axis=1).tolist()
    for i, j in enumerate(along):
        cells = header[f"{'Z' * ('ZIMAGE' in header)}NAXIS{j + 1}"]
        centres = wcs.wcs_pix2world(np.outer(range(cells), np.eye(3)[j]), 0)[:, i]
        step = math.nan if math.isnan(_along("", centres, "").step or 0) else float(matrix[i, j])
        axes[2 - j] = replace(world[i], first=float(centres[0]), step=step)
    return axes, tuple(2 - j for j in along)


def _wcs(header: Any, world: Sequence[Axis], label: str) -> Any:
    """Astropy is not shown the units, as it knows no Mpc/h, nor the types of sky axes."""
    from astropy.wcs import WCS

    geometry = f"(CRPIX|CRVAL|CDELT)[123]|{_MATRIX}"
    cards = {"WCSAXES": 3} | {key: header[key] for key in header if re.fullmatch(geometry, key)}
    cards |= {f"CTYPE{i}": axis.name for i, axis in enumerate(world, 1) if axis.is_length}
    if rows := {key.strip("CD0")[0] for key in cards if re.match(r"CD\d", key)}:
        # A sky image's CD matrix is often kept beside a CDELT3.
        cards |= {f"CD{i}_{i}": cards.get(f"CDELT{i}", 1) for i in set("123") - rows}
    try:
        with warnings.catch_warnings(action="ignore"):  # of old spellings, which it accepts
            return WCS(type(header)(cards), fix=False)
    except (ValueError, MemoryError) as error:  # its word for a table of coordinates
        raise ConkerError(
            f"{label}: its WCS is singular, tabulated or faulty ({str(error).splitlines()[-1]})\n"
            "Mend the header, or resample the map onto cubic cells."
        ) from error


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
