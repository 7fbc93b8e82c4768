"""Working out how a text table is written, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from conker_dask.inputs.catalogs.names import is_known
from conker_dask.inputs.table import Column, distinct, numbered, parse_number

COMMENT = r"[ \t]*(?:#(?!N/A|DIV/0|NUM!|VALUE!|REF!|NAME\?|NULL!)|[%!])"  # not Excel's errors
FILLER = r'[ \t\r,;|"`=+\x1a-]*$'  # blank rows of spreadsheets, and rules
TRAILING_COMMENT = r'[ \t]#[ \t][^"\n]*$'
_DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier; " " is any white space
_MISSING = ("na", "n/a", "#n/a", "null", "none")
_SEXAGESIMAL = r"[-+\u2212]?\d{1,3}(?:[:hd°] ?| )[0-5]?\d(?:(?:[:m'\u2032] ?| )[0-5]?\d)?"
_SEXAGESIMAL += r"(?:\.\d*)?[ms'\u2032\"\u2033]?"
_RDB_TYPES = r"(\d*[NS][<>]?\t)+\d*[NS][<>]?"
_BRACKETED = r"\s*[\[(]([^\])]*)[\])]"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        line = re.sub(TRAILING_COMMENT, "", line)
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error:
            return []
        return [cell.strip() for cell in cells]

    def is_number(self, cell: str) -> bool:
        if self.decimal == ",":
            if "." in cell or cell.endswith(","):
                return False
            cell = cell.replace(",", ".")
        return not re.fullmatch("[tTfF]", cell) and parse_number(cell) is not None

    def weight(self, cell: str) -> int:
        """How many numbers a cell holds: "10 15 17.7" is one column, and counts as three."""
        if self.is_number(cell):
            return 1
        is_angle = re.fullmatch(_SEXAGESIMAL, cell.replace(self.decimal, "."))
        return len(re.findall(r"[\d.,]+", cell)) if is_angle else 0

    def count_numbers(self, line: str) -> int:
        """The cells that hold a number, or the usual word for a missing one."""
        return sum(self.weight(cell) > 0 or cell.lower() in _MISSING for cell in self.split(line))


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    columns: tuple[Column, ...]
    first_line: int  # of data, from 0
    unnamed: bool


def is_content(line: str) -> bool:
    return not re.match(f"{COMMENT}|{FILLER}", line)


def sniff(lines: Sequence[str]) -> Layout | None:
    """The layout of a table that starts with `lines`; None if no line holds a number."""
    lines = ["" if re.fullmatch(_RDB_TYPES, line) else line for line in lines]
    content = [i for i, line in enumerate(lines) if is_content(line)]
    tail = [lines[i] for i in content[-40:]]
    commas = any("," in line for line in tail)
    dialects = [
        Dialect(delimiter, decimal)
        for delimiter in _DELIMITERS
        for decimal in (".," if commas else ".")
        if delimiter == " " or any(delimiter in line for line in tail)
    ]
    shapes = {dialect: _shape(dialect, tail) for dialect in dialects}
    dialect = max(dialects, key=lambda dialect: shapes[dialect][0])
    score, width, numeric = shapes[dialect]
    if not score:
        return None
    first = next(
        i
        for i in content
        if len(dialect.split(lines[i])) == width and 2 * dialect.count_numbers(lines[i]) > numeric
    )
    if dialect.split(lines[first]) == [str(i) for i in range(width)] and first < content[-1]:
        return Layout(dialect, _plain(width), first + 1, True)  # pandas' default header
    return _with_header(lines, dialect, width, first)


def _shape(dialect: Dialect, lines: Sequence[str]) -> tuple[float, int, int]:
    """How well `dialect` fits; and the fields and the numbers in a usual row."""
    split = map(dialect.split, lines)
    rows = [(cells, count) for cells in split if (count := sum(map(dialect.weight, cells)))]
    if not rows:
        return 0, 0, 0
    votes: Counter[int] = Counter()
    for cells, count in rows:
        votes[len(cells)] += count
    width, score = votes.most_common(1)[0]
    usual = [(cells, count) for cells, count in rows if len(cells) == width]
    # Tabs that only align columns leave empty fields; then any white space is the better reading.
    aligned = dialect.delimiter == "\t" and any(
        not any(cells[i] for cells, _ in usual) for i in range(width)
    )
    return (
        score - 0.5 * aligned,
        width,
        max(sum(dialect.weight(c) > 0 for c in cells) for cells, _ in usual),
    )


def _plain(width: int) -> tuple[Column, ...]:
    return tuple(map(Column, numbered(width)))


def _with_header(lines: Sequence[str], dialect: Dialect, width: int, first: int) -> Layout:
    """Look above the first clean row for the names, and for rows that are data though not clean."""
    headers = {i: found for i in range(first) if (found := _header(lines[i], dialect, width))}
    known = {i: min(3, sum(is_known(c.name) for c in found)) for i, found in headers.items()}
    best = max(headers, key=lambda i: (known[i], is_content(lines[i]), i), default=None)
    listed = _listed(lines[:first], width)
    if listed and (best is None or known[best] < 3):
        best = None
    columns = (listed or _plain(width)) if best is None else headers[best]
    under_header = best is not None and known[best] >= 2

    for i in reversed(range(0 if best is None else best + 1, first)):
        cells = dialect.split(re.sub(f"^{COMMENT}", "", lines[i]))
        if best is not None and (units := _units(cells, width)):
            columns = [Column(c.name, c.unit or u) for c, u in zip(columns, units, strict=True)]
        elif is_content(lines[i]):
            count = dialect.count_numbers(lines[i])
            numeric = count > 1 and 2 * count > len(cells)
            damaged = i == first - 1 and _is_damaged_row(cells, dialect, width)
            if numeric or damaged or (under_header and len(cells) == width):
                first = i
    # Names that do not line up with the columns still forbid assuming the usual order.
    words = [re.findall(r"\w+", line) for line in lines[:first]]
    hinted = any(sum(map(is_known, line)) >= 3 for line in words)
    names = distinct([column.name for column in columns])
    columns = [Column(name, column.unit) for name, column in zip(names, columns, strict=True)]
    return Layout(dialect, tuple(columns), first, best is None and not listed and not hinted)


def _is_damaged_row(cells: Sequence[str], dialect: Dialect, width: int) -> bool:
    """Whether a line just above the data is a row with a bad cell, and not a title or a count."""
    words = " ".join(cells).split()
    fractions = sum(dialect.is_number(word) and not word.isdigit() for word in words)
    delimited = dialect.delimiter != " " and len(cells) == width
    return fractions > 0 and (delimited or 2 * fractions >= max(len(words), width - 1))


def _header(line: str, dialect: Dialect, width: int) -> Sequence[Column] | None:
    """The columns that `line` names, if it has a name for each."""
    commented = not is_content(line)
    line = re.sub(r"^\s*[#%!]+ *", "", line)
    for text in (re.sub(r"^[^\W\d][\w ]*[:=]\s+", "", line), line, line.lstrip()):
        for delimiter in dict.fromkeys([dialect.delimiter, *(" ," if commented else " ")]):
            if delimiter == " ":  # keep "RA [deg]" together
                joined = re.sub(_BRACKETED, lambda unit: f"[{unit[1].replace(' ', '')}]", text)
                cells = Dialect(" ").split(joined)
            else:
                cells = Dialect(delimiter).split(text)
            foreign = delimiter == " " and any(cell.endswith((",", ";", ":")) for cell in cells)
            if len(cells) == width - 1 and line.startswith('"'):
                cells = ["", *cells]  # R names no column for its row names
            named = sum(bool(re.search(r"[^\W\d]", c)) and not dialect.is_number(c) for c in cells)
            if len(cells) == width and 2 * named > width and not foreign:
                return None if _units(cells, width) else [_column(cell) for cell in cells]
    return None


def _column(cell: str) -> Column:
    cell = re.sub(r"^\(?\d+[:).]\s*(?=[^\W\d])", "", cell.strip("'"))  # "1:RA"
    found = re.fullmatch(f"(.+?){_BRACKETED}", cell)
    if not found:
        return Column(cell)
    if re.fullmatch(r"\d+|J2000(\.0)?|ICRS", found[2], re.IGNORECASE):
        return Column(found[1] if is_known(found[1]) and found[2] != "0" else cell)
    return Column(found[1], found[2])


def _units(cells: Sequence[str], width: int) -> list[str] | None:
    """The units in a row of units, as VizieR writes under the names."""
    units = [cell.strip("[]()") for cell in cells]
    usual = r"deg(rees?)?|rad(ians?)?|km/s|(h\S*)?[kMG]pc\S*"
    if sum(bool(re.fullmatch(usual, unit, re.IGNORECASE)) for unit in units) < 2:
        return None
    if sum(map(is_known, units)) >= 2 or len(units) > width:
        return None
    return units + [""] * (width - len(units))


def _listed(lines: Sequence[str], width: int) -> Sequence[Column] | None:
    """Columns from a header with a numbered line for each, as SExtractor writes."""
    number, name, unit = r"\(?(\d+)[\s:.)=]+", r"([^\W\d][^\s\[(]*)", r"(?:\[(.*)\])?"
    pattern = rf"\s*#\s*(?:col(?:umn)?\.?\s*)?{number}{name}.*?{unit}\s*$"
    found = [match for line in lines if (match := re.match(pattern, line, re.IGNORECASE))]
    starts = [int(match[1]) - int(found[0][1]) for match in found]
    counts = [stop - start for start, stop in pairwise([*starts, width])]
    if len(found) < min(3, width) or int(found[0][1]) > 1 or min(counts) < 1:
        return None
    return [  # a number is skipped for each further element of a vector
        Column(f"{match[2]}_{i}" if i else match[2], match[3] or "")
        for match, count in zip(found, counts, strict=True)
        for i in range(count)
    ]
