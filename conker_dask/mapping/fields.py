"""The store of D, R and N. Catalogs and maps alike describe it in a blueprint; this writes it."""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from dask.task_spec import DataNode, TaskRef

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.grid import (
    AXES,
    Box,
    Grid,
    Shape,
    boxes_of,
    chunks_of,
    even_step,
    overlap,
)
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location, PathLike
from conker_dask.runtime.progress import note
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, check_workers_see, execute, gather
from conker_dask.runtime.store import Layout, Store
from conker_dask.runtime.store_attrs import read_attrs

if TYPE_CHECKING:
    import xarray as xr

CHUNK_CELLS = 2**20
SLAB_CELLS = 2**23
FLOAT32_ROOM = 1e25
LONG_NAMES = {"D": "data", "R": "randoms, scaled to the data", "N": "data minus randoms"}


@dataclass(frozen=True)
class Blueprint:
    """Fields that are ready to be written. `fill` gives every variable on any box of the grid."""

    grid: Grid
    fill: Callable[[Box], Mapping[str, np.ndarray]]
    attrs: dict[str, Any]
    occupied: int  # at most this many cells are not zero
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    along_x: bool = False  # the source is stored in rows along X, so long boxes read best


class Tracer(Protocol):
    """Something that can become fields: a catalog with its randoms, or a map."""

    @property
    def paths(self) -> tuple[str, ...]:
        """The files that workers must see."""

    @property
    def cell_size(self) -> float: ...

    def identity(self) -> Identity:
        """Everything that decides the fields, and nothing else."""

    def blueprint(self, scratch: Location | None, resources: Resources, powers: int) -> Blueprint:
        """Read what is needed to know the grid. With no `scratch`, write nothing."""


def power_name(name: str, power: int) -> str:
    """The variable that holds `name` with every weight raised to `power`."""
    return name if power == 1 else f"{name}_pow{power}"


def layouts(grid: Grid, powers: int) -> dict[str, Layout]:
    _, ny, nz = grid.shape
    across = even_step(ny, 256), even_step(nz, 256)
    chunk = (even_step(grid.shape[0], CHUNK_CELLS // math.prod(across)), *across)
    names = LONG_NAMES | {
        power_name(name, power): f"{LONG_NAMES[name]}, weights to the power {power}"
        for power in range(2, powers + 1)
        for name in "NR"
    }
    return {name: Layout(AXES, grid.shape, chunk, True, text) for name, text in names.items()}


def make_fields(
    tracer: Tracer,
    where: Location,
    resources: Resources,
    *,
    powers: int = 1,
    overwrite: bool = False,
    approve: Callable[[Blueprint], None] | None = None,
) -> xr.Dataset:
    """Write the tracer's fields, or finish or reuse the store that has them.

    `approve` sees the blueprint before the grids are written, and may refuse it.
    """
    if overwrite and read_attrs(where).get("content") == "fields":
        tracer.blueprint(None, resources, powers)  # bad input is refused before anything is lost
    store = Store.claim(where, "fields", tracer.identity(), overwrite=overwrite)
    check_workers_see([*tracer.paths, store.location])
    if store.has(power_name("R", powers)) and store.is_whole():
        note(f"mapping: reusing {store.location}")
        store.scratch.remove()
        for message in json.loads(store.attrs["warnings"]):
            warn(message)
    else:
        powers = max(powers, _stored_powers(store))
        blueprint = tracer.blueprint(store.scratch, resources, powers)
        for message in blueprint.warnings:
            warn(message)
        if approve:
            approve(blueprint)
        _write(store, blueprint, layouts(blueprint.grid, powers), resources)
    return open_fields(store.location)


def _stored_powers(store: Store) -> int:
    return next(p for p in range(1, 1000) if not store.has(power_name("N", p + 1)))


def _write(store: Store, plan: Blueprint, variables: dict[str, Layout], use: Resources) -> None:
    grid, chunk = plan.grid, variables["N"].chunk
    store.declare(variables, grid.coords())
    for name, sample in plan.samples.items():
        store.put(f"sample/{name}", sample, dimension_names=("column", name))
    done = set.intersection(*(store.written(name) for name in variables))
    missing = [box for index, box in boxes_of(chunks_of(grid.shape, chunk)) if index not in done]
    bytes_per_cell = 8 + 14 * len(variables)
    slab = _slab(grid.shape, chunk, use.room // (bytes_per_cell * use.threads), plan.along_x)
    slots = use.slots(bytes_per_cell * math.prod(slab), "to write the fields")
    fill = f"fill-{uuid.uuid4().hex}"
    graph: Graph = {fill: DataNode(fill, plan.fill)}
    slabs = [box for _, box in boxes_of(chunks_of(grid.shape, slab))]
    todo = [box for box in slabs if not done or any(overlap(box, gap) for gap in missing)]
    units = [add(graph, "paint", _write_slab, store, TaskRef(fill), box) for box in todo]
    counts = execute(gather(graph, units, slots * use.workers), "mapping", slots).values()
    skipped = grid.cells - sum(math.prod(map(len, box)) for box in todo)
    occupied = min(plan.occupied, sum(counts) + skipped)
    notes = {"occupied_cells": occupied, "warnings": json.dumps(plan.warnings)}
    store.finish(plan.attrs | grid.attrs() | notes)


def _slab(shape: Shape, chunk: Shape, most_cells: int, along_x: bool) -> Shape:
    """Whole chunks, as wide as memory allows: each slab reads all the records in its planes."""
    chunks = max(1, min(most_cells, SLAB_CELLS) // math.prod(chunk))
    if along_x:
        return min(chunks, math.ceil(shape[0] / chunk[0])) * chunk[0], *chunk[1:]
    along_z = min(chunks, math.ceil(shape[2] / chunk[2]))
    along_y = min(chunks // along_z, math.ceil(shape[1] / chunk[1]))
    return chunk[0], chunk[1] * along_y, chunk[2] * along_z


def _write_slab(store: Store, fill: Callable[[Box], Mapping[str, np.ndarray]], box: Box) -> int:
    """Write every variable on `box`, and count the cells that will enter a sum."""
    grids = fill(box)
    for name, values in grids.items():
        largest = max(values.max(), -values.min())
        if not largest < FLOAT32_ROOM:
            raise ConkerError(
                f"The field {name} reaches {largest:.3g}, too much for single precision.\n"
                "Rescale the data's weights or the map to be near 1."
            )
        store.write(name, box, np.asarray(values, dtype=np.float32))
    return int(np.count_nonzero((grids["N"] != 0) | (grids["R"] != 0)))


def open_fields(store: PathLike | Location) -> xr.Dataset:
    """Open stored fields lazily. Unlike `xarray.open_zarr`, it refuses a partly written store."""
    fields = Store.at(store, "fields").dataset()
    fields.encoding["source"] = str(Location.of(store))
    return fields


def read_samples(store: PathLike | Location) -> dict[str, np.ndarray]:
    """The rows (x, y, z, weight) that were kept of the data and of the randoms, for pictures."""
    opened = Store.at(store, "fields")
    roles = [role for role in ("data", "randoms") if opened.has(f"sample/{role}")]
    return {role: opened.array(f"sample/{role}")[:] for role in roles}
