"""Parquet, read by row group."""

import contextlib
import io
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from conker_dask.inputs.files import File, damaged, scratch_copy, unpacked
from conker_dask.inputs.formats.arrow import as_numpy, is_list
from conker_dask.inputs.formats.metadata import declared_units
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    SAMPLE_PLACES,
    SAMPLE_ROWS,
    Block,
    Column,
    Span,
    Table,
    split,
    vector_size,
)

# A row group can only be decoded from its start. Past this many partitions a group,
# rewriting the file costs less than decoding the start of the group again and again.
_MAX_PARTITIONS_A_GROUP = 6
_REWRITTEN_GROUP = 4 * BLOCK_ROWS


@contextlib.contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        local = not file.packed and "://" not in file.path
        source = pa.OSFile(file.path) if local else stream
        try:
            with source, pq.ParquetFile(source, buffer_size=BLOCK_BYTES, pre_buffer=False) as read:
                yield read
        except pa.ArrowInvalid as error:
            raise damaged(file.label, str(error).partition(". ")[0]) from error


@dataclass(frozen=True, kw_only=True)
class ParquetTable(Table):
    file: File
    bounds: tuple[int, ...]  # the first row of each group, and the end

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
            yield {name: as_numpy(batch.column(name), sizes[name]) for name in names}

    def _batches(self, span: Span, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        step = min(BLOCK_ROWS, max(span[1] - span[0], SAMPLE_ROWS))
        with _opened(self.file) as reader:
            for group, (row, stop) in enumerate(itertools.pairwise(self.bounds)):
                if stop <= span[0] or row >= span[1]:
                    continue
                for batch in reader.iter_batches(step, [group], list(names), use_threads=False):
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


def _bounds(reader: pq.ParquetFile) -> tuple[int, ...]:
    sizes = (reader.metadata.row_group(i).num_rows for i in range(reader.num_row_groups))
    return tuple(itertools.accumulate(sizes, initial=0))


def open_table(file: File) -> ParquetTable:
    with _opened(file) as reader:
        schema = reader.schema_arrow
        header = (schema.metadata or {}).get(b"table_meta_yaml", b"").decode()
        units = declared_units(file.label, header)
        columns = []
        for field in schema:
            metadata = field.metadata or {}
            unit = (metadata.get(b"unit") or metadata.get(b"units") or b"").decode()
            columns.append(Column(field.name, units.get(field.name) or unit, _size(reader, field)))
        return ParquetTable(
            label=file.label,
            format="Parquet",
            columns=tuple(columns),
            rows=reader.metadata.num_rows,
            file=file,
            bounds=_bounds(reader),
        )


def _size(reader: pq.ParquetFile, field: pa.Field) -> int:
    if not is_list(field.type):
        return 0
    batch = next(reader.iter_batches(16, columns=[field.name], use_threads=False), None)
    cells = batch.column(0).to_pylist() if batch else []
    return vector_size([max((len(cell) for cell in cells if cell), default=1)])
