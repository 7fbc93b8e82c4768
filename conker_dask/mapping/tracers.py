"""From descriptions to tracers: the files are opened, and their headers read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.grid import Grid
from conker_dask.inputs.catalogs import Catalog, open_catalog
from conker_dask.inputs.catalogs.expressions import MissingColumn
from conker_dask.mapping.catalog_tracer import CatalogTracer, RedshiftSpace
from conker_dask.mapping.description import Description, Space
from conker_dask.mapping.fields import Tracer
from conker_dask.mapping.randoms import Painted
from conker_dask.mapping.spacing import Lattice
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import partition_rows
from conker_dask.runtime.resources import Resources

if TYPE_CHECKING:
    from conker_dask.mapping.factorized import Factorization
    from conker_dask.mapping.map_tracer import MapTracer


def open_tracers(
    wanted: Sequence[Description], space: Space, resources: Resources, scratch: Location | None
) -> list[Tracer]:
    """One tracer, or the two of a cross-correlation. A map's cells decide a catalog's."""
    maps = {one: _map_tracer(one, space) for one in wanted if one.maps}
    grids = [tracer.grid for tracer in maps.values()]
    if len(grids) == 2:
        grids[0].offset_in(grids[1])
    elif grids:
        space = replace(space, cell_size=grids[0].cell_size)
    tracers = [maps.get(one) or catalog_tracer(one, space, resources, scratch) for one in wanted]
    for tracer in tracers:
        if grids and isinstance(tracer, CatalogTracer):
            _check_on_lattice(grids[0], tracer.lattice)
    return list(tracers)


def _map_tracer(wanted: Description, space: Space) -> MapTracer:
    from conker_dask.mapping.map_tracer import MapTracer

    sizes: dict[str, Any] = {"cell_size": space.cell_size, "box_size": space.box_size}
    return MapTracer.of(wanted.maps, cosmology=space.cosmology, cross=wanted.cross, **sizes)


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


def catalog_tracer(
    wanted: Description, space: Space, resources: Resources, scratch: Location | None
) -> CatalogTracer:
    """With no data in the description, the tracer paints the randoms alone."""
    lattice = Lattice.of(space)
    common: dict[str, Any] = {
        "survey": wanted.survey,
        "drop_invalid": wanted.drop_invalid,
        "h": space.cosmology.h,
        "periodic": space.box_size is not None,
        "partition_rows": partition_rows(resources),
        "scratch": scratch and scratch.url,
    }
    randoms: Catalog | Painted | None = Painted.find(wanted.randoms.source)
    data = shifted = None
    if wanted.data.source is not None:
        data = open_catalog(
            wanted.data.source,
            role="cross" if wanted.cross else "data",
            companion=randoms.companion() if isinstance(randoms, Painted) else _companion(wanted),
            extra={"velocity": wanted.velocity} if wanted.velocity else None,
            **common,
            **wanted.data.options(),
        )
    if wanted.shifted.source is not None:
        shifted = _open_randoms(wanted, "shifted", data, common)
    if randoms is None and wanted.randoms.source is not None:
        randoms = _open_randoms(wanted, "randoms", data, common)
    elif not shifted and (unused := list(wanted.randoms.options())):
        name = wanted.flag(f"randoms_{unused[0]}")
        raise ConkerError(f"{name} has no use here, as no random catalog is read. Leave it out.")
    return CatalogTracer(
        data,
        randoms,
        lattice,
        _redshift_space(wanted, space),
        _factors(wanted, data, randoms),
        wanted.cross,
        shifted,
    )


def _companion(wanted: Description) -> Any:
    """The randoms by which the data's survey is recognised."""
    return wanted.shifted.source if wanted.randoms.source is None else wanted.randoms.source


def _check_apart(data: Catalog, randoms: Catalog, wanted: Description, role: str) -> None:
    """Refuse at once a file that is named twice. Its content would tell only after reading."""
    rows = getattr(wanted, role)
    if isinstance(rows.source, str | list) and not (rows.options() or wanted.randoms.options()):
        theirs = {(file.path, file.selector) for file in randoms.files}
        if both := [file.path for file in data.files if (file.path, file.selector) in theirs]:
            raise ConkerError(
                f"{both[0]} is among both the data and the randoms. Narrow the pattern.\nIf the "
                f"file holds both, choose the randoms' rows with {wanted.flag(f'{role}_where')}."
            )


def _factors(
    wanted: Description, data: Catalog | None, randoms: Catalog | Painted | None
) -> Factorization | None:
    if not (asked := wanted.factors.given()):
        return None
    if isinstance(randoms, Painted):
        if asked == ["factorize"] and "randoms_factorized" in randoms.store.attrs:
            return None
        raise ConkerError(
            f"The randoms in {randoms.store.location} are painted already, so "
            f"{wanted.flag(asked[-1])} cannot change them.\n"
            "Leave it out, or give the random catalog itself."
        )
    from conker_dask.mapping.factorized import Factorization

    return Factorization.of(wanted, data or randoms)


def _open_randoms(
    wanted: Description, role: str, data: Catalog | None, common: dict[str, Any]
) -> Catalog:
    """The data's options hold for the randoms too, but its weight only if they have its columns.

    Shifted randoms are read as the randoms are, unless they have options of their own.
    """
    rows = getattr(wanted, role)
    own = wanted.randoms.options() | rows.options()
    lent = [f"randoms_{name}" for name in own.keys() - rows.options()]
    inherited = {name: value for name, value in wanted.data.options().items() if name not in own}
    if wanted.survey:
        inherited.pop("weight", None)

    def opened() -> Catalog:
        choices: dict[str, Any] = {"role": "cross-" * wanted.cross + role, **common}
        return open_catalog(
            rows.source,
            companion=wanted.data.source,
            inherited=(*inherited, *lent),
            **choices | inherited | own,
        )

    try:
        catalog, why = opened(), "as the survey's are"
    except MissingColumn:
        if inherited.pop("weight", None) is None or wanted.data.source is None:
            raise
        catalog, why = opened(), "as the file lacks the columns of the data's weight"
    given, chosen = wanted.data.weight, catalog.describe()["weight"]
    by_default = given is not None and "weight" not in own | inherited
    if by_default and chosen != "1" and chosen.lower() not in str(given).lower():
        warn(
            f"The data are weighted by {given}, but the randoms by {chosen}, {why}. If that is "
            f"not what you mean, give {wanted.flag(f'{role}_weight')}."
        )
    if data:
        _check_apart(data, catalog, wanted, role)
    return catalog


def _redshift_space(wanted: Description, space: Space) -> RedshiftSpace | None:
    if not wanted.velocity or space.box_redshift is None:
        return None
    if space.los == "local":
        raise ConkerError("--velocity shifts a box along an axis: give --los x, y or z.")
    return RedshiftSpace(space.los or "z", space.box_redshift)
