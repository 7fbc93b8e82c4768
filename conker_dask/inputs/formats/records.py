"""Tables stored as fixed-width binary records: FITS, npy and npz."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from conker_dask.inputs.files import File, damaged, unpacked
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    SAMPLE_PLACES,
    SAMPLE_ROWS,
    Block,
    Span,
    Table,
    numbers,
    with_missing,
)


@dataclass(frozen=True)
class Records:
    """A run of equal records in a file."""

    file: File
    start: int
    width: int


@dataclass(frozen=True)
class Field:
    """Where a column lies in its records, and how FITS encodes it."""

    records: Records
    offset: int
    dtype: np.dtype
    size: int = 0
    code: str = ""  # "L" logical, "X" bits, "A" a number written as text
    null: int | None = None
    scale: float = 1.0
    zero: float = 0.0
    decimals: int = 0  # implied, where a number written as text has no point
    elements: tuple["Field", ...] = ()  # of a vector whose elements are stored apart

    @property
    def runs(self) -> list[Records]:
        return [field.records for field in self.elements or (self,)]

    def unpacked(self, scratch: str | None) -> "Field":
        records = replace(self.records, file=unpacked(self.records.file, scratch))
        elements = tuple(element.unpacked(scratch) for element in self.elements)
        return replace(self, records=records, elements=elements)

    def values(self, buffers: Mapping[Records, np.ndarray], rows: int) -> np.ndarray:
        if self.elements:
            return np.stack([element.values(buffers, rows) for element in self.elements], axis=1)
        buffer = buffers[self.records]
        if self.code == "X":
            stored = buffer[: rows * self.records.width].reshape(rows, -1)
            bits = stored[:, self.offset : self.offset + ((self.size or 1) + 7) // 8]
            return np.unpackbits(bits, axis=1, count=self.size or 1).astype(bool)
        shape = (rows, self.size) if self.size else (rows,)
        strides = (self.records.width, self.dtype.itemsize)[: len(shape)]
        values: Any = np.ndarray(shape, self.dtype, buffer, self.offset, strides)
        if self.code == "L":
            return with_missing(values == ord("T"), values == 0)
        if self.code == "A":
            implied = np.where(np.strings.find(values, b".") < 0, self.decimals, 0)
            values = numbers(values) / 10.0**implied
        if self.null is not None:
            values = with_missing(values, values == self.null)
        if self.zero == 2**63 and self.scale == 1 and values.dtype.kind == "i":
            return values.astype(np.uint64) ^ np.uint64(2**63)
        if self.scale != 1 or self.zero:
            return values.astype(np.float64) * self.scale + self.zero
        return values


@dataclass(frozen=True, kw_only=True)
class RecordTable(Table):
    fields: Mapping[str, Field]

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        fields = {name: self.fields[name] for name in names}
        runs = {run for field in fields.values() for run in field.runs}
        step = min(BLOCK_ROWS, BLOCK_BYTES // sum(run.width for run in runs), span[1] - span[0])
        step = max(step, 1)
        buffers = {run: np.empty(step * run.width, np.uint8) for run in runs}
        with ExitStack() as stack:
            streams = {run: stack.enter_context(run.file.open()) for run in runs}
            for run, stream in streams.items():
                stream.seek(run.start + span[0] * run.width)
            for first in range(*span, step):
                rows = min(step, span[1] - first)
                for run, stream in streams.items():
                    self._fill(stream, buffers[run][: rows * run.width])
                yield {name: f.values(buffers, rows) for name, f in fields.items()}

    def _fill(self, stream: Any, buffer: np.ndarray) -> None:
        view = memoryview(buffer)  # type: ignore[arg-type]
        while view:
            if not (count := stream.readinto(view)):
                raise damaged(self.label, f"it ends before its {self.rows:,} rows do")
            view = view[count:]

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        if any(self.fields[name].records.file.packed for name in names):
            return self.blocks((0, min(self.rows, SAMPLE_ROWS * SAMPLE_PLACES)), names)
        return super().sample(names)

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        fields = {name: self.fields[name].unpacked(scratch) for name in names}
        columns = tuple(column for column in self.columns if column.name in fields)
        return replace(self, fields=fields, columns=columns).checked()

    def checked(self) -> Self:
        """This table, unless its file is too short for it."""
        for run in {run for field in self.fields.values() for run in field.runs}:
            if not run.file.packed and run.start + self.rows * run.width > run.file.size:
                held = max(0, run.file.size - run.start) // run.width
                raise damaged(self.label, f"it holds {held:,} of {self.rows:,} rows")
        return self
