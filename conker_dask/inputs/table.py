"""What every format provides: named columns, read in blocks from independent spans."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np

from conker_dask.errors import ConkerError

Block = dict[str, np.ndarray]
Span = tuple[int, int]

BLOCK_ROWS = 32_768  # a few float64 columns of this length stay in cache
BLOCK_BYTES = 1 << 20
SAMPLE_ROWS = 512
SAMPLE_PLACES = 8
EXACT = 2**53  # from here on, a float cannot hold every integer

_WORDS = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}


@dataclass(frozen=True)
class Column:
    name: str
    unit: str = ""  # as declared
    size: int = 0  # the length of a vector column; 0 for a scalar
    ragged: bool = False  # its cells are lists of varying length, and read as missing
    frame: Any = field(default=None, compare=False)  # the astropy sky frame, if not ICRS


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    """One table of a file or of memory. Tables of files hold parameters only."""

    label: str
    format: str
    columns: tuple[Column, ...]
    rows: int  # an estimate, for text
    unnamed: bool = False  # nothing says what the columns are: they are col1, col2, ...

    @abstractmethod
    def blocks(self, span: Span, names: Sequence[str]) -> Iterator[Block]:
        """These columns over `span`, marked by `with_missing`. A block lasts until the next."""

    def spans(self, rows: int) -> list[Span]:
        """Ranges of about `rows` rows that cover the table."""
        return split(0, self.rows, rows)

    def capacity(self, span: Span) -> int:
        """About how many rows `span` holds."""
        return span[1] - span[0]

    def seekable(self, names: Sequence[str], rows: int, scratch: str | None) -> Self:
        """The same table, such that spans of `rows` rows cost no more than their share."""
        return self

    def sample(self, names: Sequence[str]) -> Iterator[Block]:
        """A few rows from all along the table, since catalogs are often sorted."""
        for span in spread(0, self.rows, SAMPLE_ROWS):
            yield from self.blocks(span, names)


def split(start: int, stop: int, step: int) -> list[Span]:
    """Equal ranges, none longer than `step`."""
    count = -((start - stop) // step)
    if count <= 0:
        return []
    return list(pairwise(start + (stop - start) * i // count for i in range(count + 1)))


def spread(start: int, stop: int, length: int) -> list[Span]:
    """A few short ranges from the first place to the last; everything if that is little."""
    room = stop - start - length
    if room <= length * SAMPLE_PLACES:
        return [(start, stop)] if stop > start else []
    firsts = [start + room * i // (SAMPLE_PLACES - 1) for i in range(SAMPLE_PLACES)]
    return [(first, first + length) for first in firsts]


def numbered(count: int) -> list[str]:
    return [f"col{i + 1}" for i in range(count)]


def distinct(names: Sequence[str]) -> list[str]:
    """Names with blanks filled and repeats marked, so that none hides another."""
    found: list[str] = []
    for i, name in enumerate(names):
        name = name or f"col{i + 1}"
        found.append(f"{name}#{i + 1}" if name in found else name)
    return found


def unequal_lengths(label: str, lengths: Mapping[str, int]) -> ConkerError:
    listing = ", ".join(f"{name} has {rows:,}" for name, rows in lengths.items())
    return ConkerError(f"{label}: the columns differ in length ({listing}).")


def vector_size(shape: Sequence[int]) -> int:
    """The `Column.size` of cells of this shape."""
    size = int(np.prod(shape))
    return 0 if size == 1 else size


def with_missing(values: np.ndarray, missing: Any) -> np.ndarray:
    """`values` with missing cells marked: integers by a mask, text by "", the rest by NaN."""
    if not np.any(missing):
        return values
    if values.dtype.kind in "iu":  # 64-bit IDs and flags do not fit a float
        return np.ma.MaskedArray(values, missing)
    if values.dtype.kind in "SUOT":
        return np.where(missing, "", strings(values))
    return np.where(missing, np.nan, values.astype(np.float64))


def reals(values: Any) -> np.ndarray:
    """`values` as plain float64, with NaN for whatever is missing or not a number."""
    values = numbers(values).astype(np.float64, copy=False)
    return values.filled(np.nan) if hasattr(values, "mask") else values


def numbers(values: Any) -> np.ndarray:
    """`values` as a numeric array, with NaN for whatever is not a number. A mask is kept."""
    if hasattr(values, "mask"):
        return with_missing(numbers(np.ma.getdata(values)), np.ma.getmaskarray(values))
    values = np.asarray(values)
    if values.dtype.kind in "fiub":
        return values
    if values.dtype.kind not in "SUOT":
        return np.full(values.shape, np.nan)
    cells = values.ravel().tolist()
    parsed = (cell if type(cell) is float else parse_number(cell) for cell in cells)
    floats = np.array([np.nan if value is None else value for value in parsed], np.float64)
    if (np.abs(floats) >= EXACT).any():  # perhaps IDs, some of them missing
        missing = np.isnan(floats)
        with contextlib.suppress(ValueError, OverflowError):
            texts = strings(np.where(missing, "0", values.ravel().astype(object))).tolist()
            whole = [int(text.removesuffix(".0")) for text in texts]
            floats = with_missing(np.array(whole, "u8" if max(whole) >> 63 > 0 else "i8"), missing)
    return floats.reshape(values.shape)


def parse_number(value: Any) -> float | None:
    """One cell as a number, allowing Fortran exponents and typeset minus signs."""
    if isinstance(value, bytes):
        value = decode(value)
    if isinstance(value, str):
        value = value.strip().lower().replace("d", "e").replace("\N{MINUS SIGN}", "-")
        if "_" in value:
            return None
        value = _WORDS.get(value, value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def strings(values: np.ndarray) -> np.ndarray:
    """`values` as text without padding."""
    if values.dtype.kind == "O":
        cells = values.tolist()
        values = np.array([decode(v) if isinstance(v, bytes) else str(v) for v in cells], dtype=str)
    elif values.dtype.kind == "S":
        values = np.strings.decode(values, "utf-8", "replace")
    return np.strings.strip(values)


def decode(raw: bytes) -> str:
    """Text in UTF-8 or a legacy code page. Digits and separators are the same in all."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
