"""Recognising a source by its content, and finding its tables and its maps.

Each format's module has `contents(file, wanted)`, and is imported only for a file that needs it.
"""

import importlib
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, find_files
from conker_dask.inputs.formats import in_memory
from conker_dask.inputs.formats.choices import Choice, choose, selected
from conker_dask.inputs.formats.nd_array import Array
from conker_dask.inputs.patterns import is_zarr
from conker_dask.inputs.table import Table

_MAGIC = {
    b"SIMPLE  =": "fits",
    b"PAR1": "parquet",
    b"ARROW1": "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "archive",
    b"PK\x05\x06": "archive",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
}


def format_of(file: File) -> str:
    """The name of the module that reads `file`."""
    if file.is_folder:
        return "zarr_arrays" if is_zarr(file.location) else "parquet_tree"
    with file.open() as stream:
        head = stream.read(4096)
        if found := [name for magic, name in _MAGIC.items() if head.startswith(magic)]:
            return found[0]
        # HDF5 starts after a user block of any power of two. Only a local disk seeks for free.
        reach = file.size if file.location.is_local and not file.packed else 1 << 20
        for offset in (0, *(1 << power for power in range(9, reach.bit_length()))):
            stream.seek(offset)
            if stream.read(8) == b"\x89HDF\r\n\x1a\n":
                return "hdf5"
    return "votable" if re.search(rb"<(\w+:)?VOTABLE", head) else "text"


def contents(file: File, wanted: Sequence[str] = ()) -> list[Choice]:
    """The tables and maps in `file`, from its headers alone."""
    module = importlib.import_module(f"{__package__}.{format_of(file)}")
    return list(module.contents(file, wanted))


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def open_tables(source: Any, wanted: Sequence[str] = ()) -> tuple[list[File], list[Table]]:
    """The files of a source, and its tables, less those of files that are blank.

    Where a file holds several tables, the column names in `wanted` choose among them.
    """
    found = list(_opened(source, wanted))
    return [file for file, _ in found if file], [table for _, table in found if table]


def each_table(source: Any, wanted: Sequence[str] = ()) -> Iterator[Table]:
    """The tables of `open_tables`, each opened only when it is asked for."""
    return (table for _, table in _opened(source, wanted) if table)


def _opened(source: Any, wanted: Sequence[str]) -> Iterator[tuple[File | None, Table | None]]:
    several = isinstance(source, list | tuple) and not in_memory.is_three_columns(source)
    for item in source if several else [source]:
        if in_memory.is_dask_frame(item):
            yield None, in_memory.dask_table(item, converted_rows=None)
        elif not is_path(item):
            yield None, item if isinstance(item, Table) else in_memory.memory_table(item)
        for file in find_files(item) if is_path(item) else []:
            if file.is_folder and format_of(file) == "parquet_tree":
                from conker_dask.inputs.formats.parquet_tree import parts

                yield from parts(file)
            else:
                yield file, choose("table", contents(file, wanted), file.label, file.selector)


def one_file(source: Any, what: str) -> File:
    file, *others = find_files(source)
    if others:
        raise ConkerError(f"{source} matches {len(others) + 1} files; {what} is one file.")
    return file


def is_map(source: Any) -> bool:
    """Whether `source` is, or holds, a three-dimensional array, as against a catalog."""
    if not is_path(source):
        return bool(in_memory.maps(source))
    file, *others = find_files(source)
    return not others and bool(selected("map", contents(file), file.selector))


def open_map(source: Any) -> tuple[File | None, str, Array]:
    """The file, if any, the label and the one three-dimensional array of a source."""
    if is_path(source):
        file = one_file(source, "a map")
        return file, file.label, choose("map", contents(file), file.label, file.selector)
    label = f"the {type(source).__name__}"
    label += f" of shape {source.shape}" if hasattr(source, "shape") else ""
    return None, label, choose("map", in_memory.maps(source), label, "")
