"""The radial factor of smooth randoms, from a catalog's distances or from an n(z) table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.digests import digest
from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import MAX_REDSHIFT, Distances
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, all_blocks
from conker_dask.inputs.catalogs.names import plays
from conker_dask.inputs.catalogs.opening import open_tables
from conker_dask.inputs.table import numbers
from conker_dask.selection.cuts import Cut

STEPS_PER_CELL = 16
STEPS_PER_BIN = 8
_NAMES = {
    "centre": "zcen|zcent|zcenter|zcentre|zmid|zmean",
    "low": "zlow|zlo|zmin",
    "high": "zhigh|zhi|zmax|zup",
    "density": r"(nbar|nz|nofz|density)\d*",
    "per_redshift": r"dndz\d*",
}


def shell_volumes(steps: int) -> np.ndarray:
    """Per steradian, of the shells from 0 outwards that are one step thick."""
    return np.diff(np.arange(steps + 1.0) ** 3) / 3


def binned_density(counts: np.ndarray) -> np.ndarray:
    """Weight per volume on (region, step), in bins that end where each region's objects do."""
    volumes, density = shell_volumes(counts.shape[1]), np.zeros(counts.shape)
    for target, row in zip(density, counts, strict=True):
        if len(filled := np.flatnonzero(row)):
            start, stop = filled[0], filled[-1] + 1
            bins = max(1, round((stop - start) / STEPS_PER_BIN))
            edges = np.linspace(start, stop, bins + 1).round().astype(int)
            weight, volume = (np.add.reduceat(v[:stop], edges[:-1]) for v in (row, volumes))
            target[start:stop] = np.repeat(weight / volume, np.diff(edges))
    return density


@dataclass(frozen=True, eq=False)
class RedshiftTable:
    """n(z) for each region: constant in bins if there are edges, else linear between rows."""

    label: str
    redshift: np.ndarray  # of each row, or its bin's lower edge
    upper: np.ndarray | None
    values: np.ndarray  # on (column, row)
    per_redshift: bool  # dN/dz, as against a comoving density
    cut: Cut

    def fingerprint(self) -> str:
        return digest(
            self.redshift, self.upper, self.values, self.per_redshift, self.cut.identity()
        )

    def density(self, distances: Distances, step: float) -> np.ndarray:
        """Weight per volume on (column, step)."""
        last = (self.redshift if self.upper is None else self.upper)[-1]
        nodes = np.linspace(0, last, 2**14)
        reach = distances(nodes)
        edges = np.arange(int(reach[-1] / step) + 2) * step
        z = np.interp(edges[:-1] + step / 2, reach, nodes, right=np.inf)
        if self.upper is None:
            values = np.array([np.interp(z, self.redshift, v, 0, 0) for v in self.values])
        else:
            row = np.searchsorted(self.redshift, z, side="right") - 1
            values = self.values[:, row] * ((row >= 0) & (z < self.upper[row]))
        if self.per_redshift:
            values *= np.diff(np.interp(edges, reach, nodes)) / shell_volumes(len(z))
        values *= self.cut(redshift=z)
        if not values.any():
            within = "".join(f" where {text}" for text in self.cut.identity())
            raise ConkerError(f"{self.label}: n(z) is nowhere above zero{within}. Check the table.")
        return values


def read_nz(source: Any, cut: Cut) -> RedshiftTable:
    """A table in any format that catalogs come in."""
    if isinstance(source, list | tuple) and len(source) == 2 and np.ndim(source[0]) == 1:
        source = {"z": np.asarray(source[0]), "nbar": np.asarray(source[1])}
    tables = open_tables(source)[1]
    if len(tables) != 1 or not tables[0].rows:
        found = ", ".join(table.label for table in tables) or source
        raise ConkerError(f"{found}: --nz takes one table, with rows of redshift and density.")
    (table,) = tables
    label, names = table.label, [column.name for column in table.columns]
    roles = {role: [n for n in names if re.fullmatch(p, _bare(n))] for role, p in _NAMES.items()}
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
    wanted = axis + chosen
    table = table.seekable(wanted, PARTITION_ROWS, None)
    blocks = [np.array([numbers(b[n]) for n in wanted], float) for b in all_blocks(table, wanted)]
    columns = np.hstack(blocks)
    _check(label, wanted, columns, len(axis))
    columns = columns[:, columns[0].argsort()]
    upper, values = columns[1] if binned else None, columns[len(axis) :]
    return RedshiftTable(label, columns[0], upper, values, chosen == roles["per_redshift"], cut)


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _check(label: str, names: list[str], columns: np.ndarray, redshifts: int) -> None:
    for number, (name, values) in enumerate(zip(names, columns, strict=True)):
        most = MAX_REDSHIFT if number < redshifts else np.finfo(float).max
        if (bad := ~((values >= 0) & (values <= most))).any():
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
