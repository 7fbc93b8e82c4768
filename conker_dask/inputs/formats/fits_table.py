"""The columns of a FITS table. Whatever is more than plain bytes is decoded by astropy."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_known
from conker_dask.inputs.formats.astropy_header import described
from conker_dask.inputs.formats.nd_array import ArrayTable, Place, Raw
from conker_dask.inputs.formats.packing import Encoding
from conker_dask.inputs.table import (
    Column,
    distinct,
    numbers,
    parse_number,
    reals,
    vector_size,
    with_missing,
)

if TYPE_CHECKING:
    from conker_dask.inputs.formats.fits import Hdu

TYPES = {"L": "u1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4"}
TYPES |= {"D": ">f8", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16", "A": "S1"}
_UNSIGNED = {"I": 2**15, "J": 2**31, "K": 2**63}


@dataclass(frozen=True)
class _Field:
    column: Column
    offset: int
    dtype: np.dtype  # of a whole cell
    shape: tuple[int, ...]  # by TDIM, in NumPy's order; the last axis of text counts characters
    encoding: Encoding


def open_table(hdu: "Hdu") -> ArrayTable:
    file, (rows, width) = hdu.file, hdu.shape()
    if "ZTABLE" in hdu.cards:
        raise ConkerError(f"{file.label}: the table is tile-compressed. Unpack it with funpack.")
    fields = list(_fields(hdu))
    if rows == 1 and (length := _column_length(fields)):
        rows, found = length, dict(_whole_columns(hdu, fields, length))
    else:
        layout = {"names": [f.column.name for f in fields], "offsets": [f.offset for f in fields]}
        dtype: Any = {**layout, "formats": [f.dtype for f in fields], "itemsize": width}
        records = Raw(file, hdu.start, shape=(rows,), dtype=np.dtype(dtype))
        found = {f.column: Place(records, f.column.name, f.encoding) for f in fields}
    return ArrayTable(
        label=file.label,
        format=f"FITS (HDU {hdu.number}{', ' + file.codec if file.codec else ''})",
        columns=described(file.label, found, _astropy_header(hdu.text), hdu.cards),
        rows=rows,
        places={column.name: place for column, place in found.items()},
    )


def _fields(hdu: "Hdu") -> Iterator[_Field]:
    cards, end, is_text = hdu.cards, 0, hdu.cards["XTENSION"] == "TABLE"
    names = distinct([cards.get(f"TTYPE{i + 1}", "") for i in range(int(cards["TFIELDS"]))])
    for i, name in enumerate(names, 1):
        pattern = r"()([AIFED])(\d+)" if is_text else r"(\d*)([A-Z])"
        if not (form := re.match(pattern, cards[f"TFORM{i}"].upper())):
            raise ValueError(f"TFORM{i}")
        repeat, code, offset = int(form[1] or 1), form[2], end
        marks = [cards.get(f"{key}{i}") for key in ("TSCAL", "TZERO", "TNULL")]
        if is_text:
            offset, dtype = int(cards[f"TBCOL{i}"]) - 1, np.dtype(f"S{form[3]}")
            encoding = Encoding(unpack=None if code == "A" else _Text(form.string, *marks))
        elif code == "A" or not repeat:
            dtype, encoding = np.dtype(f"S{repeat}"), Encoding()
        elif code == "X":
            dtype, encoding = np.dtype(("u1", (-(-repeat // 8),))), Encoding((), _Scaled(form[0]))
        else:
            dtype = np.dtype((TYPES[code], (repeat,) * (repeat > 1)))
            encoding = fits_encoding(code, *marks)
        end += dtype.itemsize
        size = repeat * (code != "A" and repeat > 1)
        column = Column(name, cards.get(f"TUNIT{i}", ""), size, code in "PQ")
        shape = tuple(map(int, re.findall(r"\d+", cards.get(f"TDIM{i}", ""))))[::-1]
        yield _Field(column, offset, dtype, shape or (repeat,), encoding)
    if not is_text and end != hdu.shape()[1]:
        raise ValueError(f"the columns take {end} bytes, NAXIS1 says {hdu.shape()[1]}")


def _column_length(fields: list[_Field]) -> int:
    """IDL and TOPCAT's "colfits" store each whole column in one cell of a single row."""
    lengths = {field.shape[0] for field in fields if field.column.size}
    one_object = sum(is_known(f.column.name) and not f.column.size for f in fields) >= 3
    return min(lengths) if len(lengths) == 1 and min(lengths) > 3 and not one_object else 0


