"""From the flat table of settings to the small value that each stage takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Grid
from conker_dask.geometry.shells import Shells
from conker_dask.mapping.description import Description, Factors, Rows, Space
from conker_dask.mapping.fields import Tracer
from conker_dask.pipeline.settings import CATALOGS, SMOOTH, Settings, flag, in_groups
from conker_dask.summation.cube_checks import check_disjoint
from conker_dask.summation.jackknife import Regions
from conker_dask.summation.statistics import needs_of
from conker_dask.summation.statistics.interface import Request

DEFAULT_SPLIT_RADIUS = 10.0
WITH_SIGHT = ("ells", "wedges", "velocity", "cross_velocity", "ap")
OF_A_MAP = ("mask", "expected")
OF_A_CATALOG = [
    *(name for name in in_groups(CATALOGS, SMOOTH) if name not in ("data", "drop_invalid")),
    "velocity",
]


def request_of(settings: Settings) -> Request:
    return _gathered(
        Request,
        settings,
        gaps=0,
        diagonal=settings.diagonal or 0,
        distinct=settings.self_pairs == "remove",
        split_radius=settings.split and (settings.split_radius or DEFAULT_SPLIT_RADIUS),
        largest_ell=max(settings.ells) if settings.ells else None,
    )


def kernels_of(settings: Settings, cells: Tracer | Grid) -> KernelSet:
    """It refuses at once the settings that cannot work on any grid of such cells."""
    if settings.los and not any(map(settings.given, WITH_SIGHT)):
        raise ConkerError(
            "--los has no use without --ells, --wedges, --velocity or --ap. "
            "Give one, or leave it out."
        )
    regions, cell_size, clouds = None, cells.cell_size, settings.assignment == "cic"
    if isinstance(settings.regions, str):  # on the sky, so any grid will do
        regions = len(Regions.of(settings.regions, Grid((0, 0, 0), (1, 1, 1), cell_size)).labels)
    shells = Shells.of(settings.edges, cell_size, settings.kernel, clouds, cells.aspect)
    los = settings.los or ("z" if settings.box_size or settings.map is not None else "local")
    request, edges = dataclasses.replace(request_of(settings), los=los), shells.edges
    if clouds:
        request = request.on(edges[:-1], edges[1:], cell_size)
    needs = needs_of(request, len(shells), regions)
    if needs.powers > 1:
        check_disjoint(shells.kernel)
    return KernelSet(shells, settings.smooth, needs)


def space_of(settings: Settings) -> Space:
    cosmology = Cosmology(settings.omega_m, settings.omega_k, settings.h0, settings.cosmology)
    return _gathered(Space, settings, cosmology=cosmology)


def tracers_of(settings: Settings) -> list[Description]:
    """The first tracer and, for a cross-correlation, the second."""
    if settings.data is None and settings.map is None:
        hint = "\nName the catalog first: --randoms takes every file that follows it."
        hint *= isinstance(settings.randoms, list)
        raise ConkerError(f"There is nothing to correlate. Give a catalog, or a --map.{hint}")
    if settings.map is None:
        first = catalog_of(settings)
    else:
        first = _map_of(settings, settings.map, "", "--map takes the place of a catalog")
    return [first] if settings.cross is None else [first, _second(settings)]


def catalog_of(settings: Settings, prefix: str = "") -> Description:
    """The second tracer's settings are the first's with a prefix, and it inherits none of those."""
    source = settings.cross if prefix else settings.data
    others = {
        role: _gathered(Rows, settings, f"{prefix}{role}_", source=getattr(settings, prefix + role))
        for role in ("randoms", "shifted")
    }
    return _gathered(
        Description,
        settings,
        prefix,
        data=_gathered(Rows, settings, prefix, source=source),
        **others,
        factors=_gathered(Factors, settings, prefix),
        drop_invalid=settings.drop_invalid,
        maps={},
        cross=bool(prefix),
    )


def _map_of(settings: Settings, source: Any, prefix: str, reason: str) -> Description:
    _refuse_unused(settings, OF_A_CATALOG, prefix, reason)
    if name := "--assignment" if settings.assignment != "ngp" else settings.ap and "--ap":
        raise ConkerError(f"{name} is for objects, and {reason}. Leave it out.")
    maps = {"data": source} | {name: getattr(settings, prefix + name) for name in OF_A_MAP}
    return Description(maps=maps, cross=bool(prefix))


def _second(settings: Settings) -> Description:
    from conker_dask.inputs.maps.images import is_map

    if is_map(settings.cross):
        return _map_of(settings, settings.cross, "cross_", "--cross is a map")
    _refuse_unused(settings, OF_A_MAP, "cross_", "--cross is a catalog")
    second = catalog_of(settings, "cross_")
    if settings.where and not second.data.where:
        warn(
            "--where cuts the first tracer only. Give --cross-where to cut the second, "
            "or --cross-where true to keep all of it."
        )
    if settings.velocity and not second.velocity:
        warn("--velocity moves the first tracer only. Give --cross-velocity to move the second.")
    return second


def _gathered(kind: Any, settings: Settings, prefix: str = "", **known: Any) -> Any:
    """A `kind`, whose fields are `known` or else the settings of the same names."""
    names = (field.name for field in dataclasses.fields(kind) if field.name not in known)
    return kind(**{name: getattr(settings, prefix + name) for name in names}, **known)


def _refuse_unused(settings: Settings, names: Sequence[str], prefix: str, reason: str) -> None:
    for name in (prefix + name for name in names):
        if settings.given(name):
            raise ConkerError(f"{flag(name)} has no use here, as {reason}. Leave it out.")
