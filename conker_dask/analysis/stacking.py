"""The results of many mocks as one dataset, with their mean, scatter and covariance."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from conker_dask.runtime.resources import Resources
from conker_dask.summation.doubts import warn_of_gaps, warn_of_round_off
from conker_dask.summation.jackknife import Regions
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
    s1, regions = outline.s1, 0 if outline.regions is None else len(outline.regions)
    quantities = _per_mock(outline.request, regions)
    columns: dict[str, np.ndarray] = {}
    doubted = False
    for number, totals in enumerate(members):
        member = outline.result(totals)
        doubted = doubted or warn_of_round_off(member, totals)
        for name, (quantity, each) in quantities.items():
            values = unique_entries(member[name], quantity, len(s1))
            values = values.reshape(*each, -1, values.shape[-1])
            if not number:
                columns[name] = np.empty((len(names), *values.shape), values.dtype)
            columns[name][number] = values
    warn_of_gaps(member)
    variables = {}
    for name, (quantity, each) in quantities.items():
        values = columns.pop(name)
        if name == f"xi{quantity.suffix}":
            scatter = values.std(axis=0, ddof=1) if len(names) > 1 else values[0] * np.nan
            variables[f"{name}_mean"] = arrange(values.mean(axis=0), quantity, s1)
            variables[f"{name}_std"] = arrange(scatter, quantity, s1)
        variables[name] = arrange(values, quantity, s1, "mock", *["region"] * len(each))
    result = xr.Dataset(variables, s1.coords, member.attrs).assign_coords(mock=list(names))
    if regions:
        result = result.assign_coords(region=outline.regions)
    for name, matrix in stored_covariances(result).items():
        result[name] = matrix if len(names) > 1 else matrix * np.nan
    warn_if_singular(len(names), "mock", "xi2", len(s1))
    return result


def _per_mock(request: Request, regions: int) -> dict[str, tuple[Quantity, list[int]]]:
    """Each variable's layout, and its number of regions if it has a value for each."""
    found: dict[str, tuple[Quantity, list[int]]] = {}
    for statistic in statistics_of(request):
        for quantity in statistic.estimates:
            found[name := f"xi{quantity.suffix}"] = quantity, []
            if regions:
                found[f"{name}_error"] = quantity, []
                found[f"{name}_realisations"] = quantity, [regions]
        for quantity in statistic.sums:
            prefixes = [*SIDES, *["exponent"] * (quantity.order > SAFE_ORDER)]
            found |= {prefix + quantity.suffix: (quantity, []) for prefix in prefixes}
            if regions:
                found |= {f"{s}{quantity.suffix}_regions": (quantity, [regions]) for s in SIDES}
    return found


def check_room(request: Request, shells: int, mocks: int, resources: Resources) -> None:
    """Refuse, before any mock is measured, an ensemble whose result would not fit in memory."""
    values, own = 0, request.regions
    if own is not None:
        own = len(own.labels if isinstance(own, Regions) else np.unique(own))
    for quantity, each in _per_mock(request, request.jackknife or own or 0).values():
        rows = mocks * math.prod(each) * len(quantity.measured)
        filled = rows * shells**quantity.radii
        listed = rows * len(quantity.entries(shells))
        values += filled if is_filled(quantity, filled, samples=True) else listed
    if (needed := 8 * COPIES * values) > resources.room:
        purpose = f"to hold the result of {mocks:,} mocks"
        raise resources.too_small(
            needed, purpose, ", use fewer shells or regions, or lower --order"
        )
