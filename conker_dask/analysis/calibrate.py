"""Calibration by brute force: how far apart the pairs in each shell really are."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from conker_dask.analysis.separations import true_separations
from conker_dask.analysis.subsample import Draw, Subsample, count_rows, whole_number
from conker_dask.digests import digest
from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.coordinates import cartesian
from conker_dask.geometry.cosmology import Distances
from conker_dask.geometry.grid import CUBIC, Grid
from conker_dask.geometry.shells import Shells
from conker_dask.inputs.catalogs import open_catalog
from conker_dask.mapping.description import Description
from conker_dask.mapping.spacing import Lattice
from conker_dask.mapping.spill import Partition, map_partitions
from conker_dask.outputs.result_files import to_csv, to_netcdf
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.settings import Settings, check_names, flag
from conker_dask.pipeline.stage_values import catalog_of, space_of
from conker_dask.runtime.identity import stamp
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import partition_rows
from conker_dask.runtime.progress import stage, watching
from conker_dask.runtime.resources import Resources

OF_A_CATALOG = ("where", "columns", "angle_unit", "length_unit", "drop_invalid")
OPTIONS = (
    *(*OF_A_CATALOG, "edges", "kernel", "cell_size"),
    *("omega_m", "omega_k", "h0", "cosmology", "box_size", "out", "overwrite", "memory", "threads"),
)
COLUMNS = ("s1", "s_low", "s_high", "s_mean", "s_rms", "measured_mean", "measured_rms")
FEW_PAIRS = 100
BYTES_PER_POINT = 200


def calibrate(
    catalog: Any = None,
    *,
    size: int = 20_000,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Measure the true separations of the pairs in each shell, on a random subsample.

    Args:
        catalog: Anything that `read_catalog` takes; usually the randoms. Its weights are not
            used. By default, uniform points in a periodic box.
        size: About how many of its rows are drawn. The time goes as the square of this.
        seed: The same seed draws the same rows.
        progress: Show a progress bar per stage.
        **options: `edges`, `kernel`, `cell_size`, `box_size`, the cosmology, `where`, `columns`
            and the like, as for `run`. With `out`, calibration.nc and .csv are written there.

    Returns:
        `measured_mean` and `measured_rms` beside the kernel's own `s_mean` and `s_rms`, and
        the distribution `pairs` on (s1, separation).
    """
    check_names(options, OPTIONS)
    settings = Settings.of(data=catalog, **options)
    if catalog is None and (unused := list(filter(settings.given, OF_A_CATALOG))):
        raise ConkerError(f"{flag(unused[0])} has no use without a catalog. Leave it out.")
    size, seed = whole_number("size", size, 2), whole_number("seed", seed, 0)
    resources = Resources.detect(settings.memory, settings.threads)
    resources.slots(BYTES_PER_POINT * size, f"for a --size of {size:,}")
    if settings.out:
        RunDirectory(Location.of(settings.out)).check_ours()
    with watching(visible=progress):
        lattice = Lattice.of(space_of(settings))
        if lattice.aspect != CUBIC:
            raise ConkerError(
                "Calibration needs cubic cells. Give a --cell-size that divides the box."
            )
        shells = Shells.of(settings.edges, lattice.cell_size, settings.kernel)
        period = lattice.period
        if period:
            shells.check_fit(Grid((0, 0, 0), period, lattice.cell_size, periodic=True))
        if settings.data is None:
            name, period = "uniform points", period or (8 * (shells.halo + 1),) * 3
            points = np.random.default_rng(seed).random((size, 3)) * period
        else:
            name, points = _draw(catalog_of(settings), lattice, size, seed, resources)
        with stage("counting pairs", 1) as advance:
            result = _measure(points, shells, period, lattice.cosmology.unit)
            advance(1)
    result.attrs |= {"data_name": name, "points": len(points), "seed": seed}
    result.attrs |= {"cosmology": lattice.cosmology.describe(), **stamp("calibration")}
    if settings.out:
        _write(result, settings)
    return result


def _draw(
    wanted: Description, lattice: Lattice, size: int, seed: int, resources: Resources
) -> tuple[str, np.ndarray]:
    """The catalog's name, and the positions of a subsample, in cells."""
    catalog = open_catalog(
        wanted.data.source,
        weight="1",
        drop_invalid=wanted.drop_invalid,
        h=lattice.cosmology.h,
        periodic=bool(lattice.period),
        partition_rows=partition_rows(resources),
        **wanted.data.options(),
    )
    if lattice.period and catalog.kind != "cartesian":
        raise ConkerError(f"{catalog.label} holds sky positions. Leave out --box-size.")
    if (rows := count_rows(catalog, resources)) < 2:
        raise ConkerError(f"{catalog.label} has {rows} usable rows, so no pair. Check --where.")
    subsample = Subsample.of(catalog, Draw(seed, 0, size / rows), catalog.label)
    distances = lattice.cosmology.distances() if catalog.kind == "redshift" else None
    parts = map_partitions(subsample, _positions, distances, name="drawing", resources=resources)
    return catalog.label, np.vstack(parts) / lattice.cell_size


def _positions(partition: Partition, number: int, distances: Distances | None) -> np.ndarray:
    return np.column_stack(cartesian(partition[0], distances))


def _measure(points: np.ndarray, shells: Shells, period: Any, unit: str) -> xr.Dataset:
    if period is not None:
        period = np.array(period, float)
        points = points % period % period  # once is not enough for a point just below zero
    found, cell = true_separations(points, shells, period), shells.cell_size
    centres = (found.edges[:-1] + found.edges[1:]) / 2 * cell
    coords = shells.coords("s1", unit)
    coords["separation"] = ("separation", centres, {"units": unit, "long_name": "true separation"})
    variables = {
        "measured_mean": ("s1", found.mean * cell, {"units": unit}),
        "measured_rms": ("s1", found.rms * cell, {"units": unit}),
        "pairs": (("s1", "separation"), found.pairs),
    }
    result = xr.Dataset(variables, coords, {"cell_size": cell, "kernel": shells.kernel})
    if len(poor := result["s1"].values[found.pairs.sum(axis=1) < FEW_PAIRS]):
        warn(
            f"Fewer than {FEW_PAIRS} pairs fall in the shells at s = "
            f"{', '.join(f'{s:g}' for s in poor)}. Raise --size."
        )
    return result


def _write(result: xr.Dataset, settings: Settings) -> None:
    columns = {name: result[name] for name in COLUMNS}
    table = to_csv(columns | {"pairs": result["pairs"].sum("separation")}, result)
    inputs = {"calibration of": result.attrs["data_name"]}
    with RunDirectory.claim(settings.out, inputs, overwrite=settings.overwrite) as directory:
        directory.ask({"table": digest(table)})
        directory.path("calibration.csv").write(table.encode())
        directory.path("calibration.nc").write(to_netcdf(result))
