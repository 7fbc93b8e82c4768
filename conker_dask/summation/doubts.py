"""What may be wrong with a finished result: empty bins, lost digits, poor jackknife regions."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from conker_dask.errors import warn
from conker_dask.summation.grid_error import note_grid_error
from conker_dask.summation.labels import unique_entries
from conker_dask.summation.result import Outline
from conker_dask.summation.scatter import warn_if_singular
from conker_dask.summation.statistics import estimates_in
from conker_dask.summation.totals import Totals

UNEQUAL = 0.2
SINGLE_PRECISION = 2.0**-24
TOLERATED, SMALLEST_XI = 1e-3, 0.01
"""Round-off may reach this fraction of a value, or of that one if the value is smaller."""


def finished(outline: Outline, totals: Totals) -> xr.Dataset:
    """The result, with a warning for whatever is in doubt."""
    result = outline.result(totals)
    warn_of_gaps(result)
    warn_of_round_off(result, totals)
    note_grid_error(result)
    return result


def warn_of_gaps(result: xr.Dataset) -> None:
    """Say where there is nothing to divide by, and when a covariance cannot be inverted."""
    shells = result.sizes["s1"]
    gaps = []
    for name, quantity in estimates_in(result).items():
        values = unique_entries(result[name], quantity, shells)
        if empty := int(np.isnan(np.atleast_2d(values)).all(axis=0).sum()):
            gaps.append(f"{empty:,} of {values.shape[-1]:,} bins of {name}")
    if gaps:
        radii = result["s1"].values[np.isnan(result["xi2"].values)]
        where = f" (no random pairs at s = {', '.join(f'{s:g}' for s in radii)})" * bool(len(radii))
        warn(
            f"{', '.join(gaps)} are NaN, for want of randoms at those separations{where}. "
            "Use more randoms, wider shells, or edges that fit within the survey."
        )
    if "xi2_wedges" in result and (empty := _empty_wedges(result)):
        warn(
            f"{empty:,} bins of xi2_wedges are NaN, as no two cells of that shell lie at those "
            "angles. Use fewer --wedges, a smaller --cell-size, or --assignment cic."
        )
    if "region" in result.dims:
        pairs = result["denominator2_regions"].sum("s1").values
        if pairs.min() < UNEQUAL * pairs.mean():
            warn(
                f"The jackknife regions are very unequal: the smallest has "
                f"{pairs.min() / pairs.mean():.1%} of the mean number of random pairs. The errors "
                "assume equal regions, so use fewer, or more even ones."
            )
        warn_if_singular(result.sizes["region"], "region", "xi2", shells)


def _empty_wedges(result: xr.Dataset) -> int:
    return int((result["xi2_wedges"].isnull() & result["xi2"].notnull()).sum())


def warn_of_round_off(result: xr.Dataset, totals: Totals) -> bool:
    """Removing self-pairs subtracts large numbers, which have the digits of single precision.

    Of k neighbours at one radius, the terms that cancel come to about k! P_k, where P_k is the
    shell's sum of weights to the power k. A transform spreads the round-off of the largest P_k over
    its tile, and the centres add it up in quadrature.
    """
    if "self-pairs" not in totals:
        return False
    shells, lost = result.sizes["s1"], {}
    sizes = np.sqrt(totals["self-pairs"].values.sum(axis=0))  # on (k - 2, shell)
    for name, quantity in estimates_in(result).items():
        if quantity.order > 2 and not quantity.lead:
            equal = np.ptp(quantity.entries(shells), axis=1) == 0
            xi, below, exponent = (
                unique_entries(result[key], quantity, shells)[equal] if key in result else 0
                for key in (name, f"denominator{quantity.suffix}", f"exponent{quantity.suffix}")
            )
            with np.errstate(all="ignore"):
                error = np.log(SINGLE_PRECISION * sizes[quantity.order - 3] / np.abs(below))
                error = np.exp(error + math.lgamma(quantity.order) - exponent * math.log(2))
            if (beyond := error > TOLERATED * np.maximum(np.abs(xi), SMALLEST_XI)).any():
                lost[name] = error[beyond].max()
    if lost:
        listed = ", ".join(f"{name} by up to {error:.1g}" for name, error in lost.items())
        warn(
            f"Removing self-pairs leaves round-off at equal radii, which may change {listed}. "
            "The usual cause is a few weights far above the rest, or shells with very few "
            "neighbours: cut such rows with --where, widen the shells, or use --self-pairs keep."
        )
    return bool(lost)
