"""The text files of pycorr (cosmodesi/pycorr) and encore (oliverphilcox/encore)."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.outputs.conventions import stated_columns
from conker_dask.outputs.exports.fit_table import Curves, measured
from conker_dask.summation.labels import unique_entries
from conker_dask.summation.statistics import estimates_in


def pycorr_file(curves: Curves) -> bytes:
    """As pycorr's `save_txt` writes multipoles or wedges."""
    result, attrs, xi = curves.result, curves.result.attrs, curves.xi
    los = attrs.get("los", "local")
    facts = {
        "mode": "smu",
        "autocorr": not any(name.startswith("cross_") for name in attrs),
        "los_type": "firstpoint" if los == "local" else los,
        **stated_columns(result),
        **curves.facts,
    }
    columns = {"smid": result["s1"].values, "savg": result["s_mean"].values}
    if "wedge" in xi.dims:
        labels = [f"(s,[{row.mu_low.item():.2f},{row.mu_high.item():.2f}])" for row in xi]
    else:
        labels = [f"{ell}(s)" for ell in xi["ell"].values]
    columns |= {f"corr{label}": row for label, row in zip(labels, xi.values, strict=True)}
    if curves.covariance is not None:
        errors = np.sqrt(curves.covariance.diagonal()).reshape(xi.shape)
        columns |= {f"std{label}": row for label, row in zip(labels, errors, strict=True)}
    header = [*(f"{name} = {value}" for name, value in facts.items()), " ".join(columns)]
    buffer = io.BytesIO()
    np.savetxt(buffer, np.column_stack(list(columns.values())), "%.12e", header="\n".join(header))
    return buffer.getvalue()


def encore_files(result: xr.Dataset) -> dict[str, bytes]:
    """Each function that the result holds, by the ending of its file's name."""
    low, high = result["s_low"].values, result["s_high"].values
    if not np.allclose([*low, high[-1]], np.linspace(low[0], high[-1], len(low) + 1)):
        raise ConkerError(
            "encore's files give only the number of bins and their range, so the bins must be of "
            "equal width.\nRepeat the run with --edges START:STOP:STEP."
        )
    known, shells = estimates_in(result), len(low)
    least, most = (np.format_float_scientific(r, min_digits=2) for r in (low[0], high[-1]))
    bins = [f"Bins: {shells}", f"Minimum Radius = {least}", f"Maximum Radius = {most}"]

    def table(name: str, ells: np.ndarray, rows: Any, scale: np.ndarray) -> bytes:
        quantity = known[name]
        values = np.atleast_2d(unique_entries(measured(result, name), quantity, shells))
        entries = quantity.entries(shells)
        apart = np.diff(entries).all(axis=1)
        # Readers skip a fixed number of lines: four for pairs, and otherwise six.
        notes = [*bins, f"Format: {quantity.radii} row(s) of radial bins, then the values"]
        if ells.size:
            notes = [f"Order: {ells.max()}", *notes, "Each row starts with its multipole(s)"]
        return _encore_text(notes, entries[apart].T, ells[rows], (values * scale)[rows][:, apart])

    every, one = np.s_[:], np.ones(1)
    files = {".zeta_2pcf.txt": table("xi2", np.empty((1, 0), int), every, one)}
    if name := next((name for name in ("xi3_poles", "xi3") if name in known), None):
        ell = np.array(result[name].coords.get("ell", 0)).reshape(-1, 1)
        # encore expands in (-1)^l sqrt(2l + 1) P_l / (4 pi), and we in P_l.
        scale = 4 * np.pi * (-1.0) ** ell / np.sqrt(2 * ell + 1)
        files[".zeta_3pcf.txt"] = table(name, ell, every, scale)
    if "xi4_poles" in known:
        ells = np.column_stack([result[f"ell{n}"] for n in (1, 2, 3)])
        files[".zeta_4pcf.txt"] = table("xi4_poles", ells, every, one)
        even = result["parity"].values > 0
        files[".zeta_discon_4pcf.txt"] = table("xi4_poles_disconnected", ells, even, one)
    return files


def _encore_text(
    notes: Sequence[str], bins: np.ndarray, ells: np.ndarray, values: np.ndarray
) -> bytes:
    lines = [f"## {note}" for note in notes]
    lines += ["\t" * ells.shape[1] + "\t".join(map(str, row)) for row in bins]
    for labels, row in zip(ells, values, strict=True):
        lines.append("\t".join([*map(str, labels), *(f"{value:.8e}" for value in row)]))
    return "\n".join([*lines, ""]).encode()
