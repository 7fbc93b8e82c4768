"""A map as it is stored, and reading it on (X, Y, Z)."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Box, Shape, boxes_of, chunks_of, slices
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.nd_array import Array
from conker_dask.inputs.formats.sources import is_map, open_map
from conker_dask.inputs.maps.axes import Axis, from_dimensions, from_header, xyz_order
from conker_dask.inputs.table import reals

__all__ = ["Image", "is_map", "open_image"]
DIGEST_BOX = (128, 128, 128)


@dataclass(frozen=True, eq=False)
class Image:
    """A map as it is stored, and how that lies in space."""

    array: Array
    stored_axes: Sequence[Axis]
    default_order: Shape  # the stored axes that are X, Y and Z if no names tell
    label: str
    origin: File | str  # its file, or the digest of what is in memory

    @property
    def paths(self) -> tuple[str, ...]:
        return () if isinstance(self.origin, str) else (self.origin.path,)

    @property
    def content(self) -> Any:
        """Changes whenever the values do."""
        return self.origin if isinstance(self.origin, str) else self.origin.fingerprint()

    @property
    def order(self) -> Shape:
        return xyz_order(self.stored_axes) or self.default_order

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape[axis] for axis in self.order)

    @property
    def axes(self) -> list[Axis]:
        return [self.stored_axes[axis] for axis in self.order]

    @property
    def is_placed(self) -> bool:
        return any(axis.first is not None for axis in self.stored_axes)

    def read(self, box: Box) -> np.ndarray:
        """New float64 values on `box`, with coordinates that rise along every axis."""
        stored = list(box)
        for side, n, axis, place in zip(box, self.shape, self.axes, self.order, strict=True):
            stored[place] = range(n - side.stop, n - side.start) if axis.falls else side
        values = self.array[slices(tuple(stored))].transpose(self.order)
        values = reals(values) if hasattr(values, "mask") else values
        falling = tuple(number for number, axis in enumerate(self.axes) if axis.falls)
        return np.array(np.flip(values, falling), dtype=float, order="C")


def open_image(source: Any) -> Image:
    """The one map in a file or object. "file.h5[name]" chooses among several."""
    file, label, array = open_map(source)
    if array.dtype.kind not in "fiub" or not all(array.shape):
        raise ConkerError(
            f"{label} holds {array.dtype} on {array.shape} cells; a map needs real numbers."
        )
    header = array.attrs.get("header")
    axes, order = from_header(header, label) if header else (from_dimensions(array), (0, 1, 2))
    bare = replace(array, attrs={}, coords={})  # every task carries it
    return Image(bare, axes, order, label, file or _digest(array))


def _digest(array: Any) -> str:
    """Of the values: a lazy array's name stays the same when its files are rewritten."""
    chunks = getattr(array.values, "chunks", None)
    if not chunks or not isinstance(chunks[0], tuple):  # Dask's own are read once each
        chunks = chunks_of(array.shape, DIGEST_BOX)
    found = hashlib.sha256()
    for _, box in boxes_of(chunks):
        found.update(np.ascontiguousarray(reals(array[slices(box)])).data)
    return found.hexdigest()
