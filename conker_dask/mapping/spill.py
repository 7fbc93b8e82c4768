"""Stream a catalog, one Dask task per partition, into scratch files of sorted records.

A file holds the start of each X plane and then the records, so a slab of the grid is one ranged
read per partition. A note beside it marks the partition as done and sums it up, and a
third file holds the rows that were sampled for the audit.
"""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import Columns
from conker_dask.geometry.grid import Box
from conker_dask.geometry.lattice import Placement
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.audit.evidence import DRAWN_ROWS, PICKED_ROWS, Evidence, Sampler, gathered
from conker_dask.mapping.canvas import Canvas
from conker_dask.mapping.routing import record_of, route
from conker_dask.runtime.checksums import is_intact, read_sealed, write_sealed
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import BYTES_PER_ROW
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, Merge, add, execute, gather, graph_of, in_lanes

Partition = tuple[Columns, dict[str, int]]


@dataclass(frozen=True)
class SpillFile:
    location: Location
    planes: range
    weight_unit: float

    def paint(self, canvas: Canvas, record: np.dtype) -> None:
        for wanted, place in canvas.planes():
            low, high = max(wanted.start, self.planes.start), min(wanted.stop, self.planes.stop)
            if low >= high:
                continue
            starts = self._array(np.dtype("<i8"), 0, low - self.planes.start, high - low + 1)
            if count := starts[-1] - starts[0]:
                records = self._array(record, 8 * (len(self.planes) + 1), starts[0], count)
                planes = np.repeat(np.arange(low, high) - wanted.start + place, np.diff(starts))
                canvas.add(records, planes, self.weight_unit)

    def _array(self, dtype: np.dtype, header: int, first: int, count: int) -> np.ndarray:
        start, size = header + int(first) * dtype.itemsize, int(count) * dtype.itemsize
        content = self.location.read(start, start + size)
        if len(content) != size:
            raise ConkerError(f"{self.location} was cut short. Repeat the command: it is redone.")
        return np.frombuffer(content, dtype)


@dataclass(frozen=True)
class Spill:
    """A routed catalog, from which any box of the lattice can be summed."""

    files: tuple[SpillFile, ...]
    total: float
    placement: Placement

    def sums(self, box: Box, powers: Sequence[int]) -> list[np.ndarray]:
        canvas = Canvas(box, powers, self.placement)
        for file in self.files:
            file.paint(canvas, record_of(self.placement))
        return canvas.sums()


@dataclass(frozen=True)
class Census:
    """What one pass over a catalog found."""

    tally: dict[str, int]  # rows read, cut, dropped and used
    total: float
    heaviest: float  # the largest absolute weight, to a factor of 2
    extremes: list[dict[str, Any]]
    evidence: Evidence


def map_partitions(
    catalog: Catalog,
    function: Callable[..., Any],
    *args: Any,
    name: str,
    resources: Resources,
    known: Callable[[int], Any] = lambda number: None,
    merge: Merge | None = None,
    tables: float = 0,
) -> list[Any]:
    """`function(partition, number, *args)` for every partition whose answer is not `known`.

    With `merge`, the answers are folded as they come, starting from None, and one is returned.
    `tables` is the memory that a task needs besides its rows.
    """
    graph: Graph = {}
    sources: list[Any]
    if (parts := catalog.parts()) is not None:
        sources = [Task(None, part) for part in parts]
    else:
        frames = catalog.frame().to_delayed()
        graph = graph_of(*frames[:1])  # the partitions share one graph
        sources = [Task(None, _unframe, TaskRef(frame.key)) for frame in frames]
    shared = f"arguments-{uuid.uuid4().hex}"
    graph[shared] = DataNode(shared, args)
    answers = [known(number) for number in range(len(sources))]
    todo = [number for number, answer in enumerate(answers) if answer is None]
    units = [add(graph, "map", _call, function, sources[n], n, TaskRef(shared)) for n in todo]
    needed = BYTES_PER_ROW * catalog.partition_rows + tables
    slots = resources.slots(needed, f"to read {catalog.label}")
    if merge:
        job = in_lanes(graph, units, slots, merge, None, resources)
        return [execute(job, name, slots)]
    if units:
        found = execute(gather(graph, units, slots, resources), name, slots)
        for position, number in enumerate(todo):
            answers[number] = found[position]
    return answers


def _call(function: Callable[..., Any], partition: Partition, number: int, args: Any) -> Any:
    return function(partition, number, *args)


def _unframe(frame: Any) -> Partition:
    tally = frame.attrs.get("tally", {"read": len(frame), "cut": 0, "dropped": 0})
    return {name: frame[name].to_numpy() for name in frame.columns}, tally


