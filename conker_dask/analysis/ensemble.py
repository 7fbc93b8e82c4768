"""A suite of mocks, measured one after another with the same settings."""

from __future__ import annotations

import contextvars
import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import xarray as xr

from conker_dask.analysis.members import Bench
from conker_dask.analysis.pairing import named_sources, partners, some
from conker_dask.analysis.stacking import check_room, stack
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.digests import digest
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.mapping.catalog_tracer import CatalogTracer
from conker_dask.mapping.description import Description, Space
from conker_dask.mapping.fields import read_tracer
from conker_dask.mapping.tracers import catalog_tracer
from conker_dask.pipeline.delivery import deliver
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.options import catalog_of, kernels_of, request_of, space_of
from conker_dask.pipeline.run import perform, refuse_cluster_flags
from conker_dask.pipeline.run_plan import RunPlan
from conker_dask.pipeline.settings import CROSS, MAPS, Settings, flag, in_groups
from conker_dask.pipeline.settings_file import to_toml
from conker_dask.runtime.location import Location
from conker_dask.runtime.progress import note, stage, watching
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import check_workers_see
from conker_dask.summation.grid_error import note_grid_error
from conker_dask.summation.result import Outline, shell_labels

Members = Mapping[str, Mapping[str, Any]]
"""By name, the settings in which each member differs: its `data`, and perhaps its `randoms`."""
NOT_FOR_MOCKS = ("jackknife", "regions", *in_groups(MAPS, CROSS))
READING = (
    *("weight", "where", "columns", "angle_unit", "survey", "drop_invalid"),
    *("velocity", "box_redshift", "factorize"),
)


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
        randoms_per_mock: Each file of `randoms` belongs to the mock with the same number.
        keep_cubes: Store each mock's cube, in `cubes/NAME/cube.zarr`.
        progress: Show a progress bar.
        **options: As for `run`, less the jackknife, maps and cross-correlations.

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
    mocks = named_sources(settings.data) if settings.data is not None else {}
    if not mocks:
        raise ConkerError("There is no mock to measure. Give their files, as in 'mocks/*.fits'.")
    if keep_cubes and (settings.no_cube or not settings.out):
        raise ConkerError("--keep-cubes needs --out, and cannot go with --no-cube.")
    members: dict[str, dict[str, Any]] = {name: {"data": mock} for name, mock in mocks.items()}
    if randoms_per_mock:
        for name, randoms in _own_randoms(list(mocks), settings.randoms).items():
            members[name]["randoms"] = randoms
    attrs = {"settings": to_toml(settings, "ensemble" + " --randoms-per-mock" * randoms_per_mock)}
    return measure_all(members, settings.but(no_cube=not keep_cubes), attrs, progress=progress)


def _own_randoms(mocks: list[str], sources: Any) -> dict[str, Any]:
    randoms = named_sources(sources) if sources is not None else {}
    names = list(randoms)
    tables = [name.isdigit() for name in (*mocks, *names)]
    pairs = partners(mocks, names) if names and not any(tables) else None
    if pairs is None and len(names) == len(mocks):
        note("Mocks and randoms are paired in the order given.")
        pairs = dict(zip(mocks, names, strict=True))
    if alone := [mock for mock in mocks if mock not in (pairs or {})]:
        raise ConkerError(
            f"--randoms-per-mock finds no randoms for {some(alone)} among the {len(names):,} "
            "given.\nGive one file for each mock, with the mock's number in its name."
        )
    return {mock: randoms[name] for mock, name in (pairs or {}).items()}


def measure_all(
    members: Members, settings: Settings, attrs: Mapping[str, Any], *, progress: bool
) -> xr.Dataset:
    """Measure the members in the run directory, and stack those that could be read."""
    if unusable := [name for name in NOT_FOR_MOCKS if settings.given(name)]:
        raise ConkerError(f"{flag(unusable[0])} does not apply to an ensemble. Leave it out.")
    out = Location.of(settings.out) if settings.out else Location.temporary()
    with (
        recording_warnings(strict=settings.strict) as warnings,
        watching(visible=progress) as watch,
    ):
        resources = Resources.detect(settings.memory, settings.threads)
        scratch = None if settings.dry_run else RunDirectory(out).scratch
        wanted, space, request = catalog_of(settings), space_of(settings), request_of(settings)
        first, tracer = _first_readable(members, wanted, space, resources, scratch)
        kernels = kernels_of(settings, tracer)
        check_room(request, len(kernels.shells), len(members), resources)
        if settings.dry_run:
            return _dry_run(settings.but(**members[first]), len(members), progress)
        shared = None
        if "randoms" not in members[first] and any(map(settings.given, ("randoms", "nz"))):
            shared = dataclasses.replace(tracer, data=None, redshift_space=None)
            _check_apart(members, shared)
        inputs = {
            "ensemble": {name: getattr(settings, name) for name in READING},
            "": shared.identity() if shared else {"lattice": tracer.lattice.identity()},
        }
        reads = [*tracer.paths, *_paths(members)]
        check_workers_see(tracer.paths)
        rehearse = partial(_rehearse, tracer, kernels, resources, not settings.no_cube)
        with RunDirectory.claim(
            out, inputs, overwrite=settings.overwrite, reads=reads, rehearse=rehearse
        ) as place:
            bench = Bench(place, wanted, space, kernels, request, resources, not settings.no_cube)
            bench = bench.sharing(shared) if shared else bench
            records, failed = _measure_each(members, bench)
            result = _result(bench, records)
            result.attrs |= {**attrs, "failed_mocks": json.dumps(failed)}
            result.attrs |= {"warnings": json.dumps(warnings), "seconds": json.dumps(watch.seconds)}
            if settings.out:
                keys = digest({name: record["key"] for name, record in records.items()})
                question = {**bench.question(), "mocks": keys}
                deliver(
                    place,
                    result,
                    question,
                    no_report=settings.no_report,
                    settings_file="ensemble.toml",
                    cosmology=settings.cosmology,
                )
    if not settings.out:
        out.remove()
    return result


