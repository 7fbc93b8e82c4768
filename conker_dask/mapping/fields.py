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
from conker_dask.geometry.clouds import filtered
from conker_dask.geometry.grid import (
    AXES,
    Box,
    Grid,
    boxes_of,
    chunks_of,
    even_step,
)
from conker_dask.mapping.rereading import same_cells, same_census
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location, PathLike
from conker_dask.runtime.memory import Plan, plan_slabs
from conker_dask.runtime.progress import note
from conker_dask.runtime.recipes import attach_recipes
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, check_workers_see, execute, gather
from conker_dask.runtime.store import Layout, Store
from conker_dask.runtime.store_attrs import read_attrs

if TYPE_CHECKING:
    import xarray as xr

CHUNK_CELLS = 2**20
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

    @property
    def aspect(self) -> tuple[float, ...]: ...

    def identity(self) -> Identity:
        """Everything that decides the fields, and nothing else."""

    def blueprint(self, scratch: Location | None, resources: Resources, powers: int) -> Blueprint:
        """Read what is needed to know the grid. With no `scratch`, write nothing."""


def power_name(name: str, power: int) -> str:
    """The variable that holds `name` with every weight raised to `power`."""
    return name if power == 1 else f"{name}_pow{power}"


def has_clouds(painted: xr.Dataset | Blueprint) -> bool:
    return painted.attrs.get("assignment") == "cic"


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


@dataclass(frozen=True)
class Draft:
    """A tracer that has been read. Its fields are yet to be painted, or lie in `store` already."""

    store: Store | None  # a dry run has none
    grid: Grid
    occupied: int
    powers: int
    blueprint: Blueprint | None = None

    @property
    def variables(self) -> dict[str, Layout]:
        return layouts(self.grid, self.powers)

    def plan(self, resources: Resources) -> Plan | None:
        """How it will be painted, if it must be."""
        variables, shape = self.variables, self.grid.shape
        if not self.blueprint:
            return None
        chunk, along_x = variables["N"].chunk, self.blueprint.along_x
        return plan_slabs(shape, chunk, len(variables), resources, along_x=along_x)

    def paint(self, resources: Resources) -> xr.Dataset:
        """Write what the store lacks, and open it."""
        assert self.store
        if self.blueprint and (plan := self.plan(resources)):
            _write(self.store, self.blueprint, self.variables, plan, resources)
        return open_fields(self.store.location)


def read_tracer(
    tracer: Tracer,
    where: Location | None,
    resources: Resources,
    *,
    powers: int = 1,
    overwrite: bool = False,
) -> Draft:
    """Read the inputs, unless the store at `where` has their fields. None writes nothing."""
    store = None
    if where:
        if overwrite and read_attrs(where).get("content") == "fields":  # refuse before it is lost
            if any(f"{Location.of(path)}/".startswith(f"{where}/") for path in tracer.paths):
                raise ConkerError(f"--overwrite would remove the input in {where}. Use another.")
            read_tracer(tracer, None, resources, powers=powers).plan(resources)
        store = Store.claim(where, "fields", identity := tracer.identity(), overwrite=overwrite)
        check_workers_see([*tracer.paths, store.location])
        if store.is_from_first_version(identity):
            _check_reading(store, tracer.blueprint(store.scratch, resources, 1), resources)
            store.know_by_content(identity)
        if store.has(power_name("R", powers)) and store.is_whole():
            note(f"mapping: reusing {store.location}")
            store.scratch.remove()
            fields = store.dataset()
            for message in json.loads(fields.attrs["warnings"]):
                warn(message)
            return Draft(store, Grid.of(fields), fields.attrs["occupied_cells"], powers)
        powers = max(powers, _stored_powers(store))
    blueprint = tracer.blueprint(store.scratch if store else None, resources, powers)
    for message in blueprint.warnings:
        warn(message)
    return Draft(store, blueprint.grid, blueprint.occupied, powers, blueprint)


