"""The mapping stage, as users call it."""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from conker_dask.errors import recording_warnings
from conker_dask.mapping.fields import open_fields, read_tracer
from conker_dask.mapping.tracers import open_tracers
from conker_dask.pipeline.settings import CATALOGS, GRID, SMOOTH, Settings, check_names, in_groups
from conker_dask.pipeline.stage_values import request_of, space_of, tracers_of
from conker_dask.runtime.location import Location, PathLike
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.store_attrs import held_store, replacing
from conker_dask.summation.statistics import needs_of

if TYPE_CHECKING:
    import xarray as xr

COMMON = ["self_pairs", "order", "diagonal", "overwrite", "strict", "memory", "threads"]
OPTIONS = [*in_groups(CATALOGS, GRID, SMOOTH), "los", *COMMON]
MAP_OPTIONS = ["cell_size", "box_size", "h0", "cosmology", *COMMON]


def paint(
    data: Any, randoms: Any = None, *, store: PathLike | None = None, **options: Any
) -> xr.Dataset:
    """Grid a catalog and its randoms: D, R scaled so that sum(R) = sum(D), and N = D - R.

    The catalogs are read once, now, and the grids are written to Zarr. A store that already holds
    these very fields is reused, and a partly written one is finished.

    Args:
        data: A dataframe from `read_catalog`, or anything that `read_catalog` takes.
        randoms: The same for the randoms, or fields (or their store) whose R is to be reused.
            A periodic box needs none.
        store: A path or URL. By default a temporary folder, removed when Python exits.
        **options: The settings of `run` that bear on the fields: `cell_size`, `omega_m`,
            `omega_k`, `h0`, `cosmology`, `box_size`, `weight`, `where`, `factorize`, `memory`,
            `overwrite` and so on. With `self_pairs="remove"`, the powers of the weights that
            `order` and `diagonal` need are painted too.

    Returns:
        A lazy dataset of `D`, `R` and `N` on (X, Y, Z), with coordinates at cell centres.
    """
    check_names(options, OPTIONS)
    return _paint(Settings.of(data=data, randoms=randoms, **options), store)


def paint_map(
    map: Any,
    *,
    mask: Any = None,
    expected: Any = None,
    store: PathLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """Turn a continuous map into fields: N = m delta, R = m and D = N + R, with m the mask.

    The map is read box by box, now, and the grids are written to Zarr. NaN cells are masked.

    Args:
        map: A FITS image or an npy, npz, HDF5, netCDF or Zarr array, by path or URL
            ("file.h5[name]" chooses among several); or a NumPy, Dask or xarray array.
            It is taken as delta, as it stands.
        mask: A weight for each cell, in any of those forms. Zero and NaN leave a cell out.
        expected: What the map would be without clustering, so that delta = map / expected - 1.
            Cells where it is not above zero are masked.
        store: A path or URL. By default a temporary folder, removed when Python exits.
        **options: `cell_size`, if the map has no coordinates; `box_size`, which makes it
            periodic; `h0`, `memory`, `threads` and `overwrite`; and `self_pairs`, `order` and
            `diagonal` as in `paint`.

    Returns:
        A lazy dataset of `D`, `R` and `N` on (X, Y, Z), with coordinates at cell centres.
    """
    check_names(options, MAP_OPTIONS)
    return _paint(Settings.of(map=map, mask=mask, expected=expected, **options), store)


def _paint(settings: Settings, store: PathLike | None) -> xr.Dataset:
    resources = Resources.detect(settings.memory, settings.threads)
    place = Location.of(store) if store else Location.temporary()
    powers = needs_of(request_of(settings), shells=1).powers
    with recording_warnings(strict=settings.strict):
        wanted, space = tracers_of(settings), space_of(settings)
        (tracer,) = open_tracers(wanted, space, resources, place / ".scratch")
        with held_store(place, "fields") as held:
            with replacing(held, tracer.paths) if settings.overwrite else nullcontext(held) as new:
                read_tracer(tracer, new, resources, powers=powers).paint(resources)
            return open_fields(place)
