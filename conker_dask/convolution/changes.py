"""Powers and harmonics are variables of their own, which a change to N, R, W or B can miss."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from conker_dask.errors import warn
from conker_dask.geometry.grid import AXES
from conker_dask.mapping.fields import power_name
from conker_dask.runtime.recipes import recipe_of


def warn_of_uneven_changes(
    dataset: xr.Dataset, names: Sequence[str], randoms: str, powers: int, *, harmonics: bool
) -> None:
    """`names` are N and R, or W and B, and `randoms` is the variable that holds the painted R."""
    for side, name in zip("WB", names, strict=True):
        others = [power_name("", p) for p in range(2, powers + 1)] + ["_lm"] * harmonics
        untouched = {bool(recipe_of(dataset, name + other)) for other in ("", *others)}
        if len(untouched) > 1 or (
            powers > 1 and not untouched.pop() and _rescaled(dataset, randoms)
        ):
            warn(
                f"{side}, or the field behind it, was changed, and "
                f"{', '.join(side + other for other in others)} may no longer match it.\nCut or "
                "mask the whole dataset, as in .where(mask, 0); to reweight, paint again with "
                "other weights."
            )
            return


def _rescaled(dataset: xr.Dataset, randoms: str) -> bool:
    if "marked_cell" not in dataset.attrs or dataset.attrs.get("smooth"):
        return False
    *at, value = dataset.attrs["marked_cell"]
    cell = {axis: dataset[axis].values == x for axis, x in zip(AXES, at, strict=True)}
    return not np.isin(dataset[randoms].isel(cell), np.array([0, value], np.float32)).all()
