"""Arrow columns as NumPy arrays."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from conker_dask.inputs.formats.astropy_header import described
from conker_dask.inputs.table import Column, vector_size, with_missing


def columns_of(label: str, schema: pa.Schema, first: Callable[[str], list]) -> tuple[Column, ...]:
    """`first` gives the first cells of a column. A list counts as long as the longest of them."""
    columns = []
    for field in schema:
        metadata = field.metadata or {}
        unit = (metadata.get(b"unit") or metadata.get(b"units") or b"").decode()
        cells = first(field.name) if _is_list(field.type) else []
        size = vector_size([max((len(cell) for cell in cells if cell), default=1)])
        columns.append(Column(field.name, unit, size))
    header = (schema.metadata or {}).get(b"table_meta_yaml", b"").decode()
    return described(label, columns, header, {})


def as_numpy(array: pa.Array | pa.ChunkedArray, size: int = 0) -> np.ndarray:
    """`array` with its nulls marked. Lists become rows of `size`, padded with missing cells."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if _is_list(array.type):
        size = size or 1
        if array.null_count or (as_numpy(array.value_lengths()) != size).any():
            cells = [((cell or []) + [None] * size)[:size] for cell in array.to_pylist()]
            array = pa.array(cells, pa.list_(array.type.value_type))
        return as_numpy(array.flatten()).reshape(len(array), size)
    # Arrow's own conversion imports pandas, which takes longer than reading most catalogs.
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.uint8())
    elif pa.types.is_decimal(array.type) and array.type.scale:
        array = array.cast(pa.float64())
    if not len(array) or not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type)):
        return np.array(array.to_pylist(), dtype=object)
    kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
    validity, data = array.buffers()
    stop = array.offset + len(array)
    values = np.frombuffer(data, f"{kind}{array.type.byte_width}", stop)[array.offset :]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=stop, bitorder="little")
    return with_missing(values, valid[array.offset :] == 0)


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
