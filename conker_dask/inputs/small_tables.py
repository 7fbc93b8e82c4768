"""Short tables of numbers, such as n(z) or a published curve, in any format of catalogs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.catalog import all_blocks
from conker_dask.inputs.catalogs.expressions import Scope
from conker_dask.inputs.formats.sources import open_tables
from conker_dask.inputs.table import Table, decode, reals

MOST_ROWS = 1_000_000


def open_small_table(source: Any, expected: str) -> Table:
    """The one table in `source`. `expected` says what its rows should be."""
    files, tables = open_tables(source)
    if len(tables) != 1 or not 0 < tables[0].rows <= MOST_ROWS:
        label = ", ".join(item.label for item in files or tables)
        raise ConkerError(f"{label} is not one table of 1 to {MOST_ROWS:,} rows. {expected}")
    return tables[0]


def finite_columns(table: Table, names: Sequence[str]) -> np.ndarray:
    """Floats on (column, row). A cell without a finite number is refused."""
    scope = Scope(table.label, table.columns)
    refs = [scope.resolve(name, None, "this table") for name in names]
    needed = list(dict.fromkeys(name for ref in refs for name in ref.names))
    blocks = all_blocks(table.seekable(needed, MOST_ROWS, None), needed)
    pieces = [[ref.read(block).copy() for ref in refs] for block in blocks]
    columns = np.hstack([[reals(values) for values in piece] for piece in pieces])
    for number, (name, values) in enumerate(zip(names, columns, strict=True)):
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            cell = [cell for piece in pieces for cell in piece[number].tolist()][bad[0]]
            raise ConkerError(
                f"{table.label}: column {name} has {len(bad):,} of {len(values):,} values that are "
                f"not finite numbers (first: {decode(cell) if isinstance(cell, bytes) else cell!r} "
                f"in row {bad[0] + 1:,}). Mend or remove those rows."
            )
    return columns
