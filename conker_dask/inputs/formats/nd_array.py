"""Arrays that are read a box at a time, and tables whose columns lie in such arrays."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from conker_dask.inputs.files import File, damaged, unpacked
from conker_dask.inputs.formats.packing import Encoding, cf_encoding, declared
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    SAMPLE_PLACES,
    SAMPLE_ROWS,
    Block,
    Span,
    Table,
)

Key = tuple[slice, ...]
Reader = Callable[[Key], np.ndarray]


class Handles(contextlib.ExitStack):
    """What is open while arrays are read. Those of one file can share what they open `once`."""

    def __init__(self) -> None:
        super().__init__()
        self.once = cache(lambda opener, file: self.enter_context(opener(file)))
        self.callback(self.once.cache_clear)


@dataclass(frozen=True, kw_only=True, eq=False)
class Array(ABC):
    shape: tuple[int, ...]
    dtype: np.dtype  # as stored
    encoding: Encoding = field(default_factory=Encoding)
    attrs: Mapping[str, Any] = field(default_factory=dict, repr=False)
    dims: Sequence[str] = ()  # of a map, with their coordinates
    coords: Mapping[str, "Array"] = field(default_factory=dict, repr=False)
    least_rows: int = 1  # reading fewer would decode a chunk again and again

    @abstractmethod
    def reader(self, handles: Handles) -> Reader:
        """Gives the numbers in a box as they are stored."""

    def __getitem__(self, key: Key) -> np.ndarray:
        with Handles() as handles:
            return self.encoding(self.reader(handles)(key))

    def seekable(self, scratch: str | None) -> Self:
        """The same array, such that a box costs no more than its share."""
        return self


def description(item: Any, group: Any = None) -> dict[str, Any]:
    """The fields of `Array`, for an array of NumPy, Dask, xarray, h5py or Zarr."""
    attrs, dtype = declared(item), np.dtype(item.dtype)
    dims = getattr(getattr(item, "metadata", item), "dimension_names", None)
    dims = dims or getattr(item, "attrs", {}).get("_ARRAY_DIMENSIONS") or getattr(item, "dims", ())
    return {
        "shape": item.shape,
        "dtype": dtype,
        "encoding": cf_encoding(attrs, dtype, getattr(item, "encoding", None)),
        "attrs": {k: v for k, v in declared(group).items() if k == "cell_size"} | attrs,
        "dims": [str(getattr(dim, "label", dim) or "") for dim in dims],
    }


@dataclass(frozen=True, eq=False)
class FileArray(Array):
    file: File

    def seekable(self, scratch: str | None) -> Self:
        return replace(self, file=unpacked(self.file, scratch))


@dataclass(frozen=True, eq=False)
class Raw(FileArray):
    """Cells side by side from byte `start` on, as in npy and FITS. This is the fast path."""

    start: int
    fortran: bool = False

    def __post_init__(self) -> None:
        needed = self.start + math.prod(self.shape) * self.dtype.itemsize
        if not self.file.packed and self.file.size < needed:
            raise damaged(self.file.label, f"it holds {self.file.size:,} bytes of {needed:,}")

    def reader(self, handles: Handles) -> Reader:
        stream = handles.enter_context(self.file.open())  # its own, for its own read-ahead
        # The next box overwrites the last, so that one buffer stays in cache.
        return partial(self._read, stream, cache(partial(np.empty, dtype=self.dtype)))

    def _read(self, stream: Any, buffer: Any, key: Key) -> np.ndarray:
        order = slice(None, None, -1 if self.fortran else 1)
        shape, key = self.shape[order], (key + (slice(None),) * (len(self.shape) - len(key)))[order]
        box = [range(n)[part] for n, part in zip(shape, key, strict=True)]
        values = buffer(tuple(map(len, box)))
        if values.shape[1:] == shape[1:]:
            self._fill(stream, values, box[0].start * math.prod(shape[1:]))
        else:
            rows = np.empty((len(box[1]), *shape[2:]), self.dtype)
            for target, plane in zip(values, box[0], strict=True):
                self._fill(stream, rows, (plane * shape[1] + box[1].start) * math.prod(shape[2:]))
                target[:] = rows[:, *key[2:]]
        return values.T if self.fortran else values

    def _fill(self, stream: Any, cells: np.ndarray, first: int) -> None:
        stream.seek(self.start + first * self.dtype.itemsize)
        view = cells.reshape(-1).view(np.uint8).data
        while view:
            if not (count := stream.readinto(view)):
                raise damaged(self.file.label, "it ends before its data do")
            view = view[count:]


@dataclass(frozen=True)
class Place:
    """Where a column lies."""

    array: FileArray
    key: str | int | None = None  # a field of its records, or a column of a 2-d array
    encoding: Encoding | None = None  # if not the array's

    def values(self, stored: np.ndarray) -> np.ndarray:
        if self.key is not None:
            stored = stored[self.key] if isinstance(self.key, str) else stored[:, self.key]
        return (self.encoding or self.array.encoding)(stored)


@dataclass(frozen=True, kw_only=True)
class ArrayTable(Table):
    places: Mapping[str, Place]
    by_column: bool = False  # its one 2-d array is a stack of columns

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        places = {name: self.places[name] for name in names}
        arrays = {place.array for place in places.values()}
        width = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays) // max(self.rows, 1)
        room = BLOCK_BYTES * (
            1 if all(isinstance(a, Raw) for a in arrays) else 2
        )  # calls cost more
        step = max(min(BLOCK_ROWS, room // max(width, 1)), *(a.least_rows for a in arrays))
        with Handles() as handles:
            readers = {array: array.reader(handles) for array in arrays}
            for first in range(*span, step):
                rows = slice(first, min(first + step, span[1]))
                stored = {
                    array: read((slice(None), rows)).T if self.by_column else read((rows,))
                    for array, read in readers.items()
                }
                yield {name: place.values(stored[place.array]) for name, place in places.items()}

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        if any(self.places[name].array.file.packed for name in names):
            return self.blocks((0, min(self.rows, SAMPLE_ROWS * SAMPLE_PLACES)), names)
        return super().sample(names)

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        places = {name: self.places[name] for name in names}
        arrays = {place.array: place.array.seekable(scratch) for place in places.values()}
        places = {name: replace(p, array=arrays[p.array]) for name, p in places.items()}
        columns = tuple(column for column in self.columns if column.name in places)
        return replace(self, places=places, columns=columns)


def is_by_column(shape: Sequence[int]) -> bool:
    """Whether a plain 2-d array is a stack of columns, as `np.array([ra, dec, z])` is."""
    return 3 <= shape[0] <= 8 and shape[1] > 16
