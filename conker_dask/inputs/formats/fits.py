"""The HDUs of a FITS file. Plain cards are parsed here: importing astropy outlasts a whole read."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.choices import Choice, fitness
from conker_dask.inputs.formats.fits_table import TYPES, fits_encoding, open_table
from conker_dask.inputs.formats.nd_array import Array, FileArray, Handles, Raw, Reader

_RECORD = 2880
_CODES = {8: "B", 16: "I", 32: "J", 64: "K", -32: "E", -64: "D"}


@dataclass(frozen=True)
class Hdu:
    file: File
    number: int
    text: str  # the header
    cards: dict[str, str]
    start: int  # of the data

    @property
    def names(self) -> tuple[str, str]:
        return str(self.number), self.cards.get("EXTNAME", "" if self.number else "PRIMARY")

    @property
    def is_table(self) -> bool:
        kinds = ("BINTABLE", "A3DTABLE", "TABLE")
        return self.cards.get("XTENSION") in kinds and "ZIMAGE" not in self.cards

    def shape(self, prefix: str = "") -> tuple[int, ...]:
        axes = range(int(self.cards[f"{prefix}NAXIS"]), 0, -1)
        return tuple(int(self.cards[f"{prefix}NAXIS{i}"]) for i in axes)

    @property
    def size(self) -> int:
        cells = math.prod(self.shape() or [0]) + int(self.cards.get("PCOUNT", 0))
        return abs(int(self.cards["BITPIX"])) // 8 * int(self.cards.get("GCOUNT", 1)) * cells


@contextlib.contextmanager
def _header_errors(file: File) -> Iterator[None]:
    try:
        yield
    except ConkerError:
        raise
    except (KeyError, ValueError) as error:
        raise damaged(file.label, f"bad FITS header: {error}") from error


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    with _header_errors(file):
        for hdu in hdus(file):
            prefix = "Z" * ("ZIMAGE" in hdu.cards)
            shape, found = hdu.shape(prefix), False
            if hdu.is_table:
                names = {value.lower() for key, value in hdu.cards.items() if key[:5] == "TTYPE"}
                fit = fitness(names, wanted) if shape[0] else (0, 0)
                yield Choice("table", partial(table_of, hdu), hdu.names, fit)
                found = not file.selector and fit[1] == 3
            elif len(shape) >= 3 and set(shape[:-3]) <= {1}:  # radio cubes have a lone Stokes plane
                yield Choice("map", partial(_image, hdu, prefix), hdu.names)
            if file.selector and file.selector.upper() in map(str.upper, hdu.names):
                return
            if found and file.packed and hdu.size > 1 << 25:
                return  # looking past a large compressed table would mean decompressing all of it


def hdus(file: File) -> Iterator[Hdu]:
    position = 0
    with file.open() as stream, _header_errors(file):
        for number in itertools.count():
            stream.seek(position)
            text, cards = "", dict[str, str]()
            while "END" not in cards:
                record = stream.read(_RECORD).decode("latin-1")
                if not text and not record.startswith(("SIMPLE", "XTENSION")):
                    return
                if len(record) < _RECORD:
                    raise damaged(file.label, f"it ends inside the header of HDU {number}")
                text += record
                for card in (record[i : i + 80] for i in range(0, _RECORD, 80)):
                    if card[8] == "=" or card.rstrip() == "END":
                        cards.setdefault(card[:8].strip(), _value(card[9:]))
            hdu = Hdu(file, number, text, _continued(cards, text), position + len(text))
            yield hdu
            if hdu.size < 0:
                raise ValueError("a negative size")
            position = hdu.start - (-hdu.size // _RECORD) * _RECORD


def _value(text: str) -> str:
    if quoted := re.match(r"\s*'((?:[^']|'')*)'", text):
        return quoted[1].replace("''", "'").strip()
    return text.partition("/")[0].strip()


def _continued(cards: dict[str, str], text: str) -> dict[str, str]:
    """`cards`, with astropy's reading of the names and units that run over several."""
    keys = [k for k, v in cards.items() if v.endswith("&") and re.match("T[A-Z]+[0-9]|EXTNAME", k)]
    if not keys:
        return cards
    from astropy.io import fits

    header = fits.Header.fromstring(text)
    return cards | {key: str(header[key]).strip() for key in keys}


def table_of(hdu: Hdu) -> Any:
    with _header_errors(hdu.file):
        return open_table(hdu)


def _image(hdu: Hdu, prefix: str) -> Array:
    with _header_errors(hdu.file):
        code = _CODES[int(hdu.cards[f"{prefix}BITPIX"])]
        marks = (hdu.cards.get(key) for key in ("BSCALE", "BZERO", "BLANK"))
        facts: dict[str, Any] = {"shape": hdu.shape(prefix)[-3:], "dtype": np.dtype(TYPES[code])}
        facts |= {"encoding": fits_encoding(code, *marks), "attrs": {"header": hdu.text}}
    return _Tiled(hdu.file, hdu.number, **facts) if prefix else Raw(hdu.file, hdu.start, **facts)


@dataclass(frozen=True, eq=False)
class _Tiled(FileArray):
    number: int

    def reader(self, handles: Handles) -> Reader:
        from astropy.io import fits

        stream = handles.enter_context(self.file.open())
        opened = fits.open(stream, memmap=False, do_not_scale_image_data=True)
        hdu = handles.enter_context(opened)[self.number]
        return lambda key: hdu.section[(0,) * (len(hdu.shape) - 3) + key]
