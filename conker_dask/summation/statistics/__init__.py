"""Every statistic. A new one is a file here and a name in `STATISTICS`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from conker_dask.convolution.kernel_set import Needs
from conker_dask.summation.statistics.four_point import FourPoint
from conker_dask.summation.statistics.interface import Quantity, Request, Statistic, Sweep
from conker_dask.summation.statistics.legendre import Legendre
from conker_dask.summation.statistics.orders import Diagonal, Order
from conker_dask.summation.statistics.splits import Splits
from conker_dask.summation.statistics.wedges import Wedges

if TYPE_CHECKING:
    import xarray as xr

STATISTICS: tuple[type[Statistic], ...] = (Order, Diagonal, Legendre, Wedges, Splits, FourPoint)


def statistics_of(request: Request) -> list[Statistic]:
    return [statistic for kind in STATISTICS for statistic in kind.wanted(request)]


def sweeps_of(request: Request) -> list[Sweep]:
    return list(dict.fromkeys(s for wanted in statistics_of(request) for s in wanted.sweeps()))


def needs_of(request: Request, shells: int, regions: int | None = None) -> Needs:
    """What the request asks of the cube, if it can be measured at all."""
    whole = not (regions or request.jackknife) and request.regions is None
    regions = regions or request.jackknife or 1
    for statistic in statistics_of(request):
        statistic.check(shells, regions)
    sweeps = sweeps_of(request)
    return Needs(
        tuple(dict.fromkeys(weighting for sweep in sweeps for weighting in sweep.weightings)),
        rows=max(len(sweep.weightings) for sweep in sweeps),
        spectra=max(w.power for sweep in sweeps for w in sweep.weightings) + bool(request.split),
        tables=max(sweep.table_bytes(shells, regions) for sweep in sweeps),
        linear=whole and all(sweep.is_linear for sweep in sweeps),
    )


def estimates_in(result: xr.Dataset) -> dict[str, Quantity]:
    """The correlation functions that a result holds, by name, however it was cut."""
    orders = [int(found[1]) for name in result if (found := re.match(r"xi(\d+)", str(name)))]
    order = max(orders, default=2)
    anything = Request(order, order, largest_ell=0, ells4=0, wedges=1, split=2)
    return {
        name: quantity.labelled(result)
        for statistic in statistics_of(anything)
        for quantity in statistic.estimates
        if (name := f"xi{quantity.suffix}") in result
    }
