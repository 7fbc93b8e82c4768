"""Text tables and ECSV, read by byte range."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_known
from conker_dask.inputs.files import File, damaged, unpacked
from conker_dask.inputs.formats.astropy_header import described, parse_header
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.delimited import Ragged, parse_lines
from conker_dask.inputs.formats.dialect import Dialect, Layout, is_content, sniff
from conker_dask.inputs.formats.whole_files import astropy_text
from conker_dask.inputs.table import (
    BLOCK_BYTES,
    SAMPLE_ROWS,
    Block,
    Column,
    Span,
    Table,
    decode,
    numbers,
    split,
    spread,
    strings,
    vector_size,
)

_HEAD_BYTES = 1 << 17
_MAX_HEAD_BYTES = 1 << 23
_TYPICAL_COMPRESSION = 2.6
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True, kw_only=True)
class TextTable(Table):
    """Spans count bytes, and own the lines that start in them."""

    file: File
    dialect: Dialect
    start: int  # of the first row, in the unpacked file
    row_bytes: float
    types: Mapping[str, str]

    def spans(self, rows: int) -> list[Span]:
        return split(self.start, self.file.size, max(1, round(rows * self.row_bytes)))

    def capacity(self, span: Span) -> int:
        return int(1.05 * (span[1] - span[0]) / self.row_bytes) + 1

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        table = replace(self, file=unpacked(self.file, scratch))
        return table.checked() if self.file.packed else table

    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        with self.file.open() as stream:
            stream.seek(span[0] - (span[0] > self.start))
            position = span[0] if span[0] == self.start else span[0] - 1 + len(stream.readline())
            while position < span[1] and (raw := stream.read(min(BLOCK_BYTES, span[1] - position))):
                if not raw.endswith(b"\n"):
                    raw += stream.readline()
                yield from self._parse(raw, position, names)
                position += len(raw)

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        if self.file.packed:
            head, _ = _head(self.file, self.start + _HEAD_BYTES)
            yield from self._parse(head[self.start :], self.start, names)
        else:
            for span in spread(self.start, self.file.size, int(SAMPLE_ROWS * self.row_bytes)):
                yield from self.blocks(span, names)

    def _parse(self, raw: bytes, position: int, names: Sequence[str]) -> Iterator[Block]:
        found = {c.name: (i, c.size) for i, c in enumerate(self.columns) if c.name in names}
        wanted = {place: self.types[name] for name, (place, _) in found.items()}
        try:
            parsed = parse_lines(raw, self.dialect, len(self.columns), wanted)
        except Ragged:
            raise self._ragged(raw, position) from None
        if len(next(iter(parsed.values()))):
            yield {
                name: _vectors(parsed[place], size) if size else parsed[place]
                for name, (place, size) in found.items()
            }

    def _ragged(self, raw: bytes, position: int) -> ConkerError:
        number = 1 + self._lines_before(position)
        for i, line in enumerate(decode(raw).split("\n")):
            count = len(self.dialect.split(line.rstrip("\r")))
            if is_content(line) and (count != len(self.columns) or line.count('"') % 2):
                fault = "an unclosed quote" if line.count('"') % 2 else f"{count} fields"
                return ConkerError(
                    f"{self.label}: line {number + i:,} has {fault}, where the table has "
                    f"{len(self.columns)} columns: {line.strip()[:100]!r}\nIf it is the last line, "
                    "the file may be truncated. Otherwise mend it, or put # before it."
                )
        return damaged(self.label, f"the lines from {number:,} on cannot be split into columns")

    def _lines_before(self, position: int) -> int:
        if self.file.packed:
            return _head(self.file, position + _HEAD_BYTES)[0].count(b"\n", 0, position)
        with self.file.open() as stream:
            pieces = split(0, position, BLOCK_BYTES)
            return sum(stream.read(stop - start).count(b"\n") for start, stop in pieces)

    def checked(self) -> Self:
        """This table, unless it breaks off in the middle of its last line."""
        if self.file.packed:
            return self
        with self.file.open() as stream:
            stream.seek(max(self.start, self.file.size - int(40 * self.row_bytes)))
            *before, last = decode(stream.read()).split("\n")
        rows = [self.dialect.split(line.rstrip("\r")) for line in before[1:] if is_content(line)]
        if len(rows) < 20 or not is_content(last) or not all(rows):
            return self
        cells = self.dialect.split(last)
        # Where all rows print the same number of decimals, fewer in the last one mean a cut.
        decimals = {len(row[-1].partition(self.dialect.decimal)[2]) for row in rows}
        own = len(cells[-1].partition(self.dialect.decimal)[2]) if cells else 0
        varied = len({row[-1] for row in rows}) > 1 or rows[0][-1].endswith("00")
        padded = any(row[-1].endswith("0") or "e" in row[-1].lower() for row in rows)
        short = varied and padded and len(decimals) == 1 and own < min(decimals)
        if len(cells) < len(self.columns) or (short and self.dialect.is_number(rows[0][-1])):
            raise ConkerError(
                f"{self.label}: the file is truncated: it ends in {last.strip()[:100]!r}.\n"
                "Download or write it again. If that line is whole, end it with a newline."
            )
        return self


def _vectors(cells: np.ndarray, size: int) -> np.ndarray:
    """ECSV writes vectors as JSON lists."""
    rows = [re.findall(r"[^\[\],\s]+", cell) for cell in strings(cells).tolist()]
    return numbers(np.array([row if len(row) == size else [""] * size for row in rows], object))


def contents(file: File, wanted: Sequence[str]) -> list[Choice]:
    return [Choice("table", partial(_table, file))]


def _table(file: File) -> Table | None:
    file = replace(file, encoding=_encoding(file.head(_HEAD_BYTES)))
    size = _HEAD_BYTES
    while True:
        head, whole = _head(file, size)
        skip = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        raw_lines = head[skip:].split(b"\n")
        lines = [decode(line).rstrip("\r") for line in raw_lines]
        if whole or size >= _MAX_HEAD_BYTES or sum(map(is_content, lines)) > 100:
            break
        size *= 4
    ecsv = lines[0].startswith("# %ECSV")
    if not ecsv and b"\0" not in head and (table := astropy_text(file, lines)):
        return table
    layout = None if b"\0" in head else _ecsv(file, lines) if ecsv else sniff(lines)
    if layout is None or (len(layout.columns) < 2 and not ecsv):
        _require_empty(file, lines, binary=b"\0" in head)
        return None

    start = skip + sum(len(line) + 1 for line in raw_lines[: layout.first_line])
    rows = [line for line in lines[layout.first_line :] if is_content(line)]
    if not rows:
        return None
    row_bytes = (len(head) - start) / len(rows)
    expansion = _TYPICAL_COMPRESSION if file.codec or file.member else 1
    length = file.size * expansion / {"utf-16": 2, "utf-32": 4}.get(file.encoding[:6], 1)
    return TextTable(
        label=file.label,
        format=_format(file, layout.dialect, ecsv=ecsv),
        columns=layout.columns,
        rows=len(rows) if whole else max(len(rows) + 1, round((length - start) / row_bytes)),
        unnamed=layout.unnamed,
        file=file,
        dialect=layout.dialect,
        start=start,
        row_bytes=row_bytes,
        types=_types(layout, rows[:: 1 + len(rows) // 64]),
    ).checked()


def _encoding(head: bytes) -> str:
    """The encoding of text that cannot be split at "\\n" bytes as it stands, else ""."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), ""):
        return marked
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.9 * len(high) and head.count(0) < 0.55 * len(head):
            return name
    if b"\r" in head and b"\n" not in head:  # Excel for Mac
        return "utf-8" if decode(head[:-4]).encode() == head[:-4] else "latin-1"
    return ""


