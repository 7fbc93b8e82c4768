"""Three-dimensional arrays in files and in memory, each read one box at a time."""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Shape, boxes_of, chunks_of, slices
from conker_dask.inputs.files import File, damaged, unpacked

Key = tuple[slice, ...]
DIGEST_BOX = (128, 128, 128)


class Array:
    """Gives the values in a box, with NaN where the format marks them as missing."""

    def __getitem__(self, key: Key) -> np.ndarray:
        raise NotImplementedError

    def seekable(self, scratch: str | None) -> Self:
        """The same array, such that a box costs no more than its share."""
        return self


@dataclass(frozen=True)
class _InFile(Array):
    file: File

    def seekable(self, scratch: str | None) -> Self:
        return replace(self, file=unpacked(self.file, scratch))


@dataclass(frozen=True)
class Raw(_InFile):
    """Values in C order from byte `start` on, as in npy files and FITS images."""

    start: int
    dtype: np.dtype
    shape: Shape
    scale: float = 1
    zero: float = 0
    blank: int | None = None

    def __post_init__(self) -> None:
        needed = self.start + math.prod(self.shape) * self.dtype.itemsize
        if not self.file.packed and self.file.size < needed:
            raise damaged(self.file.label, f"{self.file.size:,} bytes of {needed:,}")

    def __getitem__(self, key: Key) -> np.ndarray:
        planes, rows, columns = (range(n)[part] for n, part in zip(self.shape, key, strict=True))
        values = np.empty((len(planes), len(rows), len(columns)))
        row_bytes = self.shape[2] * self.dtype.itemsize
        with self.file.open() as stream:
            for target, plane in zip(values, planes, strict=True):
                stream.seek(self.start + (plane * self.shape[1] + rows.start) * row_bytes)
                content = stream.read(len(rows) * row_bytes)
                if len(content) < len(rows) * row_bytes:
                    raise EOFError(f"it ends in plane {plane}")
                target[:] = np.frombuffer(content, self.dtype).reshape(len(rows), -1)[:, key[2]]
        if self.blank is not None:
            values[values == self.blank] = np.nan
        return values if (self.scale, self.zero) == (1, 0) else values * self.scale + self.zero


@dataclass(frozen=True)
class Transposed(Array):
    """An array that is stored in Fortran order."""

    stored: Array

    def __getitem__(self, key: Key) -> np.ndarray:
        return self.stored[key[::-1]].T

    def seekable(self, scratch: str | None) -> Self:
        return replace(self, stored=self.stored.seekable(scratch))


@dataclass(frozen=True)
class TiledFits(_InFile):
    number: int

    def __getitem__(self, key: Key) -> np.ndarray:
        from astropy.io import fits

        with self.file.open() as stream, fits.open(stream, memmap=False) as hdus:
            hdu = hdus[self.number]
            return hdu.section[(0,) * (len(hdu.shape) - 3) + key]


@dataclass(frozen=True)
class Hdf5(_InFile):
    name: str

    def __getitem__(self, key: Key) -> np.ndarray:
        import h5py

        with self.file.open() as stream, h5py.File(stream, "r") as root:
            return root[self.name][key]


@contextlib.contextmanager
def open_netcdf(file: File, group: str | None) -> Iterator[Any]:
    """`group` is None for the classic format."""
    import xarray as xr

    options: dict[str, Any] = {"engine": "scipy"}
    if group is not None:
        options = {"engine": "h5netcdf", "group": group or None, "phony_dims": "sort"}
    with file.open() as stream:
        # Given a path, the classic format is mapped and not read whole.
        by_path = group is None and not file.packed and "://" not in file.path
        source: Any = file.path if by_path else stream
        try:
            dataset = xr.open_dataset(source, decode_times=False, cache=False, **options)
        except (ValueError, TypeError, IndexError) as error:
            raise damaged(file.label, str(error)) from error
        with dataset:
            yield dataset


@dataclass(frozen=True)
class NetCdf(_InFile):
    group: str | None
    name: str

    def __getitem__(self, key: Key) -> np.ndarray:
        with open_netcdf(self.file, self.group) as dataset:
            return dataset[self.name].variable[key].values


@dataclass(frozen=True, eq=False)
class Indexable(Array):
    """A NumPy, Dask or Zarr array, or an xarray variable, which may itself be lazy."""

    values: Any
    label: str

    def __getitem__(self, key: Key) -> np.ndarray:
        try:
            part = self.values[key]
            if hasattr(part, "compute"):  # we are inside a task already
                part = part.compute(scheduler="synchronous")
        except (OSError, RuntimeError) as error:
            raise ConkerError(f"{self.label} cannot be read ({error}).") from error
        if np.ma.isMaskedArray(part):
            return np.ma.filled(part.astype(float), np.nan)
        return np.asarray(part)

    def digest(self) -> str:
        """Of the values: a lazy array's name stays the same when its files are rewritten."""
        chunks = getattr(self.values, "chunks", None)
        if not chunks or not isinstance(chunks[0], tuple):  # Dask's own are read once each
            chunks = chunks_of(self.values.shape, DIGEST_BOX)
        digest = hashlib.sha256()
        for _, box in boxes_of(chunks):
            digest.update(np.ascontiguousarray(self[slices(box)], dtype=float).data)
        return digest.hexdigest()
