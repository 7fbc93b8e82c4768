"""Tables and maps that the caller already holds. They are only ever read."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.formats.astropy_header import described
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.nd_array import (
    Array,
    Handles,
    Key,
    Reader,
    description,
    is_by_column,
)
from conker_dask.inputs.formats.packing import declared
from conker_dask.inputs.table import (
    BLOCK_ROWS,
    EXACT,
    SAMPLE_ROWS,
    Block,
    Column,
    Span,
    Table,
    distinct,
    numbered,
    reals,
    strings,
    unequal_lengths,
    vector_size,
    with_missing,
)


@dataclass(frozen=True, kw_only=True)
class MemoryTable(Table):
    arrays: Mapping[str, Any] = field(repr=False)

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        for first in range(*span, BLOCK_ROWS):
            yield self._rows(slice(first, min(first + BLOCK_ROWS, span[1])), names)

    def _rows(self, rows: slice, names: Sequence[str]) -> Block:
        sizes = {column.name: column.size for column in self.columns}
        return {name: _as_numpy(self.arrays[name][rows], sizes[name]) for name in names}

    def cut(self, span: Span, names: Sequence[str]) -> Self:
        return replace(self, arrays=self._rows(slice(*span), names), rows=span[1] - span[0])

    def digest(self, names: Sequence[str]) -> str:
        digest = hashlib.sha256()
        for block in self.blocks((0, self.rows), names):
            for values in block.values():
                if isinstance(values, np.ma.MaskedArray):  # as floats, unless they lose bits
                    exact, values = values.filled(0), reals(values)
                    digest.update(exact.tobytes() * bool((np.abs(values) >= EXACT).any()))
                values = strings(values) if values.dtype.kind in "OT" else values
                digest.update(values.dtype.str.encode() + values.tobytes())
        return digest.hexdigest()


def _as_numpy(values: Any, size: int = 0) -> np.ndarray:
    if hasattr(values, "null_count"):
        from conker_dask.inputs.formats.arrow import as_numpy

        return as_numpy(values, size)
    if hasattr(values, "isna"):  # a pandas array, perhaps with NA
        if values.dtype.kind in "fiub" and (missing := np.asarray(values.isna())).any():
            plain = values.dtype.numpy_dtype if values.dtype.kind in "iu" else np.float64
            return with_missing(values.to_numpy(plain, na_value=0), missing)
        return values.to_numpy()
    mask = getattr(values, "mask", None)
    plain = np.asarray(getattr(values, "unmasked", values))
    return plain if mask is None else with_missing(plain, np.broadcast_to(mask, plain.shape))


def is_three_columns(source: Any) -> bool:
    """Whether `source` is (ra, dec, z) or the like, and not three catalogs."""

    def is_column(item: Any) -> bool:
        return isinstance(item, list) or (getattr(item, "ndim", 0) == 1 and item.dtype.kind != "V")

    return isinstance(source, list | tuple) and len(source) == 3 and all(map(is_column, source))


def memory_table(source: Any) -> MemoryTable:
    """An astropy, pandas or Arrow table, a structured or 2-d array, or arrays by name or three."""
    if hasattr(source, "schema") and hasattr(source, "column_names"):
        return _arrow_table(source)
    label, items, unnamed = _items(source)
    named = [entry for name, values in items for entry in _components(name, values)]
    names = numbered(len(named)) if unnamed else distinct([str(entry[0]) for entry in named])
    # Arrays from astropy.io.fits keep their units beside the data.
    units = {c.name: c.unit for c in source.columns} if _is_fits(source) else {}
    arrays, columns = {}, []
    for name, (_, values, frame) in zip(names, named, strict=True):
        unit = getattr(values, "unit", None) or declared(values).get("units") or units.get(name)
        if (values := _sliceable(values)).shape:
            arrays[name] = values
            first = values[0] if len(values) and values.ndim == 1 else 0
            ragged = isinstance(first, list) or np.ndim(first) > 0
            columns.append(
                Column(name, str(unit or ""), vector_size(values.shape[1:]), ragged, frame)
            )
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise unequal_lengths(label, lengths)
    return MemoryTable(
        label=label,
        format="memory",
        columns=described(label, columns, "", source.meta if hasattr(source, "colnames") else {}),
        rows=max(lengths.values(), default=0),
        unnamed=unnamed,
        arrays=arrays,
    )


def _items(source: Any) -> tuple[str, Iterable[tuple[Any, Any]], bool]:
    """What to call `source`, its columns by name, and whether the names mean nothing."""
    if hasattr(source, "colnames"):
        usable = (
            c for c in source.columns.items() if isinstance(c[1], np.ndarray) or _is_sky(c[1])
        )
        return "the astropy table", usable, False
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return "the dataframe", source.items(), list(source) == list(range(source.shape[1]))
    if _is_fits(source):
        from conker_dask.inputs.formats.fits_table import masked_field

        return "the array", [(name, masked_field(source, name)) for name in source.names], False
    if isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1:
        return "the array", [(name, source[name]) for name in source.dtype.names], False
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return "the array", enumerate(source if is_by_column(source.shape) else source.T), True
    if is_three_columns(source):
        return "the three arrays", enumerate(source), True
    if hasattr(source, "array_keys"):
        return "the Zarr group", sorted(source.arrays(), key=lambda item: item[0]), False
    if isinstance(source, Mapping):
        return "the dict", source.items(), False
    raise ConkerError(
        f"Cannot read a catalog from this {type(source).__name__}. Give a path, an astropy or "
        "Arrow table, a dataframe, a structured array, a dict of arrays or a tuple of three."
    )


def _is_fits(source: Any) -> bool:
    return isinstance(source, np.ndarray) and hasattr(source, "columns")


def _is_sky(values: Any) -> bool:
    return hasattr(values, "representation_component_names")


def _components(name: Any, values: Any) -> Iterator[tuple[Any, Any, Any]]:
    """A column and its frame; for a SkyCoord, each coordinate as astropy would save it."""
    if not _is_sky(values):
        yield name, values, None
        return
    frame = getattr(values, "frame", values).replicate_without_data()
    for part in values.representation_component_names:
        if str((coordinate := getattr(values, part)).unit):
            yield f"{name}.{part}", coordinate, None if frame.name == "icrs" else frame


def _sliceable(values: Any) -> Any:
    if hasattr(values, "iloc"):
        return values.array
    if isinstance(values, np.ndarray):
        return values
    if hasattr(values, "attrs") and hasattr(values, "dtype"):  # of xarray, h5py or Zarr
        return description(values)["encoding"](np.asarray(values))
    return _as_numpy(values)


def _arrow_table(source: Any) -> MemoryTable:
    from conker_dask.inputs.formats.arrow import columns_of

    label, source = "the Arrow table", source.rename_columns(distinct(source.column_names))
    columns = columns_of(label, source.schema, lambda name: source[name][:SAMPLE_ROWS].to_pylist())
    arrays = {column.name: source[column.name] for column in columns}
    return MemoryTable(
        label=label, format="memory", columns=columns, rows=len(source), arrays=arrays
    )


@dataclass(frozen=True, eq=False)
class HeldArray(Array):
    values: Any = field(repr=False)  # it may itself be lazy

    def reader(self, handles: Handles) -> Reader:
        return self._read

    def _read(self, key: Key) -> np.ndarray:
        try:
            part = self.values[key]
            if getattr(part, "chunks", None):  # we are inside a task already
                part = part.compute(scheduler="synchronous")
            return _as_numpy(part)
        except (OSError, RuntimeError) as error:
            raise ConkerError(f"The map cannot be read ({error}).") from error


def maps(source: Any) -> list[Choice]:
    """The three-dimensional arrays that `source` is or holds."""
    if hasattr(source, "data_vars"):
        cubes = {str(name): item for name, item in source.data_vars.items() if item.ndim == 3}
        return [Choice("map", partial(_held, item, source), (n,)) for n, item in cubes.items()]
    return [Choice("map", partial(_held, source))] if getattr(source, "ndim", 0) == 3 else []


def _held(item: Any, group: Any = None) -> HeldArray:
    labelled = [dim for dim in item.dims if dim in item.coords] if hasattr(item, "coords") else []
    coords = {str(dim): _held(item[dim].variable) for dim in labelled}
    return HeldArray(getattr(item, "variable", item), **description(item, group), coords=coords)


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
    from dask.dataframe.utils import make_meta

    header = memory_table(make_meta(frame))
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
