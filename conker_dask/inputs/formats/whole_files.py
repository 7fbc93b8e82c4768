"""Text tables that astropy reads, and only whole: IPAC, and CDS or AAS machine-readable ones."""

import fnmatch
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.astropy_header import sky_frame
from conker_dask.inputs.formats.in_memory import memory_table
from conker_dask.inputs.table import Table, decode

MOST_MB = 100
_DESCRIPTION = r"Byte-by-byte Description of file:(.*)\n(?:.*\n){3}(?:(?!-{6}|={6}).*\n)*"


def read_whole(file: File, form: str, most_mb: int, advice: str = "") -> bytes:
    most = most_mb * 10**6
    if file.size > most or len(content := file.head(most + 1)) > most:
        raise ConkerError(
            f"{file.label}: {form} files are read whole, up to {most_mb:,} MB, and this is larger."
            f"\n{advice or 'Convert it to FITS or Parquet, as TOPCAT can, or split it.'}"
        )
    return content


def astropy_text(file: File, lines: Sequence[str]) -> Table | None:
    """The table in a text file that starts with `lines`, if it is of these formats."""
    start = "\n".join(line for line in lines[:5000] if line.strip())
    header, form = "", "CDS"
    if re.match(r"(\\.*\n)*(\|.*\n){1,4} ", start):
        form = "IPAC"
    elif not re.search("(?im)^Byte-by-byte Description", start) and not (header := _readme(file)):
        return None
    from astropy.io import ascii

    content = read_whole(file, form, MOST_MB)
    text = header + (content.decode(file.encoding) if file.encoding else decode(content))
    lines = [line for line in text.splitlines() if line.strip()]
    if not text[-1].isspace() and len(lines[-1]) < len(lines[-2].rstrip()):
        raise damaged(file.label, "its last line is short; if it is whole, end it with a newline")
    try:
        with warnings.catch_warnings(action="ignore"):  # of units, which are judged when used
            table = ascii.read(lines, format=form.lower(), guess=False)
    except (ValueError, IndexError) as error:
        raise damaged(file.label, f"as a table in {form} format: {error}") from error
    _join_sexagesimal(table)
    table.meta |= {key.upper(): v.get("value") for key, v in table.meta.get("keywords", {}).items()}
    told = {name: f"{name} {table[name].description}" for name in table.colnames}
    old = [name for name in told if "1950" in told[name] and not re.search("2000|ICRS", told[name])]
    return table_of(file, form, table, {name: sky_frame("fk4", {}) for name in old})


def table_of(file: File, form: str, table: Any, frames: dict[str, Any]) -> Table:
    held = memory_table(table)
    columns = tuple(
        replace(column, frame=frames.get(column.name, column.frame)) for column in held.columns
    )
    return replace(held, label=file.label, format=form, columns=columns)


def _readme(file: File) -> str:
    """The part of a CDS ReadMe beside `file` that describes it. Larger files stream as text."""
    readme, name = file.location.parent / "ReadMe", file.location.name.removesuffix(".gz")
    if not name.endswith(".dat") or file.size > MOST_MB * 10**6 or not readme.is_file():
        return ""
    for found in re.finditer(_DESCRIPTION, decode(readme.read()), re.IGNORECASE):
        if any(fnmatch.fnmatch(name, each) for each in re.split(r"[,\s]+", found[1])):
            return f"{found[0]}{'-' * 80}\n"
    return ""


def _join_sexagesimal(table: Any) -> None:
    """These tables give an angle in several columns. As one of text, it can be a position."""
    for name, sign, parts in (("RA", "", "RAh RAm RAs"), ("DE", "DE-", "DEd DEm DEs")):
        columns = [table[part] for part in parts.split() if part in table.colnames]
        if len(columns) > 1 and not {name, f"{name}deg"} & set(table.colnames):
            signs = np.ma.filled(table.columns.pop(sign, np.full(len(table), "")), "")
            rows = zip(signs, *map(np.asarray, columns), strict=True)
            text = [
                lead + ":".join(f"{part:f}".rstrip("0").rstrip(".") for part in row)
                for lead, *row in rows
            ]
            missing = np.any([np.ma.getmaskarray(column) for column in columns], axis=0)
            table[name] = np.where(missing, "", text)
            table[name].description = columns[0].description
