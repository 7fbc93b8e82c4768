"""Results on disk: netCDF for programs, and CSV for everything else."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from conker_dask.errors import ConkerError
from conker_dask.outputs.conventions import stated_columns
from conker_dask.runtime.identity import check_format
from conker_dask.runtime.location import Location, PathLike
from conker_dask.summation.labels import SHELL_COORDS, bin_labels, bin_values
from conker_dask.summation.statistics import estimates_in
from conker_dask.summation.statistics.interface import Quantity

RESULT = "result.nc"
COLUMNS = (
    "xi{}",
    "xi{}_error",
    "xi{}_mean",
    "xi{}_std",
    "numerator{}",
    "denominator{}",
    "exponent{}",
)


def write_result(place: Callable[[str], Location], result: xr.Dataset) -> None:
    """Write the tables and then, last and atomically, the result itself, each at its `place`."""
    for name, quantity in estimates_in(result).items():
        place(f"{name}.csv").write(table(result, quantity).encode())
    place(RESULT).write(to_netcdf(result))


def to_netcdf(dataset: xr.Dataset) -> bytes:
    """Like `dataset.to_netcdf()`, which imports all of `distributed` just to choose a lock."""
    buffer = io.BytesIO()
    with xr.backends.H5NetCDFStore.open(buffer, mode="w", lock=False) as store:
        dataset.dump_to_store(store)
    return buffer.getvalue()


def table(result: xr.Dataset, quantity: Quantity) -> str:
    """One row per unique radius combination, and per multipole."""
    shells, columns = result.sizes["s1"], bin_labels(quantity, result["s1"].values)
    if quantity.radii == 1:
        rows = quantity.measured.sum()
        columns |= {name: np.tile(result[name], rows) for name in SHELL_COORDS if name in result}
    for name in (pattern.format(quantity.suffix) for pattern in COLUMNS):
        if name in result and "mock" not in result[name].dims:
            columns[name] = bin_values(result[name], quantity, shells)
    return to_csv(columns, result)


def to_csv(columns: Mapping[str, ArrayLike], result: xr.Dataset) -> str:
    """A table of `columns`, followed by those that state the unit and cosmology of `result`."""
    stated = stated_columns(result)
    style = ",".join(["%.12g"] * len(columns) + [f"{value:.12g}" for value in stated.values()])
    rows = np.column_stack(list(columns.values())).tolist()
    return "\n".join([",".join([*columns, *stated]), *(style % tuple(row) for row in rows), ""])


def open_result(path: PathLike) -> xr.Dataset:
    """Load a result, from its run directory or its `result.nc`, and check its format version."""
    return load(result_file(path), "result")


def result_file(path: PathLike) -> Location:
    place = Location.of(path)
    if not place.exists():
        raise ConkerError(f"{place} does not exist. Give the --out of a finished command.")
    file = place if place.is_file() else place / RESULT
    if not file.is_file():
        raise ConkerError(
            f"{place} holds no {RESULT}. If a run there was interrupted, repeat its command."
        )
    return file


def load(file: Location, content: str) -> xr.Dataset:
    """One of our netCDF files, which must hold `content` in a format that this version reads."""
    with _opened(io.BytesIO(file.read()), file, content) as result, _readable(file):
        return result.load()


@contextmanager
def lazily(file: Location, content: str) -> Iterator[xr.Dataset]:
    """The same, with its variables left on disk until they are used."""
    with file.open() as stream, _opened(stream, file, content) as result:
        yield result


def _opened(stream: Any, file: Location, content: str) -> xr.Dataset:
    with _readable(file):
        result = xr.open_dataset(stream, engine="h5netcdf")
    if result.attrs.get("content") != content:
        raise ConkerError(f"{file} is not a {content} of conker-dask.")
    check_format(result.attrs, file)
    return result


@contextmanager
def _readable(file: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        way_out = "Repeat the run" if file.name.endswith(".nc") else "Give a run directory"
        raise ConkerError(f"{file} cannot be read as netCDF. {way_out}.") from error


def warnings_of(result: xr.Dataset) -> list[str]:
    return json.loads(result.attrs.get("warnings", "[]"))
