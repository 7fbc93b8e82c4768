"""Directories given to `conker plot`: what each one holds."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from conker_dask.mapping.fields import open_fields
from conker_dask.outputs.report import quantities
from conker_dask.outputs.result_files import RESULT, load, open_result
from conker_dask.pipeline.convolve import convolve, open_cube
from conker_dask.plot.choosing import index_at
from conker_dask.runtime.location import Location, PathLike

OTHERS = {"calibration.nc": "calibration", "significance.nc": "significance"}
"""The files that hold no correlation functions, and their roles."""
Role = Literal["data", "mocks", "randoms", "calibration", "significance"]


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    role: Role
    folder: Location
    result: xr.Dataset

    def fields(self, name: str = "fields.zarr") -> xr.Dataset | None:
        """Those of a single run; an ensemble's would be of its randoms alone."""
        there = "mock" not in self.result.dims and (self.folder / name).exists()
        return open_fields(self.folder / name) if there else None

    def shell(self, radius: float | None) -> xr.Dataset | None:
        """The cube at one radius: stored, the first mock's, or lazy from the fields."""
        centres = self.result["s1"].values
        if radius is None:  # the middle of the shells that hold pairs
            held = centres[np.isfinite(quantities.diagonal(self.result, 2).value)]
            radius = held[len(held) // 2] if len(held) else centres[0]
        index = index_at(self.result, "s1", radius)
        mocks = list(self.result["mock"].values[:1]) if "mock" in self.result.dims else []
        for folder in (self.folder, *(self.folder / "cubes" / str(name) for name in mocks)):
            if (folder / "cube.zarr").exists():
                return open_cube(str(folder / "cube.zarr")).isel(radius=[index])
        if (fields := self.fields()) is None:
            return None
        attrs = self.result.attrs
        edges = [float(self.result[name][index]) for name in ("s_low", "s_high")]
        how = {"kernel": attrs["kernel"], "smooth": attrs.get("smooth")}
        return convolve(fields, edges=edges, cross=self.fields("cross.zarr"), **how)


def open_sources(paths: Sequence[PathLike]) -> list[Source]:
    """Each directory once, named by the shortest path that tells it from the others."""
    places = list(dict.fromkeys(map(Location.of, paths)))
    files = {place: place.name.endswith(".nc") and place.is_file() for place in places}
    folders = [Location(p.url.rpartition("/")[0]) if files[p] else p for p in places]
    names = [
        p.name if files[p] and p.name not in (RESULT, *OTHERS) else f.name
        for p, f in zip(places, folders, strict=True)
    ]
    if len(set(names)) < len(names):
        shared = os.path.commonpath([place.url for place in places])
        names = [os.path.relpath(place.url, shared) for place in places]
    opened = map(_open, places)
    return [Source(n, _role(r), f, r) for n, f, r in zip(names, folders, opened, strict=True)]


def _open(place: Location) -> xr.Dataset:
    for name, content in OTHERS.items():
        if (file := place if place.name == name else place / name).is_file():
            return load(file, content)
    return open_result(place.url)


def _role(result: xr.Dataset) -> Role:
    if result.attrs["content"] != "result":
        return result.attrs["content"]
    if "null_test" in result.attrs:
        return "randoms"
    return "mocks" if "mock" in result.dims else "data"
