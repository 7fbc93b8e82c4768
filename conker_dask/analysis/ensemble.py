"""A suite of mocks, measured one after another with the same settings."""

from __future__ import annotations

import contextvars
import gc
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.analysis.members import Bench
from conker_dask.analysis.odd_mocks import warn_of_copies, warn_of_members
from conker_dask.analysis.pairing import named_sources, partner_sources, some
from conker_dask.analysis.stacking import check_room, stack
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.digests import digest
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.geometry.grid import Grid
from conker_dask.inputs.files import remove_copies
from conker_dask.mapping.catalog_tracer import CatalogTracer
from conker_dask.mapping.description import Description, Space
from conker_dask.mapping.fields import Tracer
from conker_dask.mapping.tracers import open_tracers
from conker_dask.pipeline.delivery import deliver
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import regions_identity
from conker_dask.pipeline.run import Stages, perform, refuse_cluster_flags
from conker_dask.pipeline.settings import Settings, flag
from conker_dask.pipeline.settings_file import to_toml
from conker_dask.pipeline.stage_values import kernels_of, request_of, space_of, tracers_of
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.progress import stage, watching
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import check_workers_see
from conker_dask.summation.grid_error import note_grid_error
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.result import Outline, shell_labels
from conker_dask.summation.statistics.interface import Request

Members = Mapping[str, Mapping[str, Any]]
"""By name, the settings in which each member differs: its `data` or `map`, and their partners."""
READING = (
    *("weight", "where", "columns", "angle_unit", "length_unit", "survey", "drop_invalid"),
    *("velocity", "box_redshift", "factorize"),
)
MOCKS_PER_COLLECTION = 50
RIDERS = ("data_rows", "data_weight_sum", "randoms_name", "shifted_name")
"""What differs among mocks and becomes a coordinate. A second tracer has these, and its name."""