def spill_catalog(
    catalog: Catalog,
    role: str,
    placement: Placement,
    scratch: Location | None,
    use: Resources,
) -> tuple[Spill, Census]:
    """Route `catalog` into `scratch`, skipping partitions that are there. None writes nothing."""
    folder = None
    sizes: dict[str, int] = {}
    if scratch:
        catalog = _partitioned_as_before(catalog, role, scratch, use)
        folder = scratch / f"{role}-{catalog.partition_rows}"
        sizes = folder.sizes()
        needed = record_of(placement).itemsize * catalog.rows - sum(sizes.values())
        folder.check_room(needed, "Free some space, or write to another disk.")

    def known(number: int) -> Any:
        if folder is None or f"{number}.json" not in sizes:
            return None
        if (content := read_sealed(folder / f"{number}.json")) is None:
            return None
        note, records = json.loads(bytes(content)), f"{number}.bin"
        if not note["bytes"]:
            return note
        points = read_sealed(folder / f"{number}.rows")
        if points is None or not is_intact(folder / records, sizes.get(records, 0)):
            return None
        return note | {"points": np.frombuffer(points).reshape(4, -1)}

    rows = max(1, sum(table.rows for table in catalog.tables))
    sampler = Sampler(DRAWN_ROWS / rows, PICKED_ROWS / max(1, catalog.rows), placement.distances)
    notes = map_partitions(
        catalog,
        _spill,
        placement,
        folder,
        sampler,
        name=f"reading {role}",
        resources=use,
        known=known,
    )
    census = _census(catalog, notes)
    files = tuple(
        SpillFile(folder / f"{number}.bin", range(*note["planes"]), note["weight_unit"])
        for number, note in enumerate(notes)
        if folder and note["bytes"]
    )
    return Spill(files, census.total, replace(placement, distances=None)), census


def _partitioned_as_before(
    catalog: Catalog, role: str, scratch: Location, use: Resources
) -> Catalog:
    """Keep the partitions of an interrupted run if memory allows, and otherwise discard them."""
    for name in scratch.names():
        owner, _, rows = name.rpartition("-")
        if owner == role and rows.isdigit():
            if BYTES_PER_ROW * int(rows) <= use.room:
                return replace(catalog, partition_rows=int(rows))
            (scratch / name).remove()
    return catalog


def _spill(
    partition: Partition,
    number: int,
    placement: Placement,
    folder: Location | None,
    sampler: Sampler,
) -> dict[str, Any]:
    columns, tally = partition
    if not columns["weight"].all():  # weightless rows must not even stretch the grid
        kept = columns["weight"] != 0
        columns = {name: values[kept] for name, values in columns.items()}
    weight = columns["weight"]
    note: dict[str, Any] = {"tally": {**tally, "used": len(weight)}, "bytes": 0}
    if len(weight):
        routed = route(columns, placement)
        total = float(weight.sum())
        note |= {
            "bytes": routed.starts.nbytes + routed.records.nbytes,
            "planes": [routed.first_plane, routed.first_plane + len(routed.starts) - 1],
            "weight_unit": routed.weight_unit,
            "total": total,
            "absolute_total": total if weight.min() > 0 else float(np.abs(weight).sum()),
            "extremes": routed.extremes,
            **sampler(columns, number, tally["read"]),
        }
        if folder:
            write_sealed(folder / f"{number}.bin", routed.starts, routed.records.view("u1"))
            write_sealed(folder / f"{number}.rows", note["points"].ravel())
    if folder:
        write_sealed(folder / f"{number}.json", json.dumps(note | {"points": None}).encode())
    return note


def _census(catalog: Catalog, notes: list[dict[str, Any]]) -> Census:
    tally = {key: sum(n["tally"][key] for n in notes) for key in ("read", "cut", "dropped", "used")}
    filled = [note for note in notes if note["bytes"]]
    total = math.fsum(note["total"] for note in filled)
    absolute_total = math.fsum(note["absolute_total"] for note in filled)
    _check_rows(catalog, tally, total, absolute_total)
    extremes = [
        (max if side % 2 else min)((n["extremes"][side] for n in filled), key=_position)
        for side in range(6)
    ]
    evidence = gathered(catalog.label, catalog.describe()["weight"], filled)
    return Census(tally, total, max(n["weight_unit"] for n in filled), extremes, evidence)


def _position(extreme: dict[str, Any]) -> float:
    return extreme["position"]


def _check_rows(catalog: Catalog, tally: dict[str, int], total: float, absolute: float) -> None:
    read, how = tally["read"], catalog.describe()
    if not read:
        raise ConkerError(f"{catalog.label} has no rows. Check that it is the right file.")
    if tally["cut"] + tally["dropped"] == read:
        cut = f"the cut {how['where']!r} removed" if how["where"] else "it lost"
        raise ConkerError(
            f"{catalog.label}: none of its {read:,} rows is left: {cut} "
            f"{tally['cut']:,} and {tally['dropped']:,} were invalid.\n"
            "See the columns' ranges with `conker inspect`, and loosen the cut."
        )
    if total <= 1e-9 * absolute:
        raise ConkerError(
            f"{catalog.label}: the weights ({how['weight']}) of its "
            f"{read - tally['cut'] - tally['dropped']:,} rows sum to {total:.3g}; the sum must be "
            f"positive.\nChoose other weights with {catalog.options.flag('weight')}."
        )
