"""Writing the cube to Zarr, from the start or from where a run stopped."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from conker_dask.convolution.checkpoint import Checkpoint
from conker_dask.convolution.cube import LONG_NAMES, SIDES, Convolution
from conker_dask.digests import to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Shape, boxes_of
from conker_dask.geometry.occupied import Cells
from conker_dask.runtime.identity import as_first_recorded, key_of
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import Plan, make_plan
from conker_dask.runtime.recipes import recipe_of
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import (
    add,
    add_task,
    check_workers_see,
    execute,
    gather,
    graph_of,
)
from conker_dask.runtime.store import Layout, Store
from conker_dask.runtime.store_attrs import add_attrs, read_attrs

NOWHERE = Cells((0, 0, 0), np.empty(0, np.int32), np.zeros(1, int))
"""Asking for no cell at all leaves only the side effect of a shell's task: saving its tile."""


def layouts(shape: Shape, radii: int, chunk: Shape) -> dict[str, Layout]:
    """W and B are dense, and compressing them would cost more time than it saves space."""
    return {
        name: Layout(AXES, shape, chunk, True, text)
        if name.endswith("0")
        else Layout(("radius", *AXES), (radii, *shape), (1, *chunk), False, text)
        for name, text in LONG_NAMES.items()
    }


def start_store(
    work: Convolution, where: Location, resources: Resources, *, overwrite: bool
) -> tuple[Store, Plan]:
    """Claim the cube's store, and plan tiles that suit whatever it already holds."""
    plan = make_plan(work.workload(stored=True), resources)
    identity = work.identity
    attrs = read_attrs(where)
    if (stored := attrs.get("inputs", attrs.get("identity"))) and overwrite:
        _rehearse(work, where, plan)
    elif stored and stored != to_json(identity) and stored in _first_identities(work):
        try:
            add_attrs(where, inputs=to_json(identity))
        except OSError:  # a store that cannot be written keeps its first identity
            identity = json.loads(stored)
    store = Store.claim(where, "cube", identity, overwrite=overwrite)
    check_workers_see([store.location])
    if store.is_whole():
        return store, plan
    if chunk := store.chunk(LONG_NAMES):
        plan = make_plan(work.workload(stored=True), resources, chunk=chunk)
    store.declare(_fitting_layouts(work, where, chunk or plan.chunk), work.coords())
    return store, plan


def _fitting_layouts(work: Convolution, where: Location, chunk: Shape) -> dict[str, Layout]:
    variables = layouts(work.grid.shape, len(work.shells), chunk)
    needed = sum(v.files * v.chunk_bytes for v in variables.values()) - sum(where.sizes().values())
    where.check_room(needed, "Use --no-cube, free some space, or write to another disk.")
    return variables


def _rehearse(work: Convolution, where: Location, plan: Plan) -> None:
    """Before a cube is removed: the new one must fit, and its fields must be readable."""
    check_workers_see([where])
    _fitting_layouts(work, where, plan.chunk)
    for fields in (work.centres, work.neighbours):
        for name in "NR":
            if not np.isfinite(fields[name].data).all():
                raise ConkerError(f"The field {name} holds NaN or infinity. Set such cells to 0.")


def _first_identities(work: Convolution) -> list[str]:
    """What version 0.1.0 may have called this cube, from fields that have been painted again."""
    text = to_json(work.identity)
    for fields in (work.centres, work.neighbours):
        source = fields.encoding.get("source")
        if source and (made := read_attrs(Location.of(source)).get("identity")):
            inputs = json.loads(made)
            text = text.replace(key_of(inputs), key_of(as_first_recorded(inputs)))
    return [text, to_json(work.first_identity)]


def suits(tile: Shape, store: Store) -> bool:
    """Whether such tiles give every chunk that the store still lacks a single writer."""
    array = store.array("W0")
    sides = zip(tile, array.chunks, array.shape, strict=True)
    return all(n % chunk == 0 or n >= side for n, chunk, side in sides) or store.is_whole()


def finish_store(work: Convolution, store: Store, plan: Plan, resources: Resources) -> None:
    """Compute whatever the store still lacks, and mark it as complete."""
    if store.is_whole():
        return
    cube = work.cube(plan, store)
    graph = graph_of(*(cube[name].data for name in LONG_NAMES))
    units = []
    for side in SIDES:
        rows, centre = Checkpoint.of(store, side), Checkpoint.of(store, f"{side}0")
        for index, box in boxes_of(cube["W0"].data.chunks):
            missing = [r for r in range(len(work.shells)) if not rows.holds((r,), box)]
            tasks = (recipe_of(cube, side).task(graph, (r,), box, NOWHERE) for r in missing)
            steps = [add_task(graph, "shell", task) for task in tasks]
            if not centre.holds((), box):
                tile = TaskRef((cube[f"{side}0"].data.name, *index))
                steps.append(add(graph, "save", centre.slot((), box).save, tile))
            if steps:
                units.append(add(graph, "saved", _nothing, *steps))
    if units:
        job = gather(graph, units, plan.lanes, resources)
        execute(job, "storing the cube", plan.tasks)
    store.finish(work.attrs())


def _nothing(*steps: Any) -> None:
    return None
