"""A 2pcf as the formats of fitters hold it: curves over the separation, with their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError, warn
from conker_dask.outputs.conventions import length_unit
from conker_dask.summation.scatter import covariance_matrix
from conker_dask.summation.statistics import estimates_in

PREFERRED = ("xi2_poles", "xi2_wedges", "xi2")


@dataclass(frozen=True, eq=False)
class Curves:
    result: xr.Dataset
    name: str  # of the statistic
    xi: xr.DataArray  # on (ell, s1) or (wedge, s1); for splits, `quantile` comes first
    covariance: np.ndarray | None  # over the flattened values
    facts: dict[str, float]  # to be stated in the file

    @classmethod
    def of(cls, result: xr.Dataset, name: str | None, z_eff: float | None) -> Curves:
        """Without multipoles a 2pcf stands for the monopole, as it does with `--ells 0`."""
        known = [name for name, quantity in estimates_in(result).items() if quantity.order == 2]
        name = name or next(name for name in PREFERRED if name in known)
        if name not in known:
            raise ConkerError(f"--statistic is {name!r}; the result has {', '.join(known)}.")
        xi = measured(result, name)
        if "ell" in xi.dims:
            xi = xi.sel(ell=xi["ell"] % 2 == 0)
        elif "wedge" not in xi.dims:
            xi = xi.expand_dims(ell=[0], axis=-2)
        facts = {} if z_eff is None else {"zeff": z_eff}
        facts |= zip(("qpar", "qperp"), map(float, result.attrs.get("ap", ())), strict=False)
        return cls(result, name, xi, _covariance(result, name, xi.size), facts)


def measured(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable; of an ensemble, its mean."""
    array = result[name]
    return array.mean("mock", skipna=False) if "mock" in array.dims else array


def _covariance(result: xr.Dataset, name: str, bins: int) -> np.ndarray | None:
    if result.sizes.get("mock", result.sizes.get("region", 0)) > 1:
        return covariance_matrix(result, [name]).values
    if "errors_from" not in result.attrs:
        return None
    own = (result["bin_statistic"] == name) & result["bin_s1"].isin(result["s1"].values)
    if own.sum() != bins:
        warn(f"The result holds no covariance of {name}. Export that of the ensemble itself.")
        return None
    return result["covariance"].values[np.ix_(own, own)]


def expect_mpc_per_h(result: xr.Dataset, readers: str) -> None:
    if (unit := length_unit(result)) != "Mpc/h":
        warn(f"The lengths are in {unit}, and {readers} expect Mpc/h. Measure with --h0 100.")
