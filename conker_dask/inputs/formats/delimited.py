"""Parsing whole lines of delimited text. Arrow does the bulk, and releases the GIL."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from conker_dask.inputs.formats.arrow import as_numpy
from conker_dask.inputs.formats.dialect import COMMENT, FILLER, TRAILING_COMMENT, Dialect
from conker_dask.inputs.table import EXACT, decode, numbered, parse_number

_COMMENTS = re.compile(f"\n{COMMENT}[^\n]*".encode())
_TRAILING = re.compile(TRAILING_COMMENT.encode(), re.MULTILINE)
_FILLERS = re.compile(f"\n{FILLER}".encode(), re.MULTILINE)
_FORTRAN = bytes.maketrans(b"dD", b"eE")
_SPACES = bytes.maketrans(b"\t\r", b"  ")
_SPACE, _NEWLINE = b" \n"


class Ragged(Exception):
    """A line has another number of fields than the rest."""


def parse_lines(
    raw: bytes, dialect: Dialect, width: int, wanted: Mapping[int, str]
) -> dict[int, np.ndarray]:
    """The columns in `wanted`, which maps a column's place to "float64", "int64" or "binary"."""
    if b"#" in raw or b"%" in raw or b"!" in raw:
        raw = _TRAILING.sub(b"", _COMMENTS.sub(b"", b"\n" + raw))
    if dialect.delimiter == " ":
        raw = _squeeze(raw)
    fortran = "binary" not in wanted.values() and (b"D" in raw or b"d" in raw)
    try:
        table = _read(raw.translate(_FORTRAN) if fortran else raw, dialect, width, wanted)
        return {place: as_numpy(table.column(i)) for i, place in enumerate(wanted)}
    except pa.ArrowInvalid:
        pass
    # Some cell is not a plain number: take its column cell by cell, keeping bad ones to show.
    raw = _FILLERS.sub(b"", b"\n" + raw)
    try:
        table = _read(raw, dialect, width, dict.fromkeys(wanted, "binary"))
    except pa.ArrowInvalid as error:
        raise Ragged from error
    columns = {}
    for i, (place, kind) in enumerate(wanted.items()):
        columns[place] = _column(raw, dialect, width, place, kind)
        if columns[place] is None:
            cells = table.column(i).to_pylist()
            columns[place] = np.array([_cell(cell, dialect) for cell in cells], dtype=object)
    return columns


def _column(raw: bytes, dialect: Dialect, width: int, place: int, kind: str) -> Any:
    """None unless Arrow can parse every cell. What began as integers may go on otherwise."""
    for attempt in ("int64", "uint64", "float64") if kind == "int64" else (kind,):
        with contextlib.suppress(pa.ArrowInvalid):
            values = as_numpy(_read(raw, dialect, width, {place: attempt}).column(0))
            if attempt == kind or attempt == "uint64" or not (np.abs(values) >= EXACT).any():
                return values
    return None


def _cell(raw: bytes, dialect: Dialect) -> float | str:
    text = decode(raw).strip().strip('"')
    if dialect.decimal == "," and "." in text and parse_number(text) is not None:
        return f"{text} (among decimal commas)"
    text = text.replace(dialect.decimal, ".") if re.search(r"\d", text) else text
    number = parse_number(text)
    return text if number is None or (abs(number) >= EXACT and "e" not in text.lower()) else number


def _squeeze(raw: bytes) -> bytes:
    """`raw` with exactly one space between fields, and none around them."""
    text = np.frombuffer(b"\n" + raw.translate(_SPACES) + b"\n", np.uint8)
    for side in (1, -1):
        spare = text == _SPACE
        beside = np.roll(text, -side)
        spare &= (beside == _NEWLINE) | (beside == _SPACE)
        if spare.any():
            text = text[~spare]
    return text.tobytes()


def _read(raw: bytes, dialect: Dialect, width: int, wanted: Mapping[int, str]) -> pa.Table:
    names = numbered(width)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(raw or b"\n"),
        pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=len(raw) + 64),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter),
        pyarrow.csv.ConvertOptions(
            include_columns=[names[place] for place in wanted],
            column_types={names[place]: kind for place, kind in wanted.items()},
            null_values=[],
            decimal_point=dialect.decimal,
        ),
        memory_pool=pa.system_memory_pool(),  # the default pool holds on to tens of MB a thread
    )
    # An unclosed quote would swallow the lines after it without a word.
    if b'"' in raw and table.num_rows != sum(map(bool, raw.splitlines())):
        raise pa.ArrowInvalid("unclosed quote")
    return table
