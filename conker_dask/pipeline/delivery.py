"""Leaving an answer in a run directory, without losing the one that was there."""

from __future__ import annotations

from typing import Any

import xarray as xr

from conker_dask.mapping.fields import read_samples
from conker_dask.outputs.result_files import write_result
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime.identity import Identity

REPORT = "report.html"
TRACERS = {"": "fields.zarr", "cross_": "cross.zarr"}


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
