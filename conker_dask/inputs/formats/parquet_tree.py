"""One Parquet table in a folder of files, as Dask, Spark, Hive and HATS write it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

from conker_dask.errors import ConkerError, warn
from conker_dask.inputs.files import File, find_files
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.parquet import open_table
from conker_dask.inputs.table import Column, Table

_NULL = "__HIVE_DEFAULT_PARTITION__"


def contents(folder: File, wanted: Sequence[str]) -> list[Choice]:
    return []  # no map; its tables are `parts`


def parts(folder: File) -> Iterator[tuple[File | None, Table | None]]:
    """Each file with its table, to which the folders "key=value" above it add columns."""
    if folder.selector:
        raise ConkerError(f"{folder.label}: a folder holds one table. Leave out the selector.")
    files = _files(folder)
    keys = {name: dict(re.findall(r"([^/=]+)=([^/]*)/", name)) for name in files}
    pairs = {pair for own in keys.values() for pair in own.items()}
    worded = {key for key, text in pairs if not re.fullmatch(rf"-?\d+|{_NULL}", text)}
    if pairs:  # the names are data too, and only the folder's fingerprint covers them
        yield folder, None
    for name, member in files.items():
        (file,) = find_files(member.path)
        table = replace(open_table(file), label=f"{folder.label}/{name}")
        taken = {column.name.lower() for column in table.columns}
        constants = {
            key: None if text == _NULL else unquote(text) if key in worded else int(text)
            for key, text in keys[name].items()
            if key.lower() not in taken
        }
        columns = (*table.columns, *map(Column, constants))
        yield None if pairs else file, replace(table, columns=columns, constants=constants)


def _files(folder: File) -> dict[str, File]:
    members = {n: f for n, f in folder.members().items() if not re.search(r"(^|/)[_.]", n)}
    root = "dataset/" * any(name.startswith("dataset/Norder=") for name in members)  # HATS
    found = {n: f for n, f in members.items() if n.endswith(".parquet") or f.head(4) == b"PAR1"}
    found.pop(f"{root}data_thumbnail.parquet", None)
    ours = {n: f for n, f in found.items() if re.fullmatch(rf"{root}([^/]+=[^/]*/)*[^/]+", n)}
    if not ours:
        example = next(iter(found or members), "x.fits")
        pattern = re.sub(r"[^/.]+(?=[^/]*$)", "*", example, count=1)
        raise ConkerError(
            f"{folder.path} is a directory, and neither a Zarr store nor one Parquet table.\n"
            f"Name its files, as in '{folder.location / pattern}'."
        )
    if others := sorted(found.keys() - ours.keys()):
        warn(
            f"{folder.label}: left out {len(others)} Parquet files, such as {others[0]}, whose "
            f"folders are not named key=value.\nTo read all, give '{folder.path}/**/*.parquet'."
        )
    return ours
