"""The null test: some of the randoms stand in for the data, against the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import xarray as xr

from conker_dask.analysis.ensemble import measure_all
from conker_dask.analysis.subsample import Draw, Subsample, count_rows, whole_number
from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.description import Factors
from conker_dask.mapping.tracers import catalog_tracer
from conker_dask.pipeline.run import perform, refuse_cluster_flags
from conker_dask.pipeline.settings import CROSS, MAPS, Settings, flag, in_groups
from conker_dask.pipeline.stage_values import catalog_of, space_of
from conker_dask.runtime.progress import watching
from conker_dask.runtime.resources import Resources

NOT_FOR_RANDOMS = ("velocity", "shifted", "footprint", "nz", *in_groups(MAPS, CROSS))


def null_test(
    data: Any = None,
    *,
    size: int | None = None,
    seed: int = 0,
    count: int | None = None,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Measure a subsample of the randoms against the rest, which should give zero.

    Args:
        data: A catalog, whose number of rows sets the size of the subsample.
        size: Or that size itself. Rows are drawn independently, so it is met to its square root.
        seed: The same seed draws the same rows, however the randoms are split or ordered.
        count: Repeat the test with this many seeds from `seed` on, and return an ensemble.
        progress: Show a progress bar per stage.
        **options: As for `run`; `randoms` is required. No cube is stored.

    Returns:
        A result, or an ensemble, with the attribute `null_test`.
    """
    settings = Settings.of(data=data, **options)
    refuse_cluster_flags(settings)
    return perform_null(settings, size=size, seed=seed, count=count, progress=progress)


def perform_null(
    settings: Settings, *, size: Any, seed: Any, count: Any, progress: bool
) -> xr.Dataset:
    if unusable := [name for name in NOT_FOR_RANDOMS if settings.given(name)]:
        raise ConkerError(f"{flag(unusable[0])} does not apply to a null test. Leave it out.")
    if (size is None) == (settings.data is None):
        raise ConkerError(
            "Say how many randoms stand in for the data: give --size or a catalog, but not both."
        )
    size = size if size is None else whole_number("size", size, 1)
    seed = whole_number("seed", seed, 0)
    seeds = range(seed, seed + (1 if count is None else whole_number("count", count, 1)))
    with watching(visible=progress):
        randoms, size, rows = _randoms_and_sizes(settings, size)
    members = {f"seed {n}": _split(randoms, size / rows, n) for n in seeds}
    drawn = f"seed {seed}" if len(seeds) == 1 else f"seeds {seed} to {seeds[-1]}"
    attrs = {"null_test": f"about {size:,} of {rows:,} randoms against the rest, {drawn}"}
    settings = settings.but(no_cube=True)
    if count is None:
        return perform(settings.but(**members[drawn]), progress=progress, attrs=attrs)
    return measure_all(members, settings, attrs, progress=progress)


def _randoms_and_sizes(settings: Settings, size: int | None) -> tuple[Catalog, int, int]:
    resources, wanted = Resources.detect(settings.memory, settings.threads), catalog_of(settings)
    tracer = settings.randoms is not None and catalog_tracer(
        replace(wanted, factors=Factors()), space_of(settings), resources, None
    )
    if not tracer or not isinstance(tracer.randoms, Catalog):
        raise ConkerError(
            "A null test draws rows from a random catalog. Give its files as --randoms: "
            "painted randoms have no rows."
        )
    if tracer.data:
        size = count_rows(tracer.data, resources)
    rows = count_rows(tracer.randoms, resources)
    if not size or 2 * size > rows:
        raise ConkerError(
            f"{tracer.randoms.label} has {rows:,} usable rows, and {size:,} are to stand in for "
            f"the data; that must be from 1 to half of them.\n"
            f"In place of a catalog, give a --size up to {rows // 2:,}."
        )
    return tracer.randoms, size, rows


def _split(randoms: Catalog, share: float, seed: int) -> dict[str, Catalog]:
    return {
        "data": Subsample.of(randoms, Draw(seed, 0, share), f"a subsample of {randoms.label}"),
        "randoms": Subsample.of(randoms, Draw(seed, share, 1), f"the rest of {randoms.label}"),
    }
