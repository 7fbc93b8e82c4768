"""The calibration of the shells."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from conker_dask.errors import ConkerError
from conker_dask.outputs.conventions import length_unit
from conker_dask.plot import style
from conker_dask.plot.choosing import index_at


def calibration(
    calibrated: xr.Dataset, *, radius: float | None = None, ax: Axes | None = None
) -> Axes:
    """The true separation of each shell's pairs against its bin centre, with their RMS as bars.

    The inset shows the true separations in the shell that holds `radius`, by default the first.
    `calibrated` is what `calibrate` returns.
    """
    if "measured_mean" not in getattr(calibrated, "data_vars", ()):
        raise ConkerError("calibration() draws the dataset from calibrate(); this is not one.")
    shell = calibrated.isel(s1=0 if radius is None else index_at(calibrated, "s1", radius))
    unit, ax = style.raised(length_unit(calibrated), 1), style.single(ax)
    s, mean, rms = (calibrated[name].values for name in ("s1", "measured_mean", "measured_rms"))
    ax.plot(s, s, color="0.7", linestyle="--", linewidth=1, label="bin centre")
    ax.plot(s, calibrated["s_mean"], color=style.colour(1), linewidth=1, label="kernel's mean")
    label = "pairs: mean and RMS"
    ax.errorbar(s, mean, rms, fmt="o", ms=4, capsize=2, lw=1, color=style.colour(0), label=label)
    style.state_conventions(ax, {"": calibrated})
    style.finish(
        ax, f"bin centre $s$ {unit}", f"true separation {unit}", zero=False, loc="upper left"
    )

    separation, pairs = shell["separation"].values, shell["pairs"].values.astype(float)
    inset = ax.inset_axes((0.64, 0.15, 0.33, 0.3))
    if (seen := np.flatnonzero(pairs > 0)).size:
        near = slice(max(seen[0] - 1, 0), seen[-1] + 2)
        density = pairs / pairs.sum() / np.gradient(separation)
        inset.fill_between(separation[near], density[near], step="mid", color=style.colour(0), lw=0)
    low, high = float(shell["s_low"]), float(shell["s_high"])
    for edge in (low, high):
        inset.axvline(edge, color="black", linestyle=":", linewidth=1)
    inset.set_title(f"shell from {low:g} to {high:g}", fontsize="small")
    inset.set_xlabel(f"true separation {unit}", fontsize="x-small", labelpad=1)
    inset.set_ylabel(f"share of pairs\nper {unit[1:-1]}", fontsize="x-small")
    inset.set_ylim(bottom=0)
    inset.tick_params(labelsize="x-small")
    return ax
