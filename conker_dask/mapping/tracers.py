"""From settings to tracers: which files are read, and with which options."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Grid
from conker_dask.inputs.catalogs import Catalog, open_catalog
from conker_dask.inputs.catalogs.expressions import MissingColumn
from conker_dask.mapping.catalog_tracer import CatalogTracer, Lattice, RedshiftSpace
from conker_dask.mapping.fields import Tracer
from conker_dask.mapping.randoms import Painted
from conker_dask.mapping.spill import partition_rows
from conker_dask.pipeline.settings import CATALOGS, FIELDS, SMOOTH, Settings, flag, in_groups
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import Resources

if TYPE_CHECKING:
    from conker_dask.mapping.factorized import Factorization
    from conker_dask.mapping.map_tracer import MapTracer

DEFAULT_CELL_SIZE = 5.0
CATALOG_OPTIONS = ("weight", "where", "columns", "angle_unit")
OF_THE_RANDOMS = [f"randoms_{name}" for name in CATALOG_OPTIONS]
OF_A_MAP = ("mask", "expected")
OF_A_CATALOG = [
    *(name for name in in_groups(CATALOGS, SMOOTH) if name not in ("data", "drop_invalid")),
    "velocity",
]


def tracers_of(settings: Settings, resources: Resources, scratch: Location | None) -> list[Tracer]:
    """The first tracer and, for a cross-correlation, the second. Only headers are read."""
    if settings.data is None and settings.map is None:
        hint = "\nName the catalog first: --randoms takes every file that follows it."
        hint *= isinstance(settings.randoms, list)
        raise ConkerError(f"There is nothing to correlate. Give a catalog, or a --map.{hint}")
    each = [settings] if settings.cross is None else [settings, _second(settings)]
    maps = {n: _map_tracer(one, cross=n > 0) for n, one in enumerate(each) if one.map is not None}
    grids = [tracer.grid for tracer in maps.values()]
    tracers: list[Tracer] = []
    for number, one in enumerate(each):
        if number in maps:
            tracers.append(maps[number])
            continue
        one = one.but(cell_size=grids[0].cell_size) if grids else one
        tracer = catalog_tracer(one, resources, scratch, cross=number > 0)
        tracers.append(tracer)
        if grids:
            _check_on_lattice(grids[0], tracer.lattice)
    if len(grids) == 2:
        grids[0].offset_in(grids[1])
    return tracers


def _second(settings: Settings) -> Settings:
    """The settings of the second tracer. It inherits none that describes the first."""
    from conker_dask.inputs.maps.images import is_map

    own: dict[str, Any] = dict.fromkeys([*OF_A_CATALOG, *OF_A_MAP, "data", "map", "cross"])
    for name in FIELDS:
        if name.startswith("cross_"):
            own |= {name: None, name.removeprefix("cross_"): getattr(settings, name)}
    kind = "map" if is_map(settings.cross) else "data"
    if kind == "data":
        _refuse_unused(settings, OF_A_MAP, "cross_", "--cross is a catalog")
        if settings.where and not settings.cross_where:
            warn(
                "--where cuts the first tracer only. Give --cross-where to cut the second, "
                "or --cross-where true to keep all of it."
            )
    else:
        _refuse_unused(settings, OF_A_CATALOG, "cross_", "--cross is a map")
    if not own["velocity"]:
        own["box_redshift"] = None
        if settings.velocity and kind == "data":
            warn(
                "--velocity moves the first tracer only. Give --cross-velocity to move the second."
            )
    return settings.but(**own | {kind: settings.cross})


def _refuse_unused(settings: Settings, names: Sequence[str], prefix: str, reason: str) -> None:
    for name in (prefix + name for name in names):
        if settings.given(name):
            raise ConkerError(f"{flag(name)} has no use here, as {reason}. Leave it out.")


def _map_tracer(settings: Settings, *, cross: bool) -> MapTracer:
    from conker_dask.mapping.map_tracer import MapTracer

    if not cross:
        _refuse_unused(settings, OF_A_CATALOG, "", "--map takes the place of a catalog")
    sources = {"data": settings.map, "mask": settings.mask, "expected": settings.expected}
    sizes: dict[str, Any] = {"cell_size": settings.cell_size, "box_size": settings.box_size}
    return MapTracer.of(sources, cosmology=cosmology_of(settings), **sizes)


def _check_on_lattice(grid: Grid, lattice: Lattice) -> None:
    """Refuse a map whose cells are not those in which a catalog's objects will fall."""
    if grid.unit != lattice.cosmology.unit:
        raise ConkerError(
            f"The two grids cannot be aligned: the map is in {grid.unit} and the catalog in "
            f"{lattice.cosmology.unit}.\nGive the --h0 with which the map was made."
        )
    cells = np.divide(grid.origin, grid.cell_size)
    if np.abs(cells - cells.round()).max() > 1e-3:
        raise ConkerError(
            f"The two grids cannot be aligned: the map's corner is at {grid.origin}, and a "
            f"catalog's cells start at multiples of the cell size, {grid.cell_size:g}.\n"
            "Resample the map, or shift its coordinates and the catalog's alike."
        )


def cosmology_of(settings: Settings) -> Cosmology:
    return Cosmology(settings.omega_m, settings.omega_k, settings.h0, settings.cosmology)


