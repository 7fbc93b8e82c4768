"""Parquet, read by row group; and Feather, whose record batches serve as such."""

import contextlib
import io
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from conker_dask.inputs.files import File, damaged, scratch_copy, unpacked
from conker_dask.inputs.formats.arrow import as_numpy, columns_of
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    SAMPLE_PLACES,
    SAMPLE_ROWS,
    Block,
    Span,
    Table,
    split,
)

# A row group can only be decoded from its start. Past this many partitions a group,
# rewriting the file costs less than decoding the start of the group again and again.
_MAX_PARTITIONS_A_GROUP = 6
_REWRITTEN_GROUP = 4 * BLOCK_ROWS


@contextlib.contextmanager
def _opened(file: File) -> Iterator[Any]:
    with file.open() as stream:
        is_feather = stream.read(6) == b"ARROW1"
        source = pa.OSFile(file.path) if file.location.is_local and not file.packed else stream
        parquet = partial(pq.ParquetFile, buffer_size=BLOCK_BYTES, pre_buffer=False)
        try:
            with source:
                yield _Feather(source) if is_feather else parquet(source)
        except pa.ArrowInvalid as error:
            raise damaged(file.label, str(error).partition(". ")[0]) from error


class _Feather:
    """What we use of `ParquetFile`, for Arrow's own format."""

    def __init__(self, source: Any) -> None:
        self.source, reader = source, pa.ipc.open_file(source)
        self.schema_arrow, self.num_row_groups = reader.schema, reader.num_record_batches

    def iter_batches(self, rows: int, groups: Sequence[int], names: list[str], **_: Any) -> Any:
        places = sorted(map(self.schema_arrow.names.index, names))
        options = pa.ipc.IpcReadOptions(included_fields=places, use_threads=False)
        for batch in map(pa.ipc.open_file(self.source, options=options).get_batch, groups):
            yield from (batch[first : first + rows] for first in range(0, len(batch), rows))


@dataclass(frozen=True, kw_only=True)
class ParquetTable(Table):
    file: File
    bounds: tuple[int, ...]  # the first row of each group, and the end
    constants: Mapping[str, Any] = field(default_factory=dict)  # columns that its folders name

    def spans(self, rows: int) -> list[Span]:
        rows += rows // 16  # keeps whole the usual groups of 2**20
        merged: list[Span] = []
        for start, stop in itertools.pairwise(self.bounds):
            if merged and stop - merged[-1][0] <= rows:
                start = merged.pop()[0]
            merged += split(start, stop, rows)
        return merged

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        sizes = {column.name: column.size for column in self.columns}
        for batch in self._batches(span, names):
            yield {
                name: np.full(len(batch), self.constants[name])
                if name in self.constants
                else as_numpy(batch.column(name), sizes[name])
                for name in names
            }

    def _batches(self, span: Span, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        step = min(BLOCK_ROWS, max(span[1] - span[0], SAMPLE_ROWS))
        stored = [name for name in names if name not in self.constants] or [self.columns[0].name]
        with _opened(self.file) as reader:
            for group, (row, stop) in enumerate(itertools.pairwise(self.bounds)):
                if stop <= span[0] or row >= span[1]:
                    continue
                for batch in reader.iter_batches(step, [group], stored, use_threads=False):
                    wanted = batch[max(span[0] - row, 0) : span[1] - row]
                    if len(wanted):
                        yield wanted
                    if (row := row + len(batch)) >= span[1]:
                        break

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        starts = sorted(set(self.bounds) - {self.rows})
        starts = starts[:: -(-len(starts) // SAMPLE_PLACES)]
        length = SAMPLE_ROWS * SAMPLE_PLACES // len(starts)
        for start, limit in itertools.pairwise([*starts, self.rows]):
            yield from self.blocks((start, min(start + length, limit)), names)

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        table = replace(self, file=unpacked(self.file, scratch))
        largest = max(stop - start for start, stop in itertools.pairwise(self.bounds))
        if largest <= _MAX_PARTITIONS_A_GROUP * max(rows, _REWRITTEN_GROUP):
            return table
        key = replace(self.file, member=",".join(names))
        copy = scratch_copy(key, scratch, table._regrouped(names))
        with _opened(copy) as reader:
            return replace(self, file=copy, bounds=_bounds(reader))

    def _regrouped(self, names: Sequence[str]) -> Iterator[bytes]:
        """The bytes of a Parquet file with these columns, in small row groups."""
        batches = self._batches((0, self.rows), names)
        sink, writer = _Drain(), None
        while group := list(itertools.islice(batches, _REWRITTEN_GROUP // BLOCK_ROWS)):
            writer = writer or pq.ParquetWriter(
                sink, group[0].schema, compression="none", use_dictionary=False
            )
            writer.write_table(pa.Table.from_batches(group))
            yield sink.drain()
        if writer:
            writer.close()
        yield sink.drain()


class _Drain(io.BytesIO):
    def drain(self) -> bytes:
        written = self.getvalue()
        self.seek(0)
        self.truncate()
        return written


def _bounds(reader: Any) -> tuple[int, ...]:
    def rows(group: int) -> int:
        if isinstance(reader, _Feather):  # only its batches know their lengths
            names = reader.schema_arrow.names[:1]
            return sum(map(len, reader.iter_batches(1 << 62, [group], names)))
        return reader.metadata.row_group(group).num_rows

    return tuple(itertools.accumulate(map(rows, range(reader.num_row_groups)), initial=0))


def contents(file: File, wanted: Sequence[str]) -> list[Choice]:
    return [Choice("table", partial(open_table, file))]


def open_table(file: File) -> ParquetTable:
    with _opened(file) as reader:

        def first(name: str) -> list:
            groups = range(reader.num_row_groups)
            batches = reader.iter_batches(SAMPLE_ROWS, groups, [name], use_threads=False)
            return next((batch.column(0).to_pylist() for batch in batches), [])

        bounds = _bounds(reader)
        return ParquetTable(
            label=file.label,
            format="Feather" if isinstance(reader, _Feather) else "Parquet",
            columns=columns_of(file.label, reader.schema_arrow, first),
            rows=bounds[-1],
            file=file,
            bounds=bounds,
        )
