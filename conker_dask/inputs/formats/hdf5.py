"""HDF5: a compound dataset, a 2-d dataset, or a group with a dataset per column."""

import contextlib
import io
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import h5py
import numpy as np

from conker_dask.inputs.files import File, unpacked
from conker_dask.inputs.formats.groups import choose_group
from conker_dask.inputs.formats.in_memory import is_by_column
from conker_dask.inputs.formats.metadata import declared_units
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Block,
    Column,
    Span,
    Table,
    decode,
    numbered,
    vector_size,
    with_missing,
)

_CHUNK_CACHE = 16 << 20  # so that a compressed chunk is not inflated again for each block


@contextlib.contextmanager
def opened(file: File) -> Iterator[h5py.File]:
    with file.open() as stream:
        if file.packed:  # meet any damage here: h5py garbles errors raised while it seeks the end
            stream.seek(0, io.SEEK_END)
        local = not file.packed and "://" not in file.path
        with h5py.File(
            file.path if local else stream, "r", rdcc_nbytes=_CHUNK_CACHE, locking="best-effort"
        ) as root:
            yield root


@dataclass(frozen=True)
class _Place:
    dataset: str
    key: str | int | None = None  # a field, or the column of a 2-d dataset
    fill: float | None = None  # netCDF's mark of a missing value


@dataclass(frozen=True, kw_only=True)
class Hdf5Table(Table):
    file: File
    places: Mapping[str, _Place]
    by_column: bool = False

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        return self._read([span], names)

    def _read(self, spans: Sequence[Span], names: Sequence[str]) -> Iterator[Block]:
        with opened(self.file) as root:
            datasets = {path: root[path] for path in {self.places[n].dataset for n in names}}
            width = sum(item.nbytes // self.rows for item in datasets.values())
            step = max(1, min(BLOCK_ROWS, 2 * BLOCK_BYTES // max(width, 1)))
            for start, stop in spans:
                for first in range(start, stop, step):
                    rows = slice(first, min(first + step, stop))
                    read = {
                        path: item[:, rows].T if self.by_column else item[rows]
                        for path, item in datasets.items()
                    }
                    yield {name: _pick(read, self.places[name]) for name in names}

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        return replace(self, file=unpacked(self.file, scratch))


def _pick(read: Block, place: _Place) -> np.ndarray:
    values = read[place.dataset]
    if place.key is not None:
        values = values[place.key] if isinstance(place.key, str) else values[:, place.key]
    return values if place.fill is None else with_missing(values, values == place.fill)


def open_table(file: File) -> Hdf5Table | None:
    with opened(file) as root:
        shapes = {}

        def note(name: str) -> None:
            item = root.get(name)
            if isinstance(item, h5py.Dataset) and item.shape and "__table_column_meta" not in name:
                shapes[f"/{name}"] = item.shape, item.dtype.names

        root.visit_links(note)
        if not any(shape[0] for shape, _ in shapes.values()):
            return None
        paths, whole = choose_group(file, shapes)
        first = root[paths[0]]
        unnamed = whole and not first.dtype.names
        by_column = unnamed and is_by_column(first.shape)
        if unnamed:
            names = numbered(first.shape[not by_column])
            found = {Column(name): _Place(paths[0], i) for i, name in enumerate(names)}
        else:
            found = dict(_fields(file, first) if whole else (_column(root, p) for p in paths))
        return Hdf5Table(
            label=file.label,
            format=f"HDF5 ({paths[0] if whole else posixpath.dirname(paths[0])})",
            columns=tuple(found),
            rows=first.shape[by_column],
            unnamed=unnamed,
            file=file,
            places={column.name: place for column, place in found.items()},
            by_column=by_column,
        )


def _fields(file: File, dataset: h5py.Dataset) -> Iterator[tuple[Column, _Place]]:
    lines = dataset.file.get(f"{dataset.name}.__table_column_meta__", [])
    units = declared_units(file.label, "\n".join(map(_text, lines[:])))
    for name in dataset.dtype.names:
        size = vector_size(dataset.dtype[name].shape)
        yield Column(name, units.get(name, ""), size), _Place(dataset.name, name)


def _column(root: h5py.File, path: str) -> tuple[Column, _Place]:
    attributes = {key.lower(): key for key in root[path].attrs}

    def attribute(*keys: str) -> Any:
        found = [root[path].attrs[attributes[key]] for key in keys if key in attributes]
        return np.ravel(found[0])[0] if found and np.size(found[0]) else None

    unit, fill = attribute("unit", "units"), attribute("_fillvalue")
    size = vector_size(root[path].shape[1:])
    column = Column(posixpath.basename(path), "" if unit is None else _text(unit), size)
    return column, _Place(path, fill=fill.item() if isinstance(fill, np.number) else None)


def _text(value: Any) -> str:
    return decode(value) if isinstance(value, bytes) else str(value)
