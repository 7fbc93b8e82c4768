"""Mapping, convolution and summation in one call."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import xarray as xr
from dask.base import tokenize

from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.storing import finish_store, start_store, suits
from conker_dask.digests import digest
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.geometry.grid import Grid
from conker_dask.geometry.shells import Shells
from conker_dask.mapping.fields import Blueprint, Tracer, make_fields
from conker_dask.mapping.tracers import powers_of, tracers_of
from conker_dask.pipeline.delivery import deliver
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.forecast import Forecast
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.settings_file import to_toml
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import fit, make_plan
from conker_dask.runtime.progress import watching
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import check_workers_see, execute
from conker_dask.summation.correlate import Reduction, request_of
from conker_dask.summation.cube_checks import check_disjoint
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.regions import Regions
from conker_dask.summation.result import SIDES, Outline, warn_of_gaps
from conker_dask.summation.totals import Totals

FIELD_STORES = ("fields.zarr", "cross.zarr")


def run(data: Any = None, *, progress: bool = False, **options: Any) -> xr.Dataset:
    """Measure correlation functions from start to finish, as `conker run` does.

    Calling it again with the same `out` carries on from where it stopped, and reuses the fields
    and the cube where the settings allow.

    Args:
        data: The catalog: anything that `read_catalog` takes, or its dataframe.
        progress: Show a progress bar per stage.
        **options: Any flag of `conker run`, with underscores: `randoms`, `out`, `order`,
            `diagonal`, `edges`, `cell_size`, `weight`, `no_cube`, `memory` and so on; also
            `cosmology`, an astropy cosmology. Without `out`, nothing is kept on disk.

    Returns:
        The computed result. With `dry_run`, a dataset whose attributes hold the plan.
    """
    settings = Settings.of(data=data, **options)
    refuse_cluster_flags(settings)
    return perform(settings, progress=progress)


def refuse_cluster_flags(settings: Settings) -> None:
    if settings.workers or settings.scheduler:
        raise ConkerError(
            "The library starts no cluster: it uses the active one. "
            "Create a distributed.Client first, and leave out workers and scheduler."
        )


def perform(settings: Settings, *, progress: bool, attrs: Identity | None = None) -> xr.Dataset:
    out = Location.of(settings.out) if settings.out else Location.temporary()
    with recording_warnings() as warnings, watching(visible=progress) as watch:
        resources = Resources.detect(settings.memory, settings.threads)
        scratch = None if settings.dry_run else RunDirectory(out).scratch
        tracers = tracers_of(settings, resources, scratch)
        shells = checked_shells(settings, tracers[0].cell_size)
        if settings.dry_run:
            return _dry_run(tracers[0], shells, settings, resources, out)
        if not settings.out:
            settings = settings.but(no_cube=True)
        inputs = dict(zip(("", "cross"), (t.identity() for t in tracers), strict=False))
        reads = [path for tracer in tracers for path in tracer.paths]
        check_workers_see(reads)
        rehearse = partial(_rehearse, tracers, shells, settings, resources, out)
        with RunDirectory.claim(
            out, inputs, overwrite=settings.overwrite, reads=reads, rehearse=rehearse
        ) as directory:
            fields = _map(directory, tracers, shells, settings, resources)
            work = Convolution.of(fields, shells, settings)
            outline, totals = measure(directory, work, settings, resources)
            result = outline.result(totals)
            warn_of_gaps(result)
            result.attrs.update(attrs or {})
            result.attrs |= {"warnings": json.dumps(warnings), "seconds": json.dumps(watch.seconds)}
            if settings.out:
                publish(directory, result, settings, work.identity())
    if not settings.out:
        out.remove()
    return result


def checked_shells(settings: Settings, cell_size: float) -> Shells:
    """Refuse at once the settings that cannot work on any grid."""
    if settings.los and not any(map(settings.given, ("ells", "velocity", "cross_velocity"))):
        raise ConkerError(
            "--los has no use without --ells or --velocity. Give one, or leave it out."
        )
    if isinstance(settings.regions, str):
        Regions.of(settings.regions, Grid((0, 0, 0), (1, 1, 1), cell_size))  # on the sky: any grid
    shells = Shells.of(settings.edges, cell_size, settings.kernel)
    if request_of(settings, len(shells)).powers > 1:
        check_disjoint(shells.kernel)
    return shells


def _dry_run(
    tracer: Tracer, shells: Shells, settings: Settings, resources: Resources, out: Location
) -> xr.Dataset:
    RunDirectory(out).check_ours()
    blueprint = tracer.blueprint(None, resources, powers_of(settings))
    for message in blueprint.warnings:
        warn(message)
    forecast = Forecast.of(blueprint, shells, settings, resources)
    try:
        forecast.check_disk(out)
    except ConkerError as error:
        warn(str(error))
    return forecast.dataset(resources).assign_attrs(blueprint.attrs)


def _rehearse(
    tracers: Sequence[Tracer], shells: Shells, settings: Settings, use: Resources, out: Location
) -> None:
    """Meet every refusal that lies ahead, at the cost of reading the inputs once more."""
    first, *_ = [tracer.blueprint(None, use, powers_of(settings)) for tracer in tracers]
    Forecast.of(first, shells, settings, use).check_disk(out)
    if settings.regions is not None:
        Regions.of(settings.regions, first.grid)


def _map(
    directory: RunDirectory,
    tracers: Sequence[Tracer],
    shells: Shells,
    settings: Settings,
    resources: Resources,
) -> list[xr.Dataset]:
    def approve(blueprint: Blueprint) -> None:
        Forecast.of(blueprint, shells, settings, resources).check_disk(directory.location)

    def paint(tracer: Tracer, name: str) -> xr.Dataset:
        # The first tracer sets the grid; the last gives the neighbours, whose powers are needed.
        powers = powers_of(settings) if tracer is tracers[-1] else 1
        check = approve if tracer is tracers[0] else None
        return make_fields(tracer, directory.path(name), resources, powers=powers, approve=check)

    return list(map(paint, tracers, FIELD_STORES))


def measure(
    directory: RunDirectory,
    work: Convolution,
    settings: Settings,
    resources: Resources,
    sides: Sequence[str] = SIDES,
) -> tuple[Outline, Totals]:
    """Convolve and sum in one pass, saving the cube on the way unless `no_cube` is set."""
    place, store = directory.cube(work.identity()), None
    if settings.no_cube:
        plan = make_plan(work.workload(), resources)
    else:
        store, plan = start_store(work, place, resources, overwrite=False)
    reduction = Reduction.of(work.cube(plan, store), settings, resources)
    outline = reduction.outline
    question = (repr(outline.request), outline.attrs.get("los"), tokenize(reduction.regions))
    ledger = Ledger(directory.private / "sums" / digest(work.identity(), question))

    def replanned() -> Reduction:
        return Reduction.of(work.cube(plan, store), settings, resources)

    if (tile := ledger.tile()) and tile != plan.tile and (not store or suits(tile, store)):
        # Finished units count only for the same tiles, so keep those if memory allows.
        plan = fit(work.workload(), tile, resources) or plan
        reduction = replanned()
    ledger.begin(plan.tile)
    totals = execute(
        reduction.job(sides, ledger),
        "convolution and summation",
        reduction.blocks.plan.tasks,
        remainder=lambda: replanned().job(sides, ledger),
    )
    if store:
        finish_store(work, store, plan, resources)
    return outline, totals


def publish(
    directory: RunDirectory, result: xr.Dataset, settings: Settings, cube: Identity
) -> None:
    """Write the result with its tables and its settings file, keeping any other one aside."""
    result.attrs["settings"] = to_toml(settings)
    question: dict[str, Any] = {
        "cube": cube,
        "variables": {str(k): v.shape for k, v in result.items()},
    }
    question |= {name: result.attrs.get(name) for name in ("self_pairs", "los")}
    question["regions"] = tokenize(settings.regions)
    deliver(directory, result, question, no_report=settings.no_report, cosmology=settings.cosmology)
