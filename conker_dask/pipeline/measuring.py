"""Convolution and summation in one pass, which carries on from what a run directory holds."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conker_dask.convolution.coarsening import coarsened
from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.quantiles import Splitting
from conker_dask.convolution.storing import finish_store, start_store, suits
from conker_dask.digests import digest
from conker_dask.geometry.grid import Grid
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import Plan, fit, make_plan
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import execute
from conker_dask.runtime.store import Store
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.reduction import Reduction
from conker_dask.summation.result import Outline
from conker_dask.summation.statistics import needs_of
from conker_dask.summation.statistics.interface import SIDES, Request
from conker_dask.summation.totals import Totals

BELOW = "denominator"
COARSE_TOLERANCE = 4e-4
"""For pairs. Each further leg may add as much again."""


def measure(
    directory: RunDirectory,
    work: Convolution,
    request: Request,
    resources: Resources,
    *,
    keep_cube: bool = False,
    sides: Collection[str] = SIDES,
) -> tuple[Outline, Totals]:
    """With `keep_cube`, each shell is saved on its way to the sums."""
    place, store, resources = directory.cube(work.identity), None, resources.recounted()
    if request.split:
        work = with_quantiles(work, request, directory.path("density.zarr"), resources)
    if keep_cube:
        store, plan = start_store(work, place, resources, overwrite=False)
    else:
        plan = make_plan(work.workload(), resources)
    known = _coarse_denominators(directory, work, request, resources) if BELOW in sides else {}
    sides = [side for side in sides if not (known and side == BELOW)]
    outline, totals, plan = _summed(directory, work, request, resources, sides, plan, store)
    if store:
        finish_store(work, store, plan, resources)
    return outline, totals | known


def with_quantiles(
    work: Convolution, request: Request, where: Location, resources: Resources
) -> Convolution:
    """With the fields of the density splits. The smoothed density is kept at `where`."""
    assert request.split and request.split_radius
    splitting = Splitting(Grid.of(work.centres), request.split, request.split_radius)
    fields = splitting.of(work.centres, where, resources)
    return replace(work, centres=fields, neighbours=fields)


def _coarse_denominators(
    directory: RunDirectory, work: Convolution, request: Request, resources: Resources
) -> Totals:
    """Those of a coarser grid, if its pairs agree with this one's: they cost little on either."""
    regions = request.jackknife or request.regions is not None
    if regions or (request.order == 2 and request.ells4 is None) or not (coarse := coarsened(work)):
        return {}

    def denominators(of: Convolution, wanted: Request) -> Totals:
        plan = make_plan(of.workload(), resources)
        return _summed(directory, of, wanted, resources, [BELOW], plan)[1]

    fine, rough = (denominators(of, Request(order=2))[f"{BELOW}2"] for of in (work, coarse))
    if not np.allclose(rough.values, fine.values, rtol=COARSE_TOLERANCE, atol=0):
        return {}
    if request.distinct:  # the coarser clouds reach more shells
        edges = work.shells.edges
        gaps = request.on(edges[:-1], edges[1:], coarse.grid.cell_size)
        coarse = replace(
            coarse, kernels=replace(coarse.kernels, needs=needs_of(gaps, len(work.shells)))
        )
    return denominators(coarse, request) | {f"{BELOW}2": fine}


def _summed(
    directory: RunDirectory,
    work: Convolution,
    request: Request,
    resources: Resources,
    sides: Sequence[str],
    plan: Plan,
    store: Store | None = None,
) -> tuple[Outline, Totals, Plan]:
    def planned() -> Reduction:
        return Reduction.of(work.cube(plan, store), request, resources)

    reduction = planned()
    outline = reduction.outline
    question = (request.identity(), outline.attrs.get("los"), regions_identity(reduction.regions))
    ledger = Ledger(directory.private / "sums" / digest(work.identity, question))
    if (tile := ledger.tile()) and tile != plan.tile and (not store or suits(tile, store)):
        # Finished units count only for the same tiles, so keep those if memory allows.
        plan = fit(work.workload(bool(store)), tile, resources) or plan
        reduction = planned()
    ledger.begin(plan.tile)
    job, tasks = reduction.job(sides, ledger), reduction.tiled.plan.tasks
    return outline, execute(job, "convolution and summation", tasks), plan


def regions_identity(regions: Any) -> str:
    """Of none, a number, a path, an array or a rule. Saved sums are filed under it."""
    if isinstance(regions, Regions):
        return regions.look_up.fingerprint()
    plain = isinstance(regions, int | str | None)
    content = str((regions,)).encode() if plain else np.ascontiguousarray(regions).tobytes()
    return hashlib.md5(content, usedforsecurity=False).hexdigest()
