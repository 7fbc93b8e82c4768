"""Moved to `in_memory`."""

from conker_dask.inputs.formats.in_memory import (
    DaskTable,
    MemoryTable,
    dask_table,
    is_dask_frame,
    memory_table,
)

__all__ = ["DaskTable", "MemoryTable", "dask_table", "is_dask_frame", "memory_table"]