def _check_reading(store: Store, now: Blueprint, resources: Resources) -> None:
    same = same_census(store.attrs, now.attrs)
    if not (same and same_cells(store, now.fill, now.grid.shape, resources)):
        store.scratch.remove()
        raise ConkerError(
            f"{store.location} was painted by version 0.1.0, and its inputs now read differently: "
            "that version ignored some packing and missing values.\n"
            "Start anew with --overwrite (overwrite=True in Python), or write somewhere else."
        )


def _stored_powers(store: Store) -> int:
    return next(p for p in range(1, 1000) if not store.has(power_name("N", p + 1)))


def _write(
    store: Store, blueprint: Blueprint, variables: dict[str, Layout], plan: Plan, use: Resources
) -> None:
    grid, chunk = blueprint.grid, variables["N"].chunk
    store.declare(variables, grid.coords())
    for name, sample in blueprint.samples.items():
        store.put(f"sample/{name}", sample, dimension_names=("column", name))
    done = set.intersection(*(store.written(name) for name in variables))
    missing = {  # the slabs, by index, that lack a chunk
        tuple(side.start // n for side, n in zip(box, plan.tile, strict=True))
        for index, box in boxes_of(chunks_of(grid.shape, chunk))
        if index not in done
    }
    fill = f"fill-{uuid.uuid4().hex}"
    graph: Graph = {fill: DataNode(fill, blueprint.fill)}
    todo = [box for index, box in boxes_of(chunks_of(grid.shape, plan.tile)) if index in missing]
    clouds = has_clouds(blueprint)
    units = [add(graph, "paint", _write_slab, store, TaskRef(fill), box, clouds) for box in todo]
    counts = execute(gather(graph, units, plan.lanes, use), "mapping", plan.tasks).values()
    skipped = grid.cells - sum(math.prod(map(len, box)) for box in todo)
    occupied = min(blueprint.occupied, sum(counts) + skipped)
    notes = {"occupied_cells": occupied, "warnings": json.dumps(blueprint.warnings)}
    store.finish(blueprint.attrs | grid.attrs() | notes)


def _write_slab(
    store: Store, fill: Callable[[Box], Mapping[str, np.ndarray]], box: Box, clouds: bool
) -> int:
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
    filled = (grids["N"] != 0) | (grids["R"] != 0)
    if clouds:  # the centres' filter reaches one cell further
        filled = filtered(np.pad(filled, 2).view(np.uint8), (1, 1, 1))
    return int(np.count_nonzero(filled))


def open_fields(store: PathLike | Location) -> xr.Dataset:
    """Open stored fields lazily. Unlike `xarray.open_zarr`, it refuses a partly written store."""
    opened = Store.at(store, "fields")
    fields, origin = opened.dataset(), opened.origin
    fields.encoding["source"] = str(opened.location)
    _mark_scale(fields)
    return attach_recipes(fields, {str(name): f"read-{name}-{origin}" for name in fields})


def read_samples(store: PathLike | Location) -> dict[str, np.ndarray]:
    """The rows (x, y, z, weight) that were kept of the data and of the randoms, for pictures."""
    opened = Store.at(store, "fields")
    roles = [role for role in ("data", "randoms") if opened.has(f"sample/{role}")]
    return {role: opened.get(f"sample/{role}") for role in roles}


def _mark_scale(fields: xr.Dataset) -> None:
    """Note one cell and its R. Masks keep or clear that value, and arithmetic changes it."""
    if power_name("R", 2) in fields:
        randoms = fields["R"].data
        middle = np.divide(randoms.numblocks, 2) - 0.5
        for index in sorted(np.ndindex(randoms.numblocks), key=lambda at: math.dist(at, middle)):
            if (chunk := randoms.blocks[index].compute(scheduler="synchronous")).any():
                cell = np.unravel_index(chunk.argmax(), chunk.shape)
                places = zip(AXES, randoms.chunks, index, cell, strict=True)
                at = [fields[axis].values[sum(sizes[:i]) + n] for axis, sizes, i, n in places]
                fields.attrs["marked_cell"] = [*map(float, at), float(chunk.max())]
                return
