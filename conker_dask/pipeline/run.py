"""One run, from top to bottom: read, paint, convolve, sum, write."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.mapping.fields import Draft, Tracer, read_tracer
from conker_dask.mapping.tracers import open_tracers
from conker_dask.pipeline.delivery import publish
from conker_dask.pipeline.denominators import borrowed, lend
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import measure, with_quantiles
from conker_dask.pipeline.run_plan import RunPlan
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.stage_values import kernels_of, request_of, space_of, tracers_of
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.progress import watching
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import check_workers_see
from conker_dask.summation.doubts import finished
from conker_dask.summation.reduction import Reduction
from conker_dask.summation.statistics.interface import SIDES, Request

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
    with (
        recording_warnings(strict=settings.strict) as warnings,
        watching(visible=progress) as watch,
    ):
        stages = Stages.of(settings, out)
        if settings.dry_run:
            return stages.forecast()
        inputs = dict(zip(("", "cross"), (t.identity() for t in stages.tracers), strict=False))
        reads = [path for tracer in stages.tracers for path in tracer.paths]
        check_workers_see(reads)
        with RunDirectory.claim(
            out, inputs, overwrite=settings.overwrite, reads=reads, rehearse=stages.rehearse
        ) as directory:
            drafts = stages.read(stages.stores(directory))
            fields = stages.paint(drafts)
            convolution = Convolution(fields[0], fields[-1], stages.kernels)
            request, known = stages.request, borrowed(stages.tracers, convolution, stages.request)
            outline, totals = measure(
                directory,
                convolution,
                request,
                stages.resources,
                keep_cube=stages.keep_cube,
                sides=["numerator"] if known else SIDES,
            )
            totals |= known
            lend(directory, convolution, request, totals)
            result = finished(outline, totals).assign_attrs(attrs or {})
            result.attrs |= {"warnings": json.dumps(warnings), "seconds": json.dumps(watch.seconds)}
            if settings.out:
                publish(directory, result, settings, convolution.identity)
    if not settings.out:
        out.remove()
    return result


@dataclass(frozen=True)
class Stages:
    """What each stage is given. Making this opens the inputs, and checks all that it can."""

    tracers: Sequence[Tracer]
    kernels: KernelSet
    request: Request
    resources: Resources
    out: RunDirectory
    keep_cube: bool

    @classmethod
    def of(cls, settings: Settings, out: Location) -> Stages:
        resources, directory = (
            Resources.detect(settings.memory, settings.threads),
            RunDirectory(out),
        )
        scratch = None if settings.dry_run else directory.scratch
        tracers = open_tracers(tracers_of(settings), space_of(settings), resources, scratch)
        kernels = kernels_of(settings, tracers[0])
        keep_cube = bool(settings.out or settings.dry_run) and not settings.no_cube
        return cls(tracers, kernels, request_of(settings), resources, directory, keep_cube)

    def read(self, stores: Sequence[Location | None]) -> list[Draft]:
        """The last tracer gives the neighbours, whose powers may be needed."""
        powers = [1] * (len(self.tracers) - 1) + [self.kernels.needs.powers]
        return [
            read_tracer(tracer, store, self.resources, powers=most)
            for tracer, store, most in zip(self.tracers, stores, powers, strict=False)
        ]

    def plan(self, drafts: Sequence[Draft]) -> RunPlan:
        return RunPlan.of(
            drafts, self.kernels, self.resources, keep_cube=self.keep_cube, request=self.request
        )

    def paint(self, drafts: Sequence[Draft]) -> list[xr.Dataset]:
        plan = self.plan(drafts)
        if any(draft.blueprint for draft in drafts):
            plan.check_disk(self.out.location)
        return [draft.paint(self.resources) for draft in drafts]

    def forecast(self) -> xr.Dataset:
        """The dry run."""
        self.out.check_ours()
        drafts = self.read([None, None])
        plan = self.plan(drafts)
        try:
            plan.check_disk(self.out.location)
        except ConkerError as error:
            warn(str(error))
        assert drafts[0].blueprint
        return plan.dataset(self.resources).assign_attrs(drafts[0].blueprint.attrs)

    def rehearse(self, directory: RunDirectory) -> None:
        """Before earlier work is removed: paint on the side, and meet every refusal ahead."""
        fields = self.paint(self.read([directory.scratch / name for name in FIELD_STORES]))
        convolution = Convolution(fields[0], fields[-1], self.kernels)
        if self.request.split:
            side = directory.scratch / "density.zarr"
            convolution = with_quantiles(convolution, self.request, side, self.resources)
        cube = convolution.cube(make_plan(convolution.workload(), self.resources))
        Reduction.of(cube, self.request, self.resources).check_regions()

    def stores(self, directory: RunDirectory) -> list[Location]:
        """Where the fields belong. Those of a rehearsal move there."""
        stores = [directory.path(name) for name in FIELD_STORES[: len(self.tracers)]]
        for store in stores:
            if (rehearsed := directory.scratch / store.name).exists():
                rehearsed.move(store)
        return stores
