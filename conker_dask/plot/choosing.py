"""The shell or plane that a figure shows."""

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES
from conker_dask.outputs.conventions import length_unit


def index_at(labelled: xr.Dataset | xr.DataArray, dim: str, value: float) -> int:
    """The shell or plane along `dim` that holds `value`. The nearest would pass for it unseen."""
    centres = np.atleast_1d(labelled[dim])
    if dim not in AXES and {"s_low", "s_high"} <= set(labelled.coords):
        low, high = np.atleast_1d(labelled["s_low"], labelled["s_high"])
    else:
        step = max(abs(np.diff(centres)), default=labelled.attrs.get("cell_size", np.inf))
        low, high = centres - step / 2, centres + step / 2
    slack = 1e-9 * (high - low)
    if not (holds := (low - slack <= value) & (value <= high + slack)).any():
        what, kind = (f"{dim} =", "planes") if dim in AXES else ("A radius of", "shells")
        raise ConkerError(
            f"{what} {value:g} is outside the cube's {kind}, which lie between {low.min():g} and "
            f"{high.max():g} {length_unit(labelled)}. Choose a value within one of them."
        )
    return int(np.where(holds, abs(centres - value), np.inf).argmin())


def cut_at(array: xr.DataArray, dim: str, value: float | None) -> xr.DataArray:
    """`array` at `value` along `dim`, or else at its middle. It may have been cut there before."""
    if dim not in array.coords:
        return array
    index = array[dim].size // 2 if value is None else index_at(array, dim, value)
    return array.isel({dim: index}, missing_dims="ignore")