def _whole_columns(hdu: "Hdu", fields: list[_Field], rows: int) -> Iterator[tuple[Column, Place]]:
    for field in fields:
        dtype, cell = field.dtype.base, field.shape[1:]
        if dtype.kind == "S" and (cell or field.shape[0] % rows == 0):
            dtype, cell = np.dtype(f"S{dtype.itemsize // rows}"), ()
        if rows * math.prod(cell) * dtype.itemsize == field.dtype.itemsize:
            array = Raw(hdu.file, hdu.start + field.offset, shape=(rows, *cell), dtype=dtype)
            yield replace(field.column, size=vector_size(cell)), Place(array, None, field.encoding)


def _astropy_header(text: str) -> str:
    """Astropy folds its YAML into comments, and marks a fold with a 71st character."""
    found = re.search(r"COMMENT --BEGIN-ASTROPY-SERIALIZED-COLUMNS--(.*?)COMMENT --END-A", text)
    lines = re.findall(r"COMMENT (.{70})(.).", found[1]) if found else []
    return "".join(line if fold != " " else f"{line.rstrip()}\n" for line, fold in lines)


def fits_encoding(code: str, scale: str | None, zero: str | None, null: Any) -> Encoding:
    """Of a binary column or an image, from its type's letter and the text of its cards."""
    if code == "L":
        return Encoding((0,), _is_true)
    nulls = (int(null),) if null not in (None, "") and code in "BIJK" else ()
    scaling = _Scaled(code, scale, zero)
    if scaling.factors == (1, 0) or code not in "BIJKED":
        return Encoding(nulls)
    if scaling.factors != (1, half := _UNSIGNED.get(code, 0)):
        return Encoding(nulls, scaling)
    # The standard gives a null as stored, astropy after TZERO. The largest stored is never its.
    return Encoding((*nulls, *(null - half for null in nulls if null != half - 1)), _unsigned)


def _is_true(stored: np.ndarray) -> np.ndarray:
    return stored == ord("T")


def _unsigned(stored: np.ndarray) -> np.ndarray:
    return stored.astype(f"u{stored.itemsize}") ^ (1 << (8 * stored.itemsize - 1))


@dataclass(frozen=True)
class _Scaled:
    """Has astropy decode cells, as the one column of a table."""

    form: str
    scale: str | None = None
    zero: str | None = None

    @property
    def factors(self) -> tuple[float, float]:
        return float((self.scale or "1").replace("D", "E")), parse_number(self.zero) or 0.0

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        from astropy.io import fits

        is_text, is_bits = stored.dtype.kind == "S", self.form.endswith("X")
        cells = stored if is_bits else stored.astype(stored.dtype.newbyteorder(">")).reshape(-1, 1)
        kind = fits.TableHDU if is_text else fits.BinTableHDU
        header = kind().header
        header.update(NAXIS1=cells[0].nbytes, NAXIS2=len(cells), TFIELDS=1, TTYPE1="a")
        header.update(TFORM1=self.form, **{"TBCOL1": 1} if is_text else {})
        if self.factors != (1, 0):
            header["TSCAL1"], header["TZERO1"] = self.factors
        padding = bytes(-cells.nbytes % 2880)
        values = kind.fromstring(header.tostring().encode() + cells.tobytes() + padding).data["a"]
        return values if is_bits else values.reshape(stored.shape)


@dataclass(frozen=True)
class _Text(_Scaled):
    """Numbers in an ASCII table. Astropy gives 0 for a null integer, and implies no decimals."""

    null: str | None = None

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        cells = np.strings.strip(stored)
        missing = (cells == b"") | (cells == (self.null or "").encode())
        try:
            values = _Scaled(self.form)(np.where(missing, b"0", stored))
        except ValueError:  # some cell is no number, such as the stars of an overflow
            values = numbers(stored)
        if (null := parse_number(self.null)) is not None and values.dtype.kind == "f":
            missing |= values == null
        if decimals := int(self.form.partition(".")[2] or 0):
            values = values / 10.0 ** np.where(np.strings.find(cells, b".") < 0, decimals, 0)
        scale, zero = self.factors
        return with_missing(values * scale + zero if (scale, zero) != (1, 0) else values, missing)


def masked_field(records: Any, name: str) -> np.ndarray:
    """A column of astropy's `FITS_rec`, which leaves nulls unmarked."""
    column, values = records.columns[name], records[name]
    if column.null in (None, "") or values.dtype.kind not in "fiu":
        return values
    if (stored := np.asarray(records)[name]).dtype.kind == "S":
        text = _Text(str(column.format), null=str(column.null).strip())
        return with_missing(values, np.isnan(reals(text(stored))))
    scale, zero = column.bscale or 1, column.bzero or 0
    nulls = fits_encoding(column.format.format, str(scale), str(zero), column.null).nulls
    zero = int(zero) if values.dtype.kind == "u" else zero
    return Encoding(tuple(null * scale + zero for null in nulls))(values)