def _head(file: File, size: int) -> tuple[bytes, bool]:
    """The first whole lines, as they are in the unpacked file, and whether that is all."""
    raw = file.head(size * (4 if file.encoding else 1))
    whole = len(raw) < size * (4 if file.encoding else 1)
    if file.encoding:
        text = raw.decode(file.encoding, "replace")
        raw = text.replace("\r\n", "\n").replace("\r", "\n").encode()
    return raw if whole else raw[: raw.rfind(b"\n") + 1], whole


def _require_empty(file: File, lines: Sequence[str], *, binary: bool) -> None:
    """Accept a blank file or a lone header as empty, and refuse anything else."""
    content = [line for line in lines if is_content(line)]
    if not binary and (not content or sum(map(is_known, re.findall(r"\w+", content[-1]))) >= 2):
        return
    if not binary and len(content) == 1 and not re.search(r"[<{\d]", content[0]):
        return
    found = "it is binary, or holds NUL bytes" if binary else f"it starts {content[0][:60]!r}"
    raise ConkerError(
        f"{file.label}: found no table of numbers ({found}).\n"
        "Catalogs can be FITS, Parquet, Feather, HDF5, netCDF, Zarr, npy, npz, VOTable or text."
    )


def _ecsv(file: File, lines: Sequence[str]) -> Layout:
    names = next((i for i, line in enumerate(lines) if line.strip() and line[0] != "#"), len(lines))
    text = "\n".join(line[2:] for line in lines[1:names] if not line.startswith("##"))
    header = parse_header(file.label, text)
    columns = []
    for entry in header["datatype"]:
        cell = entry.get("subtype", "")
        shape = [int(length) for length in re.findall(r"[\[,]\s*(\d+)", cell)]
        columns.append(Column(entry["name"], "", vector_size(shape), "null]" in cell))
    dialect = Dialect(header.get("delimiter", " "))
    return Layout(dialect, described(file.label, columns, text, {}), names + 1, False)


def _types(layout: Layout, lines: Sequence[str]) -> dict[str, str]:
    """How to parse each column. Any that fails to parse so is read cell by cell."""
    rows = [row for row in map(layout.dialect.split, lines) if len(row) == len(layout.columns)]
    types = {}
    for i, column in enumerate(layout.columns):
        cells = [row[i] for row in rows if row[i]]
        if column.size or (cells and not any(map(layout.dialect.is_number, cells))):
            # A position that starts with bad cells must still get its decimal commas read.
            types[column.name] = (
                "float64" if is_known(column.name) and not column.size else "binary"
            )
        else:
            figures = [cell for cell in cells if re.search(r"\d", cell)]
            whole = all(re.fullmatch(r"[-+]?(\d+|\d{16,}\.0)", cell) for cell in figures)
            types[column.name] = "int64" if whole else "float64"
    return types


def _format(file: File, dialect: Dialect, *, ecsv: bool) -> str:
    separators = {" ": "spaces", "\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}
    traits = [separators.get(dialect.delimiter, ""), file.encoding, file.codec]
    traits += ["decimal commas"] * (dialect.decimal == ",")
    return f"{'ECSV' if ecsv else 'text'} ({', '.join(filter(None, traits))})"
