"""The matrix that takes a model to what a run would measure, grid and all."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError, expect_dataset, warn
from conker_dask.geometry.response import NODES_PER_CELL, response
from conker_dask.geometry.shells import Shells
from conker_dask.summation.edge_correction import corrected

PEAK_WIDTH = 8  # of the BAO, in Mpc/h


def window(result: xr.Dataset, statistic: str = "xi2", *, r: Any = None) -> xr.DataArray:
    """The matrix that takes a model correlation function to what this run would measure.

    It holds the shells' widths and the blur of the grid, so a fit through it has no bias from
    either: `window @ model` is the prediction for `result[statistic]`.

    Args:
        result: From `run`, `ensemble` or `open_result`.
        statistic: "xi2", or "xi2_poles" for a run with `ells`.
        r: The rising separations at which the model is given; between them it is taken as linear.
            By default they are an eighth of a cell apart, and cover all that the shells reach.

    Returns:
        An array on (s1, r); for multipoles on (ell, s1, ell_model, r), with the even l only.
    """
    expect_dataset(result, "result", "run(), ensemble() or open_result()")
    attrs, cell = result.attrs, float(result.attrs["cell_size"])
    if statistic not in ("xi2", "xi2_poles") or statistic not in result:
        raise ConkerError(
            f"There is no window for {statistic!r}: only for xi2 and, in a run with --ells, for "
            "xi2_poles."
        )
    if attrs["kernel"].startswith("custom") or attrs.get("smooth"):
        raise ConkerError("A result does not record enough of --smooth or of a custom kernel.")
    clouds, bins = (
        attrs.get("assignment") == "cic",
        zip(result["s_low"].values, result["s_high"].values, strict=True),
    )
    aspect = tuple(np.broadcast_to(attrs.get("cell_sizes", cell), 3) / cell)
    profiles = [Shells.of(ends, cell, attrs["kernel"], clouds, aspect).profiles[0] for ends in bins]
    reach = max(profile.reach for profile in profiles) + 2
    fine = np.arange(0, reach * math.hypot(*aspect) + 2, 1 / NODES_PER_CELL)
    ells = [int(ell) for ell in result["ell"] if ell % 2 == 0] if "poles" in statistic else [0]
    ells, wanted = list(range(0, max(ells) + 1, 2)), ells
    los = attrs.get("los", "z")
    counts = np.array([response(profile, ells, len(fine), los) for profile in profiles])
    counts *= _pair_density(result, counts[:, 0, 0], fine * cell)
    # On (ell_model, r, ell, shell), which is corrected for the lattice as the counts were.
    counts = counts.transpose(2, 3, 1, 0)
    units = np.broadcast_to(np.eye(len(ells))[..., None], (len(ells), *counts.shape[2:]))
    correction = corrected(units, np.broadcast_to(counts[0].sum(axis=0), units.shape), ells)
    matrix = np.einsum("ils,mris->lsmr", correction, counts)
    used = np.flatnonzero(np.abs(matrix).max(axis=(0, 1, 2)) > 1e-7)
    matrix, nodes = matrix[..., : used[-1] + 1], fine[: used[-1] + 1] * cell
    if r is not None:
        matrix, nodes = _onto(matrix, nodes, np.asarray(r, float))
    coords: dict[str, Any] = {"ell": ells, "s1": result["s1"].variable, "ell_model": ells}
    coords["r"] = (
        "r",
        nodes,
        {"units": result["s1"].attrs.get("units", ""), "long_name": "separation"},
    )
    found = xr.DataArray(matrix, coords, ("ell", "s1", "ell_model", "r"), "window")
    return (
        found.sel(ell=wanted) if "poles" in statistic else found.sel(ell=0, ell_model=0, drop=True)
    )


def _pair_density(result: xr.Dataset, counts: np.ndarray, r: np.ndarray) -> np.ndarray:
    """A survey has fewer pairs at larger separations, which tilts each shell inwards."""
    pairs = result["denominator2"].values.reshape(-1, len(counts))[0]
    usable, volume = pairs > 0, counts.sum(axis=1)
    if usable.sum() < 2:
        return np.ones(len(r))
    s, logs = (counts @ r / volume)[usable], np.log(pairs[usable] / volume[usable])
    slopes = np.diff(logs)[[0, -1]] / np.diff(s)[[0, -1]]
    beyond = slopes[0] * np.minimum(r - s[0], 0) + slopes[1] * np.maximum(r - s[-1], 0)
    return np.exp(np.interp(r, s, logs - logs[0]) + beyond)


def _onto(matrix: np.ndarray, fine: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if r.ndim != 1 or len(r) < 2 or not (np.diff(r) > 0).all():
        raise ConkerError("r must be a list of separations that rise.")
    weights = np.abs(matrix[0, :, 0])
    shares, outside = weights / weights.sum(axis=1, keepdims=True), (fine < r[0]) | (fine > r[-1])
    if np.nanmax(weights @ outside) > 1e-2:
        raise ConkerError(
            f"r runs from {r[0]:g} to {r[-1]:g}, and {np.nanmax(shares @ outside):.0%} of a bin's "
            f"weight lies outside that. The shells reach {fine[-1]:g}: extend r, or leave it out."
        )
    steps = np.diff(r)
    middles = np.maximum(r[1:] - steps / 2, steps / 2)
    errors = steps**2 / 12 * np.maximum(6 / middles**2, PEAK_WIDTH**-2)  # as r^-2 or the peak bends
    if (bias := np.nanmax(shares @ errors.take(np.searchsorted(r, fine) - 1, mode="clip"))) > 1e-2:
        warn(
            f"The model is taken as linear between the values of r, which at their spacing can "
            f"change a bin of a usual correlation function by {min(bias, 1):.0%}. Give finer ones, "
            "or leave r out."
        )
    return matrix @ np.array([np.interp(fine, r, row) for row in np.eye(len(r))]).T, r
