"""The summation stage, as users call it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr

from conker_dask.convolution.changes import warn_of_uneven_changes
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.stage_values import request_of
from conker_dask.summation.reduction import Reduction


def correlate(
    cube: xr.Dataset,
    *,
    order: int = Settings.order,
    diagonal: int | None = None,
    self_pairs: str = Settings.self_pairs,
    ells: Sequence[int] | None = None,
    ells4: int | None = None,
    wedges: int | None = None,
    split: int | None = None,
    split_radius: float | None = None,
    los: str | None = None,
    jackknife: int | None = None,
    regions: Any = None,
    memory: str | float | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Sum a cube into correlation functions: xi_n = sum(W0 W_1 ...) / sum(B0 B_1 ...).

    Args:
        cube: From `convolve` or `open_cube`, whole or cut with `.sel`.
        order: Measure all radius combinations, for orders 2 up to this.
        diagonal: Also measure the equal-radius values, for orders 3 up to this.
        self_pairs: "keep", or "remove" to count distinct neighbours only. For that, give `paint`
            the same `self_pairs`, `order` and `diagonal`.
        ells: Legendre multipoles of the 2pcf and 3pcf; give `convolve` the same.
        ells4: Multipoles of the 4pcf up to this l; give `convolve` the same.
        wedges: The 2pcf in this many equal bins of |mu|; give `convolve` the same, and `los`.
        split: The 2pcfs of this many quantiles of density; give `convolve` the same.
        split_radius: If given, it must be what `convolve` was given.
        los: The 2pcf's line of sight: "local" (the default for surveys), "x", "y" or "z".
        jackknife: The number of equal regions, for error bars and covariances.
        regions: Your own regions instead: a HEALPix map of labels, or labels on (X, Y, Z).
        memory: Default: what `convolve` was given, or 2GB.
        threads: Default: what `convolve` was given, or all cores.

    Returns:
        A lazy dataset of `xi2`, `xi3`, ..., each with its numerator and denominator.
    """
    settings = Settings.of(
        order=order,
        diagonal=diagonal,
        self_pairs=self_pairs,
        ells=ells,
        ells4=ells4,
        wedges=wedges,
        split=split,
        split_radius=split_radius or (split and getattr(cube, "attrs", {}).get("split_radius")),
        los=los,
        jackknife=jackknife,
        regions=regions,
    )
    reduction = Reduction.within(cube, request_of(settings), memory, threads)
    warn_of_uneven_changes(
        cube, {side: reduction.tiled.needs.variables(side) for side in "WB"}, "B0"
    )
    return reduction.lazy_result()
