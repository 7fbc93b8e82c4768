"""The convolution stage, as users call it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import xarray as xr

from conker_dask.convolution.changes import warn_of_uneven_changes
from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.storing import finish_store, start_store
from conker_dask.errors import ConkerError, expect_dataset, warn
from conker_dask.geometry.grid import Grid
from conker_dask.geometry.shells import RadialProfile
from conker_dask.mapping.fields import has_clouds, power_name
from conker_dask.pipeline.measuring import with_quantiles
from conker_dask.pipeline.settings import Settings
from conker_dask.pipeline.stage_values import kernels_of, request_of
from conker_dask.runtime.identity import check_format
from conker_dask.runtime.location import Location, PathLike
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.store import Store
from conker_dask.runtime.store_attrs import held_store
from conker_dask.summation.reduction import default_sight


def convolve(
    fields: xr.Dataset,
    *,
    edges: Any = Settings.edges,
    kernel: str | RadialProfile = Settings.kernel,
    smooth: float | None = None,
    cross: xr.Dataset | None = None,
    ells: Sequence[int] | None = None,
    ells4: int | None = None,
    wedges: int | None = None,
    los: str | None = None,
    split: int | None = None,
    split_radius: float | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: str | float | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Convolve the fields with each shell: W = N * K and B = R * K.

    Args:
        fields: From `paint`, `paint_map` or `open_fields`. Any lazy change to them is honoured.
            To remove self-pairs, `N_pow2`, `R_pow2`, ... must be changed to match.
        edges: Shell edges; shell i holds the separations edges[i] <= s < edges[i + 1].
        kernel: "shell", "intersected", "ball", "gaussian", or a function (s, low, high) that
            gives the weights at the separations s for the shell from low to high.
        smooth: Sum W0 and B0 over a ball of this radius.
        cross: The fields of a second tracer, from which W and B then come.
        ells: Multipoles to be measured. Adds `W_lm` and `B_lm`, which always stay lazy.
        ells4: The same for the 4pcf's multipoles: their largest l.
        wedges: The same for this many wedges of the 2pcf.
        los: Their line of sight, as in `correlate`.
        split: The same for this many quantiles of density, which are found now.
        split_radius: The width of the Gaussian that smooths that density. Default: 10.
        store: Write the cube here now, or finish writing it. By default nothing is computed.
        overwrite: Replace a store that was made from other fields or settings.
        memory: The budget for this and the summation, which sets the tiles. Default: 2GB.
        threads: Default: all cores.

    Returns:
        A lazy dataset of `W` and `B` on (radius, X, Y, Z), and `W0` and `B0` on (X, Y, Z).
    """
    neighbours = fields if cross is None else cross
    for name, tracer in (("fields", fields), ("cross", neighbours)):
        expect_dataset(tracer, name, "paint() or open_fields()")
    check_format(fields.attrs, "The fields store")  # a partial one has no grid to ask about
    resources = Resources.detect(memory, threads)
    grid = Grid.of(fields)
    if grid.unit != "Mpc/h" and "littleh" in f"{edges}{smooth}{split_radius}":
        raise ConkerError(f"The fields are in {grid.unit}. Give edges and smooth in that unit too.")
    powers = next(p for p in itertools.count(1) if power_name("N", p + 1) not in neighbours)
    settings = Settings.of(
        edges=edges,
        kernel=kernel,
        smooth=smooth,
        ells=ells,
        ells4=ells4,
        wedges=wedges,
        los=los,
        split=split,
        split_radius=split_radius,
        cross=cross,
    )
    if wedges:
        settings = settings.but(los=settings.los or default_sight(fields.attrs))
    # Whatever can be asked of these fields: each power that they have, and the clouds' self-pairs.
    if powers > 1 and kernel == "shell":
        settings = settings.but(
            self_pairs="remove", diagonal=3 if has_clouds(fields) else powers + 1
        )
    assignment = fields.attrs.get("assignment", "ngp")
    kernels = kernels_of(settings.but(assignment=assignment), grid)
    families = {name: [power_name(name, p + 1) for p in range(powers)] for name in "NR"}
    warn_of_uneven_changes(neighbours, families, "R")
    cosmologies = [tracer.attrs.get("cosmology", "") for tracer in (fields, neighbours)]
    if all(cosmologies) and len(set(cosmologies)) > 1:
        warn(f"The two tracers were painted with different cosmologies: {'; '.join(cosmologies)}.")
    work = Convolution(fields, neighbours, kernels)
    if split:
        work = with_quantiles(work, request_of(settings), Location.temporary(), resources)
    if store is None:
        cube = work.cube(make_plan(work.workload(), resources))
    else:
        with held_store(store, "cube") as held:
            stored, plan = start_store(work, held, resources, overwrite=overwrite)
            finish_store(work, stored, plan, resources)
        lazy_parts = len(kernels.needs.variables("W")) > 1
        cube = work.cube(plan, stored) if lazy_parts else open_cube(store)
    cube.encoding |= {"memory": memory, "threads": threads}
    return cube


def open_cube(store: PathLike) -> xr.Dataset:
    """Open a stored cube lazily. Unlike `xarray.open_zarr`, it refuses a partly written store."""
    opened = Store.at(store, "cube")
    cube = opened.dataset()
    cube.encoding["source"] = str(opened.location)
    return cube
