"""Arrow columns as NumPy arrays."""

import numpy as np
import pyarrow as pa

from conker_dask.inputs.table import with_missing


def as_numpy(array: pa.Array | pa.ChunkedArray, size: int = 0) -> np.ndarray:
    """`array` with NaN for nulls. Lists become rows of `size`, of NaN if the length is wrong."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if is_list(array.type):
        whole = as_numpy(array.value_lengths()) == (size or 1)
        if whole.all():
            return as_numpy(array.flatten()).reshape(len(array), size or 1)
        values = np.full((len(array), size or 1), np.nan)
        values[whole] = as_numpy(array.filter(pa.array(whole)), size)
        return values
    # Arrow's own conversion imports pandas, which takes longer than reading most catalogs.
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.uint8())
    elif pa.types.is_decimal(array.type):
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


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
