"""Recognising a source by its content."""

import os
from collections.abc import Sequence
from typing import Any

from conker_dask.inputs.files import File, find_files
from conker_dask.inputs.formats import open_table
from conker_dask.inputs.formats.in_memory import dask_table, is_dask_frame, memory_table
from conker_dask.inputs.table import Table


def open_tables(source: Any, wanted: Sequence[str] = ()) -> tuple[list[File], list[Table]]:
    """The files of a source, and its tables, less those of files that are blank.

    Where a file holds several tables, the column names in `wanted` choose among them.
    """
    if isinstance(source, tuple) and len(source) == 3 and all(map(_is_column, source)):
        return [], [memory_table(source)]
    files: list[File] = []
    tables: list[Table] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, str | os.PathLike):
            found = find_files(item)
            files += found
            tables += [table for table in map(open_table, found) if table is not None]
        elif is_dask_frame(item):
            tables.append(dask_table(item, converted_rows=None))
        else:
            tables.append(item if isinstance(item, Table) else memory_table(item))
    return files, tables


def _is_column(item: Any) -> bool:
    return isinstance(item, list) or (getattr(item, "ndim", 0) == 1 and item.dtype.kind != "V")
