"""The chunk files of one Zarr array: which are there, and moving values in and out of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Box, Shape, slices
from conker_dask.runtime.checksums import read_sealed, write_sealed
from conker_dask.runtime.location import PARTIAL, Location

UNDECODABLE = (ValueError, RuntimeError, FileNotFoundError)
OURS = (["crc32c"], ["blosc", "crc32c"])
"""Chunks with these codecs go straight to their files: Zarr would copy each several times."""
PACKING: dict[str, Any] = {"cname": "lz4", "clevel": 3}


def write_box(store: Location, array: Any, box: Box, values: np.ndarray) -> None:
    """`box` consists of whole chunks."""
    if (codecs := codecs_of(array)) not in OURS:
        array[slices(box)] = values
        return
    for index, part in _chunks_in(array, box):
        chunk = values[slices(part, box)]
        # A plain chunk that only lacks its last planes is not copied: NaN follows it in the file.
        packed, whole_planes = bool(codecs[1:]), chunk.shape[-2:] == array.chunks[-2:]
        if chunk.shape != array.chunks and (packed or not whole_planes):
            room = [(0, n - side) for n, side in zip(array.chunks, chunk.shape, strict=True)]
            chunk = np.pad(chunk, room, constant_values=np.nan)
        chunk = np.ascontiguousarray(chunk, "<f4")
        rest = np.full(math.prod(array.chunks) - chunk.size, np.nan, "<f4")
        write_sealed(
            store / _file(array.path, index), _blosc().encode(chunk) if packed else chunk, rest
        )


def read_box(store: Location, array: Any, box: Box) -> np.ndarray | None:
    """None if a chunk is lost or damaged."""
    values, codecs = None, codecs_of(array)
    (index, part), *others = _chunks_in(array, box)
    with unless_undecodable():
        if others or codecs not in OURS:
            values = array[slices(box)]
        elif content := read_sealed(store / _file(array.path, index)):
            chunk = np.frombuffer(_blosc().decode(content) if codecs[1:] else content, "<f4")
            values = chunk.reshape(array.chunks)[slices(box, part)]
    return None if values is None or np.isnan(values.min()) else values


def _blosc() -> Any:
    from numcodecs import Blosc

    return Blosc(**PACKING, shuffle=Blosc.NOSHUFFLE)


def culprit(store: Location, array: Any, box: Box) -> str:
    """The file, among those that hold `box`, which cannot be read."""
    bad = (at for at, part in _chunks_in(array, box) if read_box(store, array, part) is None)
    return next((_file(array.path, at) for at in bad), array.path)


@contextmanager
def unless_undecodable() -> Iterator[None]:
    """Pass over bytes that make no sense, but not over storage that does not answer."""
    try:
        yield
    except ConkerError:
        raise
    except UNDECODABLE:
        pass


def codecs_of(array: Any) -> list[str]:
    return [codec.to_dict()["name"] for codec in array.compressors]


def chunk_shape(about: Mapping[str, Any]) -> Shape:
    return tuple(about["chunk_grid"]["configuration"]["chunk_shape"])


def present(sizes: Mapping[str, int], name: str, chunk: Shape, codecs: list[str]) -> list[str]:
    """An array's chunk files. Without any codec, one that was cut short shows by its size."""
    least = 1 if codecs else 4 * math.prod(chunk)
    chunks = (f for f in sizes if f.startswith(f"{name}/c") and not f.endswith(PARTIAL))
    return [file for file in chunks if sizes[file] >= least]


def _file(name: str, index: Shape) -> str:
    return ".".join([f"{name}/c", *map(str, index)])


def _chunks_in(array: Any, box: Box) -> Iterator[tuple[Shape, Box]]:
    """The index and the box of each chunk that `box` touches."""
    spans = (range(s.start // n, -(-s.stop // n)) for s, n in zip(box, array.chunks, strict=True))
    for index in itertools.product(*spans):
        sides = zip(index, array.chunks, array.shape, strict=True)
        yield index, tuple(range(i * n, min((i + 1) * n, side)) for i, n, side in sides)
