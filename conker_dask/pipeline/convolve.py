"""The convolution stage, as users call it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr

from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.storing import finish_store, start_store
from conker_dask.errors import expect_dataset, warn
from conker_dask.geometry.grid import Grid
from conker_dask.geometry.shells import RadialProfile, Shells
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.identity import check_format
from conker_dask.runtime.location import PathLike
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.store import Store


def convolve(
    fields: xr.Dataset,
    *,
    edges: Any = Settings.edges,
    kernel: str | RadialProfile = Settings.kernel,
    smooth: float | None = None,
    cross: xr.Dataset | None = None,
    ells: Sequence[int] | None = None,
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
        store: Write the cube here now, or finish writing it. By default nothing is computed.
        overwrite: Replace a store that was made from other fields or settings.
        memory: The budget for this and the summation, which sets the tiles. Default: 2GB.
        threads: Default: all cores.

    Returns:
        A lazy dataset of `W` and `B` on (radius, X, Y, Z), and `W0` and `B0` on (X, Y, Z).
    """
    settings = Settings.of(edges=edges, kernel=kernel, smooth=smooth, ells=ells)
    neighbours = fields if cross is None else cross
    for name, tracer in (("fields", fields), ("cross", neighbours)):
        expect_dataset(tracer, name, "paint() or open_fields()")
    check_format(fields.attrs, "The fields store")  # a partial one has no grid to ask about
    resources = Resources.detect(memory, threads)
    shells = Shells.of(settings.edges, Grid.of(fields).cell_size, settings.kernel)
    cosmologies = [tracer.attrs.get("cosmology", "") for tracer in (fields, neighbours)]
    if all(cosmologies) and len(set(cosmologies)) > 1:
        warn(f"The two tracers were painted with different cosmologies: {'; '.join(cosmologies)}.")
    work = Convolution(fields, neighbours, shells, settings.smooth, max(settings.ells or [0]))
    if store is None:
        cube = work.cube(make_plan(work.workload(), resources))
    else:
        stored, plan = start_store(work, store, resources, overwrite=overwrite)
        finish_store(work, stored, plan, resources)
        cube = stored.dataset()
        if work.powers > 1 or work.largest_ell:
            cube = work.cube(plan, stored)
    cube.encoding |= {"memory": memory, "threads": threads}
    return cube


def open_cube(store: PathLike) -> xr.Dataset:
    """Open a stored cube lazily. Unlike `xarray.open_zarr`, it refuses a partly written store."""
    return Store.at(store, "cube").dataset()
