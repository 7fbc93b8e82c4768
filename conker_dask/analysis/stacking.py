"""The results of many mocks as one dataset, with their mean, scatter and covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from conker_dask.runtime.resources import Resources
from conker_dask.summation.doubts import warn_of_gaps, warn_of_round_off
from conker_dask.summation.labels import arrange, is_filled, unique_entries
from conker_dask.summation.result import Outline
from conker_dask.summation.scatter import stored_covariances, warn_if_singular
from conker_dask.summation.statistics import statistics_of
from conker_dask.summation.statistics.interface import SIDES, Quantity, Request
from conker_dask.summation.totals import SAFE_ORDER, Totals

COPIES = 3
"""The result itself, its netCDF image, and what writing that needs."""


def stack(outline: Outline, names: Sequence[str], members: Iterable[Totals]) -> xr.Dataset:
    """The usual variables along `mock`. The members are taken one at a time."""
    quantities, s1 = _per_mock(outline.request), outline.s1
    columns: dict[str, np.ndarray] = {}
    doubted = False
    for number, totals in enumerate(members):
        member = outline.result(totals)
        doubted = doubted or warn_of_round_off(member, totals)
        for name, quantity in quantities.items():
            values = np.atleast_2d(unique_entries(member[name], quantity, len(s1)))
            if not number:
                columns[name] = np.empty((len(names), *values.shape), values.dtype)
            columns[name][number] = values
    warn_of_gaps(member)
    variables = {}
    for name, quantity in quantities.items():
        values = columns.pop(name)
        if name.startswith("xi"):
            scatter = values.std(axis=0, ddof=1) if len(names) > 1 else values[0] * np.nan
            variables[f"{name}_mean"] = arrange(values.mean(axis=0), quantity, s1)
            variables[f"{name}_std"] = arrange(scatter, quantity, s1)
        variables[name] = arrange(values, quantity, s1, "mock")
    result = xr.Dataset(variables, s1.coords, member.attrs).assign_coords(mock=list(names))
    for name, matrix in stored_covariances(result).items():
        result[name] = matrix if len(names) > 1 else matrix * np.nan
    warn_if_singular(len(names), "mock", "xi2", len(s1))
    return result


def _per_mock(request: Request) -> dict[str, Quantity]:
    found: dict[str, Quantity] = {}
    for statistic in statistics_of(request):
        found |= {f"xi{quantity.suffix}": quantity for quantity in statistic.estimates}
        for quantity in statistic.sums:
            prefixes = [*SIDES, *["exponent"] * (quantity.order > SAFE_ORDER)]
            found |= {prefix + quantity.suffix: quantity for prefix in prefixes}
    return found


def check_room(request: Request, shells: int, mocks: int, resources: Resources) -> None:
    """Refuse, before any mock is measured, an ensemble whose result would not fit in memory."""
    values = 0
    for quantity in _per_mock(request).values():
        rows = mocks * len(quantity.measured)
        filled = rows * shells**quantity.radii
        listed = rows * len(quantity.entries(shells))
        values += filled if is_filled(quantity, filled, samples=True) else listed
    if (needed := 8 * COPIES * values) > resources.room:
        purpose = f"to hold the result of {mocks:,} mocks"
        raise resources.too_small(needed, purpose, ", use fewer shells, or lower --order")
