"""Zarr stores of format 2 or 3: a group, or one array named by its own path."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import zarr

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.named_arrays import choices_among
from conker_dask.inputs.formats.nd_array import FileArray, Handles, Key, Reader, description
from conker_dask.runtime.location import Location


@dataclass(frozen=True, eq=False)
class _ZarrArray(FileArray):
    place: Location

    def reader(self, handles: Handles) -> Reader:
        return partial(self._read, zarr.open_array(self.place.zarr(), mode="r"))

    def _read(self, array: Any, key: Key) -> Any:
        try:
            return array[key]
        except ConkerError:
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise damaged(self.file.label, f"{self.place.name} cannot be read: {error}") from error

    def seekable(self, scratch: str | None) -> "_ZarrArray":
        return self


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    try:
        root = zarr.open(file.location.zarr(), mode="r")
        if isinstance(root, zarr.Array):
            arrays = {"": _array(file, file.location, root)}
        else:
            members = sorted(root.members(max_depth=None), key=lambda member: member[0])
            found = {path: item for path, item in members if isinstance(item, zarr.Array)}
            arrays = {f"/{p}": _array(file, file.location / p, item) for p, item in found.items()}
    except ConkerError:
        raise
    except ValueError as error:
        raise damaged(file.label, str(error)) from error
    return choices_among(file, "Zarr", arrays, wanted)


def _array(file: File, place: Location, item: Any) -> _ZarrArray:
    array = _ZarrArray(file, place, **description(item), least_rows=(*item.chunks, 1)[0])
    if item.ndim != 3 or not any(array.dims):
        return array
    try:  # the coordinates lie beside it
        group = zarr.open_group(place.parent.zarr(), mode="r")
    except (FileNotFoundError, ValueError):
        return array
    beside = {dim: group.get(dim) for dim in array.dims if dim}
    axes = {dim: axis for dim, axis in beside.items() if getattr(axis, "ndim", 0) == 1}
    coords = {dim: _array(file, place.parent / dim, axis) for dim, axis in axes.items()}
    return replace(array, **description(item, group), coords=coords)
