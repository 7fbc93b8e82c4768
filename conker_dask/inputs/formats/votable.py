"""VOTables in any serialisation, through astropy."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from conker_dask.errors import ConkerError, warn
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.choices import Choice, fitness
from conker_dask.inputs.formats.whole_files import MOST_MB, read_whole, table_of
from conker_dask.inputs.table import Table


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    from astropy.io import votable

    content = read_whole(file, "VOTable", MOST_MB)
    if re.search(rb"<(\w+:)?STREAM[^>]*\shref", content):  # astropy would fetch whatever it names
        raise ConkerError(f"{file.label}: its rows are in another file. Give that file instead.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of units, which are judged when used
            document = votable.parse(io.BytesIO(content), verify="ignore")
    except ValueError as error:
        raise damaged(file.label, str(error)) from error
    for number, table in enumerate(document.iter_tables(), 1):
        fit = fitness({field.name for field in table.fields}, wanted)
        opened = partial(_table, file, table, list(document.iter_coosys()))
        yield Choice("table", opened, (str(number), table.name or ""), fit)


def _table(file: File, table: Any, systems: list[Any]) -> Table:
    """A field refers to its COOSYS. If none does, a lone COOSYS holds for all."""
    frames = {system.ID: _frame(file, system) for system in systems}
    lone = len(systems) == 1 and not any(field.ref in frames for field in table.fields)
    held = table.to_table(use_names_over_ids=True)
    refs = [systems[0].ID if lone else field.ref for field in table.fields]
    return table_of(
        file, "VOTable", held, dict(zip(held.colnames, map(frames.get, refs), strict=True))
    )


def _frame(file: File, system: Any) -> Any:
    try:
        frame = system.to_astropy_frame()
    except ValueError:
        warn(f"{file.label}: its COOSYS {system.system} is unknown to astropy, and is ignored.")
        return None
    return None if frame.name == "icrs" else frame