def _paths(members: Members) -> list[str]:
    return [path for own in members.values() for path in own.values() if isinstance(path, str)]


def _first_readable(
    members: Members,
    wanted: Description,
    space: Space,
    resources: Resources,
    scratch: Location | None,
) -> tuple[str, CatalogTracer]:
    """A mock with its randoms: a survey's weights are recognised from the two together."""
    errors = []
    for name, own in members.items():
        try:
            return name, catalog_tracer(wanted.reading(**own), space, resources, scratch)
        except ConkerError as error:
            errors.append(error)
    raise errors[0]


def _rehearse(
    mock: CatalogTracer,
    kernels: KernelSet,
    resources: Resources,
    keep_cube: bool,
    out: RunDirectory,
) -> None:
    """Before earlier work is removed, one mock is painted on the side and planned."""
    side = out.scratch / "rehearsal.zarr"
    draft = read_tracer(mock, side, resources, powers=kernels.needs.powers)
    RunPlan.of([draft], kernels, resources, keep_cube=keep_cube).check_disk(out.location)
    draft.paint(resources)
    side.remove()


def _check_apart(members: Members, randoms: CatalogTracer) -> None:
    if both := sorted(set(_paths(members)) & set(randoms.paths)):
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
    resources = dataclasses.replace(bench.resources, workers=workers // abreast)
    bench = dataclasses.replace(bench, resources=resources)
    if bench.keep_cubes:
        bench.directory.path("cubes")  # noted now, as the manifest has one writer

    def attempt(name: str) -> dict[str, Any] | ConkerError:
        scratch, tracer = bench.directory.scratch / digest(name), None
        try:
            with watching(visible=False):
                wanted = bench.wanted.reading(**members[name])
                tracer = catalog_tracer(wanted, bench.space, resources, scratch)
                outcome: dict[str, Any] | ConkerError = bench.member(name, tracer, scratch)
        except ConkerError as error:
            outcome = ConkerError(str(error))  # without the frames, and the arrays that they hold
        if tracer and tracer.data and isinstance(members[name]["data"], str):
            tracer.data.release()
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


def _result(bench: Bench, records: Mapping[str, Any]) -> xr.Dataset:
    every = [record["attrs"] for record in records.values()]
    attrs = {k: v for k, v in every[0].items() if all(a.get(k) == v for a in every)}
    attrs = {k: v for k, v in attrs.items() if not k.startswith("data_") or k == "data_weight"}
    attrs["data_name"] = f"{len(records):,} mocks: {some(list(records), 2)}"
    _warn_of_members(records)
    coords = bench.kernels.shells.coords("radius", bench.space.cosmology.unit)
    s1 = shell_labels(xr.Dataset(coords=coords), "radius")
    outline = Outline(bench.request, s1, attrs)
    totals = (bench.ledger.recall(record["key"]) for record in records.values())
    riders = ("data_rows", "data_weight_sum", "randoms_name")
    columns = {n: ("mock", [a[n] for a in every]) for n in riders if n in every[0].keys() - attrs}
    result = stack(outline, list(records), totals).assign_coords(columns)
    note_grid_error(result, result.isel(mock=0).assign_attrs(every[0]))
    return result


def _warn_of_members(records: Mapping[str, Any]) -> None:
    """One warning for the suite, where a thousand mocks could each give their own."""
    if doubted := [name for name, record in records.items() if record["warnings"]]:
        warn(f"{some(doubted)}: {' '.join(records[doubted[0]]['warnings'])}")
    weights = {record["attrs"]["data_weight"]: name for name, record in records.items()}
    if len(weights) > 1:
        listed = "; ".join(f"{name} has {weight}" for weight, name in weights.items())
        warn(f"The mocks have different weights: {listed}. Choose one with --weight or --survey.")
