"""The results of many mocks as one dataset, with their mean, scatter and covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from conker_dask.runtime.resources import Resources
from conker_dask.summation.labels import MAX_FILLED_VALUES, arrange, unique_entries
from conker_dask.summation.result import SIDES, Outline, warn_of_gaps
from conker_dask.summation.scatter import stored_covariances, warn_if_singular
from conker_dask.summation.statistics import Request
from conker_dask.summation.totals import Totals

PER_MOCK = ("xi", *SIDES, "exponent")
COPIES = 3
"""The result itself, its netCDF image, and what writing that needs."""


def stack(outline: Outline, names: Sequence[str], members: Iterable[Totals]) -> xr.Dataset:
    """The usual variables along `mock`. The members are taken one at a time."""
    statistics, shells = outline.request.statistics(), len(outline.s1)
    columns: dict[str, np.ndarray] = {}
    for number, totals in enumerate(members):
        member = outline.result(totals)
        for statistic in statistics:
            for name in (prefix + statistic.suffix for prefix in PER_MOCK):
                if name in member:
                    values = unique_entries(member[name], statistic, shells)
                    if not number:
                        columns[name] = np.empty((len(names), *values.shape), values.dtype)
                    columns[name][number] = values
    warn_of_gaps(member)
    variables = {}
    for statistic in statistics:
        xi, lead = f"xi{statistic.suffix}", ["ell"] if statistic.kind == "_poles" else []
        scatter = columns[xi].std(axis=0, ddof=1) if len(names) > 1 else columns[xi][0] * np.nan
        for name, values in {f"{xi}_mean": columns[xi].mean(axis=0), f"{xi}_std": scatter}.items():
            variables[name] = arrange(values, lead, statistic, outline.s1)
        for name in (prefix + statistic.suffix for prefix in PER_MOCK):
            if name in columns:
                variables[name] = arrange(columns.pop(name), ["mock", *lead], statistic, outline.s1)
    result = xr.Dataset(variables, member.coords, member.attrs).assign_coords(mock=list(names))
    for name, matrix in stored_covariances(result).items():
        result[name] = matrix if len(names) > 1 else matrix * np.nan
    warn_if_singular(len(names), "mock", "xi2", shells)
    return result


def check_room(request: Request, shells: int, mocks: int, resources: Resources) -> None:
    """Refuse, before any mock is measured, an ensemble whose result would not fit in memory."""
    values = 0
    for statistic in request.statistics():
        rows = mocks * (len(request.ells) if statistic.kind == "_poles" else 1)
        filled = rows * shells**statistic.radii
        values += filled if filled <= MAX_FILLED_VALUES else rows * len(statistic.entries(shells))
    needed = 8 * (1 + len(SIDES)) * COPIES * values
    if needed > resources.room:
        purpose = f"to hold the result of {mocks:,} mocks"
        raise resources.too_small(needed, purpose, ", use fewer shells, or lower --order")
