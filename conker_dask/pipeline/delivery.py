"""Leaving an answer in a run directory, without losing the one that was there."""

from __future__ import annotations

from typing import Any

import xarray as xr

from conker_dask.mapping.fields import read_samples
from conker_dask.outputs.result_files import write_result
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import regions_identity
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.settings_file import to_toml
from conker_dask.runtime.identity import Identity

REPORT = "report.html"
TRACERS = {"": "fields.zarr", "cross_": "cross.zarr"}


def publish(
    directory: RunDirectory, result: xr.Dataset, settings: Settings, cube: Identity
) -> None:
    """Deliver a run's result, with the settings that repeat it."""
    result.attrs["settings"] = to_toml(settings)
    question: dict[str, Any] = {name: result.attrs.get(name) for name in ("self_pairs", "los")}
    question["variables"] = {str(name): array.shape for name, array in result.items()}
    question |= {"cube": cube, "regions": regions_identity(settings.regions)}
    deliver(directory, result, question, no_report=settings.no_report, cosmology=settings.cosmology)


def deliver(
    directory: RunDirectory,
    result: xr.Dataset,
    question: Identity,
    *,
    no_report: bool,
    settings_file: str = "run.toml",
    cosmology: Any = None,
) -> None:
    """Write the settings that `result` records, if any, then the result and its report."""
    directory.ask(question)
    if "settings" in result.attrs:
        directory.path(settings_file).write(result.attrs["settings"].encode())
    write_result(directory.path, result)
    _write_report(directory, result, skip=no_report, cosmology=cosmology)


def _write_report(
    directory: RunDirectory, result: xr.Dataset, *, skip: bool, cosmology: Any
) -> None:
    """Write the page for `result`. To `skip` it is to remove an older one, which would mislead."""
    written = directory.written()
    if REPORT in written:
        directory.path(REPORT).remove()
    if skip:
        return
    from conker_dask.outputs.report.page import render

    samples = {
        prefix: read_samples(directory.location / store)
        for prefix, store in TRACERS.items()
        if store in written and (directory.location / store).exists()
    }
    page = render(result, directory.location.name, samples, cosmology)
    directory.path(REPORT).write(page.encode(errors="backslashreplace"))
