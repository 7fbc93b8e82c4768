"""Tables that the caller already holds. They are only ever read."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.table import (
    BLOCK_ROWS,
    Block,
    Column,
    Span,
    Table,
    distinct,
    numbered,
    reals,
    strings,
    vector_size,
    with_missing,
)


@dataclass(frozen=True, kw_only=True)
class MemoryTable(Table):
    arrays: Mapping[str, Any] = field(repr=False)

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        for first in range(*span, BLOCK_ROWS):
            rows = slice(first, min(first + BLOCK_ROWS, span[1]))
            yield {name: _as_numpy(self.arrays[name][rows]) for name in names}

    def cut(self, span: Span, names: Sequence[str]) -> Self:
        arrays = {name: self.arrays[name][slice(*span)] for name in names}
        return replace(self, arrays=arrays, rows=span[1] - span[0])

    def digest(self, names: Sequence[str]) -> str:
        digest = hashlib.sha256()
        for block in self.blocks((0, self.rows), names):
            for values in block.values():
                values = strings(values) if values.dtype.kind in "OT" else values
                values = reals(values) if hasattr(values, "mask") else values
                digest.update(values.dtype.str.encode() + values.tobytes())
        return digest.hexdigest()


def _as_numpy(values: Any) -> np.ndarray:
    if hasattr(values, "isna"):  # a pandas array, perhaps with NA
        if values.dtype.kind in "iu" and values.isna().any():
            return with_missing(
                values.to_numpy(values.dtype.numpy_dtype, na_value=0), values.isna()
            )
        if values.dtype.kind in "fb" and values.isna().any():
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return values.to_numpy()
    mask = getattr(values, "mask", None)
    plain = np.asarray(getattr(values, "unmasked", values))
    return plain if mask is None else with_missing(plain, np.asarray(mask))


def memory_table(source: Any) -> MemoryTable:
    """An astropy table, pandas dataframe, structured or 2-d array, or mapping of arrays."""
    unnamed = False
    pairs: list[tuple[Any, Any]]
    if hasattr(source, "colnames"):
        label, pairs = "the astropy table", list(_astropy_columns(source))
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        label, pairs = "the dataframe", [(name, column.array) for name, column in source.items()]
        unnamed = list(source.columns) == list(range(len(pairs)))
    elif isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1:
        label, pairs = "the array", [(name, source[name]) for name in source.dtype.names]
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        across = source if is_by_column(source.shape) else source.T
        label, pairs, unnamed = "the array", list(enumerate(across)), True
    elif isinstance(source, tuple):
        label, pairs, unnamed = "the tuple", list(enumerate(map(_sliceable, source))), True
    elif isinstance(source, Mapping):
        label, pairs = "the dict", [(name, _sliceable(item)) for name, item in source.items()]
    else:
        raise ConkerError(
            f"Cannot read a catalog from this {type(source).__name__}. Give a path, an astropy "
            "table, a dataframe, a structured array or a dict of arrays."
        )
    names = numbered(len(pairs)) if unnamed else distinct([str(name) for name, _ in pairs])
    arrays = {name: values for name, (_, values) in zip(names, pairs, strict=True) if values.shape}
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {rows:,}" for name, rows in lengths.items())
        raise ConkerError(f"{label}: the columns differ in length ({listing}).")
    # Arrays from astropy.io.fits keep their units beside the data.
    declared = {c.name: c.unit for c in getattr(source, "_coldefs", None) or ()}
    columns = tuple(
        Column(
            name,
            str(getattr(values, "unit", None) or declared.get(name) or ""),
            vector_size(values.shape[1:]),
        )
        for name, values in arrays.items()
    )
    return MemoryTable(
        label=label,
        format="memory",
        columns=columns,
        rows=max(lengths.values(), default=0),
        unnamed=unnamed,
        arrays=arrays,
    )


def is_by_column(shape: Sequence[int]) -> bool:
    """Whether a plain 2-d array is a stack of columns, as `np.array([ra, dec, z])` is."""
    return 3 <= shape[0] <= 8 and shape[1] > 16


def _sliceable(values: Any) -> Any:
    if hasattr(values, "iloc"):
        return values.array
    return values if isinstance(values, np.ndarray) else np.asarray(values)


def _astropy_columns(table: Any) -> Iterator[tuple[str, Any]]:
    for name in table.colnames:
        column = table[name]
        if isinstance(column, np.ndarray):
            yield name, column
        elif hasattr(column, "ra"):  # a SkyCoord
            yield f"{name}.ra", column.ra
            yield f"{name}.dec", column.dec
            if column.distance.unit.physical_type == "length":
                yield f"{name}.distance", column.distance


@dataclass(frozen=True, kw_only=True)
class DaskTable(Table):
    """A Dask dataframe. Its spans count partitions, not rows."""

    dataframe: Any = field(repr=False)
    converted: bool  # it derives from `read_catalog`
    digests: dict[tuple[str, ...], str] = field(default_factory=dict, repr=False, compare=False)

    def select(self, names: Sequence[str]) -> Any:
        return self.dataframe[list(names)]

    def spans(self, rows: int) -> list[Span]:
        return [(0, self.dataframe.npartitions)]

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        for number in range(*span):
            table = memory_table(self.select(names).partitions[number].compute())
            yield from table.blocks((0, table.rows), names)

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        if not self.converted:
            table = memory_table(self.select(names).partitions[0].compute())
            yield from table.sample(names)

    def digest(self, names: Sequence[str]) -> str:
        """Of the values: a dataframe's name can stay the same when its files are rewritten."""
        if (key := tuple(names)) not in self.digests:
            parts = self.select(names).map_partitions(_partition_digest, key, meta=(None, object))
            self.digests[key] = hashlib.sha256("".join(parts.compute()).encode()).hexdigest()
        return self.digests[key]


def _partition_digest(partition: Any, names: Sequence[str]) -> Any:
    import pandas as pd

    return pd.Series([memory_table(partition).digest(names)], dtype=object)


def is_dask_frame(source: Any) -> bool:
    return type(source).__module__.startswith("dask") and hasattr(source, "columns")


def dask_table(frame: Any, *, converted_rows: int | None, length_unit: str = "") -> DaskTable:
    """`converted_rows` is the size of the catalog that `frame` derives from, if any."""
    header = memory_table(frame._meta)
    names = [column.name for column in header.columns]
    frame = frame.copy()  # the caller may go on to assign to theirs
    if names != list(frame.columns):
        frame.columns = names
    lengths = ("x", "y", "z", "distance")
    columns = [replace(c, unit=length_unit) if c.name in lengths else c for c in header.columns]
    rows = converted_rows or max(1, len(frame.partitions[0])) * frame.npartitions
    return DaskTable(
        label="the Dask dataframe",
        format="Dask dataframe",
        columns=tuple(columns),
        rows=rows,
        unnamed=header.unnamed,
        dataframe=frame,
        converted=converted_rows is not None,
    )
