"""Powers and harmonics are variables of their own, which a change to N, R, W or B can miss."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from conker_dask.errors import warn
from conker_dask.geometry.grid import AXES
from conker_dask.runtime.recipes import recipe_of


def warn_of_uneven_changes(
    dataset: xr.Dataset, families: Mapping[str, Iterable[str]], randoms: str
) -> None:
    """The families are those of N and R, or W and B. `randoms` holds the painted R."""
    for side, (name, family) in zip("WB", families.items(), strict=True):
        others = [other.removeprefix(name) for other in family if other != name]
        untouched = {bool(recipe_of(dataset, name + other)) for other in ("", *others)}
        if len(untouched) > 1 or (
            "_pow2" in others and not untouched.pop() and _rescaled(dataset, randoms)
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
