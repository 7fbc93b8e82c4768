"""The denominators depend on the randoms alone, so they are kept beside the painted randoms."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from conker_dask.convolution.cube import Convolution
from conker_dask.digests import digest
from conker_dask.mapping.catalog_tracer import CatalogTracer
from conker_dask.mapping.fields import Tracer
from conker_dask.mapping.randoms import Painted
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import BELOW, regions_identity
from conker_dask.runtime.progress import note
from conker_dask.runtime.store import Store
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.statistics.interface import Request
from conker_dask.summation.totals import Sums, Totals


def scaled(denominators: Totals, centres: float, neighbours: float) -> Totals:
    """R is scaled to the data, and a sum of order n holds one centre and n - 1 neighbours."""
    (first, shift), (other, step), found = math.frexp(centres), math.frexp(neighbours), {}
    for name, sums in denominators.items():
        legs = int(re.findall(r"\d+", name)[0]) - 1
        found[name] = Sums(sums.values * first * other**legs, sums.exponent + shift + step * legs)
    return found


def borrowed(tracers: Sequence[Tracer], work: Convolution, request: Request) -> Totals:
    """Those of the run whose randoms these are, if it asked the same. Otherwise none."""
    painted = tracers[0].randoms if isinstance(tracers[0], CatalogTracer) else None
    if not isinstance(painted, Painted) or not (name := _name(painted.store, work, request)):
        return {}
    home = painted.store.location.parent
    if not (totals := _ledger(RunDirectory(home)).find(name)):
        return {}
    note(f"summation: reusing the denominators of {home}")
    scale = work.centres.attrs["weight_sum"] / painted.total
    return scaled(totals, scale, scale)


def lend(directory: RunDirectory, work: Convolution, request: Request, totals: Totals) -> None:
    """Leave them for a later run that takes this one's randoms."""
    if "randoms_name" in work.centres.attrs:
        name = _name(Store.at(work.centres.encoding["source"], "fields"), work, request)
        if name and _ledger(directory).find(name) is None:
            _ledger(directory).record(name, {n: s for n, s in totals.items() if BELOW in n})


def _ledger(directory: RunDirectory) -> Ledger:
    return Ledger(directory.private / "sums")


def _name(randoms: Store, work: Convolution, request: Request) -> str | None:
    """None where they depend on more: a second tracer, or regions that follow the data's grid."""
    regions = request.regions
    if work.neighbours is not work.centres or request.jackknife or hasattr(regions, "dims"):
        return None
    question = replace(request, split=None, split_radius=None).identity(), request.los
    rule = regions_identity(regions if regions is None else Regions.of(regions, work.grid))
    shells = work.shells.edges, work.shells.kernel, work.kernels.smooth
    return f"{BELOW}s-{digest(randoms.origin, shells, question, rule)}.npz"
