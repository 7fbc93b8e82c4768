"""A table of n(z): which columns hold redshifts and densities, and whether they make sense."""

import re
from typing import Any, NamedTuple

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import MAX_REDSHIFT
from conker_dask.inputs.catalogs.names import plays
from conker_dask.inputs.small_tables import finite_columns, open_small_table
from conker_dask.inputs.table import Column

_NAMES = {
    "centre": "zcen|zcent|zcenter|zcentre|zmid|zmean",
    "low": "zlow|zlo|zmin",
    "high": "zhigh|zhi|zmax|zup",
    "density": r"(nbar|nbarz|nz|nofz|density|numberdensity)\d*",
    "per_redshift": r"dndz\d*",
}


class NzColumns(NamedTuple):
    label: str
    redshift: np.ndarray  # of each row, or its bin's lower edge; rising
    upper: np.ndarray | None
    values: np.ndarray  # on (column, row)
    per_redshift: bool  # dN/dz, as against a comoving density


def read_nz_columns(source: Any) -> NzColumns:
    """From a table in any format that catalogs come in, or a pair of arrays."""
    if isinstance(source, list | tuple) and len(source) == 2 and np.ndim(source[0]) == 1:
        source = {"z": np.asarray(source[0]), "nbar": np.asarray(source[1])}
    table = open_small_table(source, "--nz takes one table, with rows of redshift and density.")
    label, names = table.label, [column.name for column in table.columns]
    roles = {
        role: [column.name for column in table.columns if re.fullmatch(pattern, _plain(column))]
        for role, pattern in _NAMES.items()
    }
    roles["centre"] += [name for name in names if plays(name, "redshift")]
    if table.unnamed and len(names) == 2:
        warn(f"{label} has no column names; taking redshift and comoving density (z, nbar).")
        roles |= {"centre": names[:1], "density": names[1:]}
    binned = bool(roles["low"] and roles["high"])
    axis = [roles["low"][0], roles["high"][0]] if binned else roles["centre"][:1]
    chosen = roles["density"] or roles["per_redshift"]
    if not axis or not chosen:
        raise ConkerError(
            f"{label}: cannot tell its redshifts and densities among {', '.join(names)}.\nName "
            "them z (or z_low and z_high), and nbar for a comoving density or dNdz for a count "
            "per unit redshift."
        )
    columns = finite_columns(table, axis + chosen)
    _check(label, axis + chosen, columns, len(axis))
    columns = columns[:, columns[0].argsort()]
    upper, values = columns[1] if binned else None, columns[len(axis) :]
    return NzColumns(label, columns[0], upper, values, chosen == roles["per_redshift"])


def _plain(column: Column) -> str:
    """A header's n(z) arrives as n in the unit z. N(z) may be a count, so it is left unknown."""
    if (column.name, column.unit) == ("n", "z"):
        return "nz"
    return re.sub(r"[^a-z0-9]", "", column.name.lower())


def _check(label: str, names: list[str], columns: np.ndarray, redshifts: int) -> None:
    for number, (name, values) in enumerate(zip(names, columns, strict=True)):
        most = MAX_REDSHIFT if number < redshifts else np.inf
        if (bad := (values < 0) | (values > most)).any():
            wanted = f"from 0 to {MAX_REDSHIFT}" if number < redshifts else "finite, from 0 up"
            raise ConkerError(
                f"{label}: column {name} has {bad.sum():,} of {len(bad):,} values that are not "
                f"{wanted} (first: {values[bad][0]:g} in row {bad.argmax() + 1:,}). Mend the table."
            )
    if redshifts == 2 and (falling := columns[1] <= columns[0]).any():
        raise ConkerError(
            f"{label}: {names[1]} is not above {names[0]} in row {falling.argmax() + 1:,}. "
            "Mend the table."
        )
    if (repeated := np.diff(starts := np.sort(columns[0])) == 0).any():
        raise ConkerError(
            f"{label}: {names[0]} = {starts[repeated.argmax()]:g} appears twice. "
            "Give each redshift one row, and each region a column."
        )