def catalog_tracer(
    settings: Settings, resources: Resources, scratch: Location | None, *, cross: bool = False
) -> CatalogTracer:
    """With no data in the settings, the tracer paints the randoms alone."""
    cell_size = settings.cell_size or DEFAULT_CELL_SIZE
    lattice = Lattice.of(cell_size, cosmology_of(settings), settings.box_size)
    common: dict[str, Any] = {
        "survey": settings.survey,
        "drop_invalid": settings.drop_invalid,
        "h": lattice.cosmology.h,
        "partition_rows": partition_rows(resources),
        "scratch": scratch and scratch.url,
    }
    own = {name: getattr(settings, name) for name in CATALOG_OPTIONS}
    randoms: Catalog | Painted | None = Painted.find(settings.randoms)
    data = None
    if settings.data is not None:
        data = open_catalog(
            settings.data,
            role="cross" if cross else "data",
            companion=randoms.companion() if isinstance(randoms, Painted) else settings.randoms,
            extra={"velocity": settings.velocity} if settings.velocity else None,
            **common,
            **own,
        )
    if randoms is None and settings.randoms is not None:
        common |= {"role": "cross-randoms" if cross else "randoms", "companion": settings.data}
        randoms = _open_randoms(settings, own, common)
        if data:
            _check_pair(data, randoms, settings)
    elif unused := list(filter(settings.given, OF_THE_RANDOMS)):
        name = flag("cross_" * cross + unused[0])
        raise ConkerError(f"{name} has no use here, as no random catalog is read. Leave it out.")
    return CatalogTracer(
        data, randoms, lattice, _redshift_space(settings), _factors(settings, randoms)
    )


def _check_pair(data: Catalog, randoms: Catalog, settings: Settings) -> None:
    """The slips that give a plausible but wrong answer."""
    by_path = isinstance(settings.randoms, str | list)
    if by_path and not any(map(settings.given, OF_THE_RANDOMS)):
        theirs = {(file.path, file.selector) for file in randoms.files}
        if both := [file.path for file in data.files if (file.path, file.selector) in theirs]:
            raise ConkerError(
                f"{both[0]} is among both the data and the randoms. Narrow the pattern.\nIf the "
                f"file holds both, choose the randoms' rows with {randoms.options.flag('where')}."
            )
    if by_path and data.rows > 3 * randoms.rows and not any(map(settings.given, in_groups(SMOOTH))):
        warn(
            f"The data ({data.label}) have about {data.rows:,} rows, and the randoms "
            f"({randoms.label}) only {randoms.rows:,}. Are the two swapped?"
        )
    if settings.survey and settings.weight is not None and settings.randoms_weight is None:
        warn(
            f"The data are weighted by {settings.weight}, but the randoms by "
            f"{randoms.describe()['weight']}, as the survey's are. If that is not what you mean, "
            f"give {randoms.options.flag('weight')}."
        )


def _factors(settings: Settings, randoms: Catalog | Painted | None) -> Factorization | None:
    """Any setting of factorised randoms asks for them."""
    if not any(map(settings.given, in_groups(SMOOTH))):
        return None
    if isinstance(randoms, Painted):
        asked = list(filter(settings.given, in_groups(SMOOTH)))
        if asked == ["factorize"] and "randoms_factorized" in randoms.store.attrs:
            return None
        raise ConkerError(
            f"The randoms in {randoms.store.location} are painted already, so {flag(asked[-1])} "
            "cannot change them.\nLeave it out, or give the random catalog itself."
        )
    from conker_dask.mapping.factorized import Factorization

    return Factorization.of(settings)


def _open_randoms(settings: Settings, inherited: dict[str, Any], common: dict[str, Any]) -> Catalog:
    """The data's options hold for the randoms too, but its weight only if they have its columns."""
    if settings.survey:
        inherited = inherited | {"weight": None}
    own = {name: getattr(settings, f"randoms_{name}") for name in CATALOG_OPTIONS}
    options: dict[str, Any] = inherited | {
        name: value for name, value in own.items() if value is not None
    }
    try:
        return open_catalog(settings.randoms, **common, **options)
    except MissingColumn:
        if own["weight"] is not None or options["weight"] is None or settings.data is None:
            raise
    unweighted: dict[str, Any] = options | {"weight": None}
    catalog = open_catalog(settings.randoms, **common, **unweighted)
    chosen = catalog.describe()["weight"]
    if chosen != "1" and chosen.lower() not in str(settings.weight).lower():
        warn(
            f"{catalog.label} lacks the columns of the data's weight ({settings.weight}), and is "
            f"weighted by {chosen}. If that is not what you mean, give "
            f"{catalog.options.flag('weight')}."
        )
    return catalog


def _redshift_space(settings: Settings) -> RedshiftSpace | None:
    if not settings.velocity or settings.box_redshift is None:
        return None
    if settings.los == "local":
        raise ConkerError("--velocity shifts a box along an axis: give --los x, y or z.")
    return RedshiftSpace(settings.los or "z", settings.box_redshift)


def powers_of(settings: Settings) -> int:
    """The highest power of the weights that the statistics need."""
    highest = max(settings.order, settings.diagonal or 0)
    return highest - 1 if settings.self_pairs == "remove" else 1
