"""Writing figures, without replacing anything that is not ours."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import get_args

import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.plot.directories import Role, Source
from conker_dask.plot.gallery import figures
from conker_dask.runtime.lease import leased
from conker_dask.runtime.location import Location

DOTS_PER_INCH = 150


def save_figures(
    sources: Sequence[Source],
    *,
    out: Location | None = None,
    reference: xr.Dataset | None = None,
    radius: float | None = None,
    format: str = "png",
    overwrite: bool = False,
) -> list[Location]:
    """Draw all that `sources` allow, by default into the directory of the first data."""
    out = out or min(sources, key=lambda source: get_args(Role).index(source.role)).folder
    if out.is_file():
        raise ConkerError(f"--out {out} is a file. Give a directory for the figures.")
    files = {}
    for name, figure in figures(sources, reference=reference, radius=radius):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=format, dpi=DOTS_PER_INCH, bbox_inches="tight")
        files[f"{name}.{format}"] = buffer.getvalue()
    directory = RunDirectory(out)
    if directory.written():
        with leased(directory.private / "leases", out):
            places = [directory.path(name) for name in files]
            return _write(places, files)
    places = [out / name for name in files]
    if not overwrite and (taken := [place for place in places if place.exists()]):
        raise ConkerError(f"{taken[0]} exists already. Add --overwrite, or choose another --out.")
    return _write(places, files)


def _write(places: list[Location], files: dict[str, bytes]) -> list[Location]:
    for place in places:
        place.write(files[place.name])
    return places
