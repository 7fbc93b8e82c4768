"""FITS tables. The headers are parsed here: importing astropy takes longer than a whole read."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_known
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.records import Field, Records, RecordTable
from conker_dask.inputs.table import Column, distinct

_RECORD = 2880
_TYPES = {"L": "u1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4"}
_TYPES |= {"D": ">f8", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16", "A": "S1"}


@dataclass(frozen=True)
class _Hdu:
    number: int
    cards: dict[str, str]
    start: int

    @property
    def name(self) -> str:
        return self.cards.get("EXTNAME", "")

    @property
    def is_table(self) -> bool:
        return self.cards.get("XTENSION") in ("BINTABLE", "TABLE") and "ZIMAGE" not in self.cards

    @property
    def size(self) -> int:
        axes = [int(self.cards[f"NAXIS{i + 1}"]) for i in range(int(self.cards["NAXIS"]))]
        cells = (math.prod(axes) if axes else 0) + int(self.cards.get("PCOUNT", 0))
        return abs(int(self.cards["BITPIX"])) // 8 * int(self.cards.get("GCOUNT", 1)) * cells

    def real(self, key: str, default: float) -> float:
        return float(self.cards.get(key, str(default)).replace("D", "E"))


def open_table(file: File) -> RecordTable:
    try:
        with file.open() as stream:
            hdu = _choose(file, _hdus(file, stream))
        return _table(file, hdu).checked()
    except ConkerError:
        raise
    except (KeyError, ValueError) as error:
        raise damaged(file.label, f"bad FITS header: {error}") from error


def _hdus(file: File, stream: IO[bytes]) -> Iterator[_Hdu]:
    position = 0
    for number in itertools.count():
        stream.seek(position)
        cards: dict[str, str] = {}
        while "END" not in cards:
            record = stream.read(_RECORD).decode("latin-1")
            if not cards and not record.startswith(("SIMPLE", "XTENSION")):
                return
            if len(record) < _RECORD:
                raise damaged(file.label, f"it ends inside the header of HDU {number}")
            position += _RECORD
            for card in (record[i : i + 80] for i in range(0, _RECORD, 80)):
                if card[8] == "=" or card.rstrip() == "END":
                    cards.setdefault(card[:8].strip(), _value(card[9:]))
        hdu = _Hdu(number, cards, position)
        yield hdu
        if hdu.size < 0:
            raise ValueError("a negative size")
        position += -(-hdu.size // _RECORD) * _RECORD


def _value(text: str) -> str:
    if quoted := re.match(r"\s*'((?:[^']|'')*)'", text):
        return quoted[1].replace("''", "'").strip()
    return text.partition("/")[0].strip()


def _choose(file: File, hdus: Iterator[_Hdu]) -> _Hdu:
    """The table asked for, or the only one that holds positions."""
    tables, likely = [], []
    for hdu in (hdu for hdu in hdus if hdu.is_table):
        tables.append(hdu)
        if file.selector:
            if file.selector.upper() in (str(hdu.number), hdu.name.upper()):
                return hdu
            continue
        names = [value for key, value in hdu.cards.items() if key.startswith("TTYPE")]
        if int(hdu.cards["NAXIS2"]) and (known := sum(map(is_known, names))):
            likely.append((min(known, 3), hdu))
            # Looking past a large compressed table would mean decompressing all of it.
            if file.packed and known >= 3 and hdu.size > 1 << 25:
                break
    if not tables:
        raise ConkerError(
            f"{file.label}: this FITS file holds no table, or is truncated before it.\n"
            "If it is an image of a field, pass it as --map."
        )
    best = [hdu for known, hdu in likely if known == max(known for known, _ in likely)] or tables
    if len(best) == 1 and not file.selector:
        return best[0]
    listing = ", ".join(f"{hdu.number} {hdu.name}".strip() for hdu in tables)
    problem = "there is no such table" if file.selector else "several tables could be the catalog"
    example = replace(file, selector=str(best[0].number)).label
    raise ConkerError(
        f"{file.label}: {problem}. Tables are in HDUs {listing}.\n"
        f"Choose one by number or name, as in '{example}'."
    )


def _table(file: File, hdu: _Hdu) -> RecordTable:
    if "ZTABLE" in hdu.cards:
        raise ConkerError(f"{file.label}: the table is tile-compressed. Unpack it with funpack.")
    count, rows = int(hdu.cards["TFIELDS"]), int(hdu.cards["NAXIS2"])
    records = Records(file, hdu.start, int(hdu.cards["NAXIS1"]))
    layout = _text_fields if hdu.cards["XTENSION"] == "TABLE" else _binary_fields
    names = distinct([hdu.cards.get(f"TTYPE{i + 1}", "") for i in range(count)])
    fields = {
        name: replace(field, scale=hdu.real(f"TSCAL{i}", 1), zero=hdu.real(f"TZERO{i}", 0))
        for i, (name, field) in enumerate(zip(names, layout(hdu, records), strict=True), 1)
    }
    sizes = {field.size for field in fields.values()}
    if rows == 1 and len(sizes) == 1 and min(sizes) > 3:
        # IDL and TOPCAT's "colfits" store each whole column in one cell of a single row.
        rows = min(sizes)
        fields = {
            name: replace(
                f, records=Records(file, hdu.start + f.offset, f.dtype.itemsize), offset=0, size=0
            )
            for name, f in fields.items()
        }
    columns = tuple(
        Column(name, hdu.cards.get(f"TUNIT{i}", ""), field.size)
        for i, (name, field) in enumerate(fields.items(), 1)
    )
    form = f"FITS (HDU {hdu.number}{', ' + file.codec if file.codec else ''})"
    return RecordTable(label=file.label, format=form, columns=columns, rows=rows, fields=fields)


def _binary_fields(hdu: _Hdu, records: Records) -> Iterator[Field]:
    offset = 0
    for i in range(1, int(hdu.cards["TFIELDS"]) + 1):
        if not (form := re.match(r"(\d*)([A-Z])", hdu.cards[f"TFORM{i}"].upper())):
            raise ValueError(f"TFORM{i}")
        repeat, code = int(form[1] or 1), form[2]
        dtype = np.dtype(_TYPES[code])
        width = (repeat + 7) // 8 if code == "X" else repeat * dtype.itemsize
        if code == "A" or not repeat:
            yield Field(records, offset, np.dtype(f"S{width}"))
        else:
            null = hdu.cards.get(f"TNULL{i}") if code in "BIJK" else None
            size = repeat if repeat > 1 else 0
            encoding = code if code in "LX" else ""
            yield Field(records, offset, dtype, size, encoding, int(null) if null else None)
        offset += width
    if offset != records.width:
        raise ValueError(f"the columns take {offset} bytes, NAXIS1 says {records.width}")


def _text_fields(hdu: _Hdu, records: Records) -> Iterator[Field]:
    for i in range(1, int(hdu.cards["TFIELDS"]) + 1):
        if not (form := re.match(r"([AIFED])(\d+)(?:\.(\d+))?", hdu.cards[f"TFORM{i}"].upper())):
            raise ValueError(f"TFORM{i}")
        offset, dtype = int(hdu.cards[f"TBCOL{i}"]) - 1, np.dtype(f"S{form[2]}")
        null = hdu.cards.get(f"TNULL{i}", "")
        yield Field(
            records,
            offset,
            dtype,
            code="" if form[1] == "A" else "A",
            null=int(null) if form[1] != "A" and re.fullmatch(r"-?\d+", null) else None,
            decimals=int(form[3] or 0),
        )
