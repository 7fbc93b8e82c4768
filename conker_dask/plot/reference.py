"""Someone else's two-point function, from a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.inputs.small_tables import finite_columns, open_small_table
from conker_dask.inputs.table import Table
from conker_dask.inputs.units import length_scale
from conker_dask.runtime.location import PathLike

SEPARATION = r"(s|r|s1|sep|separation)_?(mean|avg|mid|cent(re|er))?"
LOW, HIGH = r"[sr]_?(low?|min)", r"[sr]_?(high|hi|max)"
VALUE = r"(xi|ξ)_?(0|2|s|r|2_mean)?|monopole"
ERROR = r"(err(or)?|e|d|sig(ma)?|std)(_?xi_?[02]?)?|xi_?[02]?_?(err(or)?|sig(ma)?|std)"


def read_reference(path: PathLike, *, columns: str | None = None) -> xr.Dataset:
    """Read a two-point function to compare with, in the length unit of your results.

    Args:
        path: A table in any format that catalogs may have, such as a published text file or
            another run's `xi2.csv`.
        columns: Separation, xi and optionally its error, by name or by number from 1: "r,xi0,err"
            or "1,3". By default the usual names are recognised, and a table of two or three
            columns without names is taken in that order.

    Returns:
        `xi2`, and `xi2_error` if there is one, on the separations `s1`. These have `units` if the
        table states one: "Mpc/h" or "Mpc".
    """
    expected = "A reference has a row for each separation: s, xi and optionally its error."
    table = open_small_table(path, expected)
    separation, *others = _chosen(table, columns) if columns else _recognised(table)
    read = finite_columns(table, [*separation, *(name for (name,) in others)])
    s, values = read[: len(separation)].mean(axis=0), read[len(separation) :]
    if table.unnamed and not columns and len(s) > 1 and np.allclose(s[1:], values[0][:-1]):
        raise ConkerError(
            f"{table.label}: the first two columns look like bin edges, not s and xi. "
            "If they are, give --reference-columns 1:2,3."
        )
    order = s.argsort()
    if s.min() < 0 or (np.diff(s[order]) == 0).any():
        raise ConkerError(
            f"{table.label}: the separations in {separation[0]} repeat or are negative. "
            "Give a table of the monopole alone, or name the columns with --reference-columns."
        )
    if len(values) > 1 and values[1].min() < 0:
        raise ConkerError(
            f"{table.label}: column {others[1][0]} goes down to {values[1].min():g}, so it is not "
            "an error. Name the columns with --reference-columns S,XI or S,XI,ERROR."
        )
    named = zip(("xi2", "xi2_error"), values, strict=False)
    variables = {name: ("s1", column[order]) for name, column in named}
    scale, attrs = _length_unit(table, separation[0])
    return xr.Dataset(variables, {"s1": ("s1", s[order] * scale, attrs)}, {"name": table.label})


def _length_unit(table: Table, name: str) -> tuple[float, dict[str, str]]:
    """The factor to Mpc/h or Mpc, and which. Our own tables state it in a column's name."""
    units = {column.name: column.unit for column in table.columns}
    ours = "Mpc/h" if "lengths_in_Mpc_per_h" in units else "Mpc" * ("lengths_in_Mpc" in units)
    scale, per_h = length_scale(units[name] or ours)
    return (scale, {"units": "Mpc/h" if per_h else "Mpc"}) if scale else (1.0, {})


def _recognised(table: Table) -> list[list[str]]:
    """The columns of separation (one, or two edges), xi and its error."""
    names = [column.name for column in table.columns]
    if table.unnamed and len(names) in (2, 3):
        return [[name] for name in names]

    def matching(pattern: str) -> list[str]:
        return [n for n in names if re.fullmatch(pattern, re.sub(r"[ .-]", "_", n), re.IGNORECASE)]

    centres, edges = matching(SEPARATION), matching(LOW) + matching(HIGH)
    means = [name for name in centres if name.lower().endswith(("mean", "avg"))]
    separation = (means or centres)[:1] or (edges if len(edges) == 2 else [])
    value, error = matching(VALUE), matching(ERROR)
    if "xi2" in (lower := [name.lower() for name in value]) and "xi0" in lower:
        value = [value[lower.index("xi0")]]  # beside xi0, xi2 is the quadrupole
        error = [name for name in error if "2" not in name]
    if not separation or len(value) != 1 or len(error) > 1:
        raise ConkerError(
            f"{table.label}: it is not clear which of {', '.join(names)} are s, xi and its error.\n"
            "Name them with --reference-columns S,XI or S,XI,ERROR."
        )
    return [separation, value, *([error] if error else [])]


def _chosen(table: Table, columns: str | Sequence[str | int]) -> list[list[str]]:
    """As `_recognised`, from the user's list. "low:high" is the middle of two edges."""
    names = [column.name for column in table.columns]
    known = {str(n): name for n, name in enumerate(names, 1)} | {n.lower(): n for n in names}
    columns = columns if isinstance(columns, str) else ",".join(map(str, columns))
    parts = [[word.strip().lower() for word in part.split(":")] for part in columns.split(",")]
    shaped = len(parts) in (2, 3) and len(parts[0]) <= 2 and all(len(p) == 1 for p in parts[1:])
    if not shaped or any(word not in known for part in parts for word in part):
        raise ConkerError(
            f"{table.label}: --reference-columns is '{columns}'; it must be S,XI or S,XI,ERROR, "
            f"from {', '.join(names)} or their numbers. S may be two edges, as LOW:HIGH."
        )
    return [[known[word] for word in part] for part in parts]