def ensemble(
    mocks: Any,
    *,
    randoms_per_mock: bool = False,
    keep_cubes: bool = False,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Measure every mock of a suite, as `conker ensemble` does.

    Shared randoms are painted and convolved once. Calling it again with the same `out` measures
    only the mocks that are new or changed.

    Args:
        mocks: A glob, or a list of files, globs or tables. Each file or table is one mock.
            For a suite of maps this is None, and `map` is given in the same way.
        randoms_per_mock: Each file of `randoms` belongs to the mock with the same number.
        keep_cubes: Store each mock's cube, in `cubes/NAME/cube.zarr`.
        progress: Show a progress bar.
        **options: As for `run`. Each file of `shifted` belongs to the mock with the same number,
            and so does each of `cross`, unless there is only one. In a list, a list stands for
            several files of one mock.

    Returns:
        The usual variables along `mock`, with `xi2_mean`, `xi2_std`, ..., `xi2_covariance` and
        `covariance`. Mocks that could not be read are warned of, left out, and listed with the
        reason in the attribute `failed_mocks`.
    """
    settings = Settings.of(data=mocks, **options)
    refuse_cluster_flags(settings)
    return perform_ensemble(
        settings, randoms_per_mock=randoms_per_mock, keep_cubes=keep_cubes, progress=progress
    )


def perform_ensemble(
    settings: Settings, *, randoms_per_mock: bool, keep_cubes: bool, progress: bool
) -> xr.Dataset:
    kind = "map" if settings.given("map") else "data"
    mocks = named_sources(getattr(settings, kind)) if settings.given(kind) else {}
    if not mocks:
        raise ConkerError("There is no mock to measure. Give their files, as in 'mocks/*.fits'.")
    if keep_cubes and (settings.no_cube or not settings.out):
        raise ConkerError("--keep-cubes needs --out, and cannot go with --no-cube.")
    members: dict[str, dict[str, Any]] = {name: {kind: mock} for name, mock in mocks.items()}
    for setting in _paired(settings, randoms_per_mock):
        for name, source in partner_sources(list(mocks), getattr(settings, setting), flag(setting)):
            members[name][setting] = source
    attrs = {"settings": to_toml(settings, "ensemble" + " --randoms-per-mock" * randoms_per_mock)}
    return measure_all(members, settings.but(no_cube=not keep_cubes), attrs, progress=progress)


def _paired(settings: Settings, randoms_per_mock: bool) -> list[str]:
    """The settings of which each mock has a file of its own."""
    names = ["shifted", *["randoms"] * randoms_per_mock]
    if settings.given("cross") and len(named_sources(settings.cross)) > 1:
        names += ["cross", *(f"cross_{name}" for name in names)]
    names = [name for name in names if settings.given(name)]
    if randoms_per_mock and not {"randoms", "cross_randoms"} & set(names):
        raise ConkerError("--randoms-per-mock needs --randoms, with one file for each mock.")
    return names


def measure_all(
    members: Members, settings: Settings, attrs: Mapping[str, Any], *, progress: bool
) -> xr.Dataset:
    """Measure the members in the run directory, and stack those that could be read."""
    out = Location.of(settings.out) if settings.out else Location.temporary()
    with (
        recording_warnings(strict=settings.strict) as warnings,
        watching(visible=progress) as watch,
    ):
        resources = Resources.detect(settings.memory, settings.threads)
        scratch = None if settings.dry_run else RunDirectory(out).scratch
        space, request, keep = space_of(settings), _request(settings), not settings.no_cube
        first, wanted, tracers = _first_readable(members, settings, space, resources, scratch)
        kernels = kernels_of(settings, tracers[0])
        check_room(request, len(kernels.shells), len(members), resources)
        if settings.dry_run:
            return _dry_run(settings.but(**members[first]), len(members), progress)
        shared = [_shared(*pair, members[first]) for pair in zip(wanted, tracers, strict=True)]
        _check_apart(members, shared)
        inputs: dict[str, Any] = {"ensemble": {name: getattr(settings, name) for name in READING}}
        inputs |= zip(("", "cross"), map(_standing, tracers, shared), strict=False)
        paths = [path for tracer in tracers for path in tracer.paths]
        check_workers_see(paths)
        rehearse = Stages(tracers, kernels, request, resources, RunDirectory(out), keep).rehearse
        with RunDirectory.claim(
            out,
            inputs,
            overwrite=settings.overwrite,
            reads=paths + _paths(members),
            rehearse=rehearse,
        ) as place:
            question = _question(kernels, request)
            bench = Bench(place, wanted, space, kernels, request, resources, keep, question)
            plain = kernels_of(settings.but(split=None, split_radius=None), tracers[0])
            bench = bench.sharing(shared, plain) if any(shared) else bench.in_boxes(tracers, plain)
            records, failed = _measure_each(members, bench)
            result = _result(bench, records, members)
            result.attrs |= {**attrs, "failed_mocks": json.dumps(failed)}
            result.attrs |= {"warnings": json.dumps(warnings), "seconds": json.dumps(watch.seconds)}
            if settings.out:
                keys = digest({name: record["key"] for name, record in records.items()})
                deliver(
                    place,
                    result,
                    question | {"mocks": keys},
                    no_report=settings.no_report,
                    settings_file="ensemble.toml",
                    cosmology=settings.cosmology,
                )
    if not settings.out:
        out.remove()
    return result


def _request(settings: Settings) -> Request:
    """Regions on the sky suit any grid, so they are read once."""
    request = request_of(settings)
    if request.regions is None or hasattr(request.regions, "dims"):
        return request
    return replace(request, regions=Regions.of(request.regions, Grid((0, 0, 0), (1, 1, 1), 1)))


def _question(kernels: KernelSet, request: Request) -> dict[str, Any]:
    """The mocks' sums are filed under this."""
    question = {
        "edges": kernels.shells.edges,
        "kernel": kernels.shells.kernel,
        "smooth": kernels.smooth,
        "statistics": request.identity(),
        "los": request.los,
    }
    regions = request.jackknife or request.regions
    return question | ({} if regions is None else {"regions": regions_identity(regions)})


def _paths(members: Members) -> list[str]:
    sources = (source for own in members.values() for source in own.values())
    items = (
        item for source in sources for item in (source if isinstance(source, list) else [source])
    )
    return [Location.of(item).url for item in items if isinstance(item, str | os.PathLike)]


def _first_readable(
    members: Members, settings: Settings, space: Space, use: Resources, scratch: Location | None
) -> tuple[str, list[Description], list[Tracer]]:
    """A mock with its randoms: a survey's weights are recognised from the two together."""
    errors = []
    for name, own in members.items():
        try:
            wanted = tracers_of(settings.but(**own))
            return name, wanted, open_tracers(wanted, space, use, scratch)
        except ConkerError as error:
            errors.append(str(error))
    raise ConkerError(errors[0])


def _shared(wanted: Description, tracer: Tracer, own: Mapping[str, Any]) -> CatalogTracer | None:
    """The tracer's randoms alone, if they owe nothing to the mock."""
    if not isinstance(tracer, CatalogTracer) or "cross_" * wanted.cross + "randoms" in own:
        return None
    if wanted.randoms.source is None and wanted.factors.nz is None:
        return None
    return replace(tracer, data=None, shifted=None, redshift_space=None)


def _standing(tracer: Tracer, shared: CatalogTracer | None) -> Identity:
    """What of a tracer must stay the same while mocks are added."""
    if isinstance(tracer, CatalogTracer):
        return shared.identity() if shared else {"lattice": tracer.lattice.identity()}
    return {"map": "given"}


def _check_apart(members: Members, shared: Sequence[CatalogTracer | None]) -> None:
    randoms = {path for tracer in shared if tracer for path in tracer.paths}
    mocks = (own.get(name) for own in members.values() for name in ("data", "cross"))
    if both := sorted(randoms & {mock for mock in mocks if isinstance(mock, str)}):
        raise ConkerError(
            f"{both[0]} is among both the mocks and the randoms. Narrow the mocks' pattern."
        )


def _dry_run(settings: Settings, mocks: int, progress: bool) -> xr.Dataset:
    """The plan of one mock. Only stored cubes add up over mocks."""
    plan = perform(settings.but(no_cube=True), progress=progress)
    if not settings.no_cube:
        stored = perform(settings, progress=False)
        for name in ("disk_predicted", "files_predicted"):
            plan.attrs[name] += mocks * (stored.attrs[name] - plan.attrs[name])
    plan.attrs["files_predicted"] += 2 * mocks
    return plan.assign_attrs(mocks=mocks)


def _measure_each(members: Members, bench: Bench) -> tuple[dict[str, Any], dict[str, str]]:
    """The record of each mock that was measured, and the reason for each that was not."""
    workers = bench.resources.workers
    abreast = min(workers, len(members))
    bench = replace(bench, resources=replace(bench.resources, workers=workers // abreast))
    if bench.keep_cubes:
        bench.directory.path("cubes")  # noted now, as the manifest has one writer

    def attempt(name: str) -> dict[str, Any] | ConkerError:
        scratch = bench.directory.scratch / digest(name)
        try:
            with watching(visible=False):
                outcome: dict[str, Any] | ConkerError = bench.member(name, members[name], scratch)
        except ConkerError as error:
            outcome = ConkerError(str(error))  # without the frames, and the arrays that they hold
        remove_copies(scratch.url)
        scratch.remove()
        return outcome

    records, failed = {}, {}
    with stage("mocks", len(members)) as advance:
        for name, outcome in zip(members, _map(attempt, members, abreast), strict=True):
            if isinstance(outcome, ConkerError):
                failed[name] = str(outcome)
                warn(f"The mock {name} is left out. {outcome}")
            else:
                records[name] = outcome
            advance(1)
            if not (len(records) + len(failed)) % MOCKS_PER_COLLECTION:
                gc.collect()  # graphs leave cycles, and the command seldom collects by itself
    if not records:
        raise ConkerError(f"No mock could be measured. {next(iter(failed.values()))}")
    return records, failed


def _map(function: Callable[[str], Any], names: Iterable[str], abreast: int) -> Iterator[Any]:
    """One mock seldom fills a cluster, so as many are under way as it has workers."""
    if abreast == 1:
        yield from map(function, names)
        return
    pool, context = ThreadPoolExecutor(abreast), contextvars.copy_context()
    try:
        yield from pool.map(lambda name: context.copy().run(function, name), names)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _result(bench: Bench, records: Mapping[str, Any], members: Members) -> xr.Dataset:
    every, first = [record["attrs"] for record in records.values()], next(iter(records))
    attrs = {k: v for k, v in every[0].items() if all(a.get(k) == v for a in every)}
    attrs = {k: v for k, v in attrs.items() if not k.startswith("data_") or k == "data_weight"}
    riders = [*RIDERS, "cross_data_name", *(f"cross_{name}" for name in RIDERS)]
    riders = [name for name in riders if name not in attrs and all(name in a for a in every)]
    attrs["data_name"] = f"{len(records):,} mocks: {some(list(records), 2)}"
    for setting in members[first].keys() & {"shifted", "cross", "cross_shifted"}:
        role = "cross_data" if setting == "cross" else setting
        attrs = {
            k: v for k, v in attrs.items() if not k.startswith(f"{role}_") or k == f"{role}_weight"
        }
        attrs[f"{role}_name"] = "one for each mock"
    warn_of_members(records)
    s1 = shell_labels(
        xr.Dataset(
            coords=bench.kernels.shells.coords(
                "radius", records[first].get("unit", bench.space.cosmology.unit)
            )
        ),
        "radius",
    )
    regions = np.array(records[first]["regions"]) if "regions" in records[first] else None
    totals = (bench.ledger.recall(record["key"]) for record in records.values())
    result = stack(Outline(bench.request, s1, attrs, regions), list(records), totals)
    result = result.assign_coords({name: ("mock", [a[name] for a in every]) for name in riders})
    warn_of_copies(result)
    note_grid_error(result, result.isel(mock=0).assign_attrs(every[0]))
    return result
