"""The memory plan: how large each stage's pieces are, and how many run at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ducc0.fft import good_size

from conker_dask.geometry.grid import Grid, Shape, even_step
from conker_dask.geometry.padding import layout_of, periodic_length
from conker_dask.runtime.resources import OVERHEAD, Resources

BYTES_PER_ROW = 120
MIN_PARTITION_ROWS, MAX_PARTITION_ROWS = 50_000, 1_000_000
SLAB_CELLS = 2**23
MAX_CHUNK_CELLS = 2**23
MAX_TILE_CELLS = 2**27  # beyond this a larger tile saves little and is slow to move or redo
SUM_BYTES = 24_000_000
"""The tables of one summation task, or the decoding buffers of one read."""
TASK_CELLS = 200_000
"""Scheduling a task takes as long as transforming this many cells."""


@dataclass(frozen=True)
class Workload:
    """What decides the memory that a tile takes."""

    grid: Grid
    halo: int
    rows: int  # convolutions held per occupied cell; none if maps of lags give all the sums
    occupied: int  # cells that enter the sums, at most
    fields: int = 1  # spectra per tile: more than one when self-pairs are removed
    tables: int = 0  # bytes of sums per task, beyond SUM_BYTES

    def padded(self, tile: Shape) -> Shape:
        """The largest transform of any tile."""

        def length(n: int, side: int) -> int:
            if self.grid.periodic:
                return periodic_length(n, side, self.halo)
            halos = 1 if n == side else 2
            return good_size(min(n + halos * self.halo, side + min(self.halo, side)))

        return tuple(map(length, tile, self.grid.shape))

    def tile_bytes(self, tile: Shape) -> int:
        """One field on one tile: the spectra, with either their input or the gathered rows."""
        cells = math.prod(tile)
        occupied = min(cells, self.occupied)
        window = math.prod(
            min(n + 2 * self.halo, side) for n, side in zip(tile, self.grid.shape, strict=True)
        )
        inputs = 4 * window * self.fields + (5 if window == cells else 9) * cells
        if not self.rows:  # the centres stay whole, beside what they were joined and filtered from
            return self.fields * (self.spectrum_bytes(tile) + 4 * window) + 12 * cells
        held = max(inputs, 4 * occupied * (self.rows + 2))
        return self.fields * self.spectrum_bytes(tile) + 8 * occupied + held

    def spectrum_bytes(self, tile: Shape) -> int:
        return 4 * math.prod(layout_of(self.padded(tile)))

    def task_bytes(self, tile: Shape, *, dense: bool) -> int:
        """One running task: its work buffer and kernel and, if `dense`, a whole tile of output."""
        output = 4 * math.prod(tile) if dense else 0
        kernel = 12 * (self.halo + 1) ** 3
        return self.spectrum_bytes(tile) + kernel + SUM_BYTES + self.tables + output


@dataclass(frozen=True)
class Plan:
    """Each process holds `lanes` tiles and runs `tasks` tasks at once."""

    tile: Shape
    tiles: int
    lanes: int
    tasks: int
    peak: int  # predicted bytes per process

    @property
    def chunk(self) -> Shape:
        return chunk_of(self.tile)


def partition_rows(resources: Resources) -> int:
    """For reading: the largest partitions with which every thread still fits in memory."""
    rows = resources.room // (BYTES_PER_ROW * resources.threads)
    return min(max(rows, MIN_PARTITION_ROWS), MAX_PARTITION_ROWS)


def plan_slabs(shape: Shape, chunk: Shape, grids: int, use: Resources, *, along_x: bool) -> Plan:
    """For painting: whole chunks, as many as fit, since a slab reads all the rows in its planes."""
    bytes_per_cell = 8 + 14 * grids
    planes = 0 if along_x else chunk[0] * shape[1] * shape[2]  # with less, rows are read again
    cells = min(use.room // (bytes_per_cell * use.threads), max(SLAB_CELLS, planes))
    slab, room = list(chunk), max(1, cells // math.prod(chunk))
    for axis in (0,) if along_x else (2, 1):
        chunks = min(room, math.ceil(shape[axis] / chunk[axis]))
        slab[axis], room = chunks * chunk[axis], room // chunks
    each = bytes_per_cell * math.prod(slab)
    tasks = use.slots(each, "to write the fields")
    return Plan(tuple(slab), _count(shape, slab), tasks, tasks, OVERHEAD + tasks * each)


def _count(shape: Shape, tile: Sequence[int]) -> int:
    return math.prod(math.ceil(side / n) for side, n in zip(shape, tile, strict=True))


def chunk_of(tile: Shape) -> Shape:
    """A stored chunk: a slab of the tile, small enough to read for one picture."""
    return even_step(tile[0], MAX_CHUNK_CELLS // (tile[1] * tile[2])), tile[1], tile[2]


def fit(work: Workload, tile: Shape, resources: Resources, *, dense: bool = False) -> Plan | None:
    """The most concurrency that memory allows with this tile; None if not even one task fits."""
    held, running = work.tile_bytes(tile), work.task_bytes(tile, dense=dense)
    room = resources.room
    tasks = min(resources.threads, (room - held) // running)
    if tasks < 1:
        return None
    # Two threads are kept busy by one tile: its transform runs beside the search for its centres.
    # With more, a second lane fills the gaps. Beyond that, lanes only help where shells are few.
    wanted = max(1 if tasks <= 2 else 2, math.ceil(2 * tasks / max(work.rows, 2)))
    lanes = min(wanted, (room - tasks * running) // held)
    tiles = _count(work.grid.shape, tile)
    return Plan(tile, tiles, lanes, tasks, OVERHEAD + lanes * held + tasks * running)


def make_plan(work: Workload, resources: Resources, *, chunk: Shape | None = None) -> Plan:
    """The fastest plan within the budget; with `chunk`, one whose tiles are made of such chunks."""
    tiles = _candidates(work, chunk)
    plans = [plan for tile in tiles if (plan := fit(work, tile, resources))]
    if not plans:
        least = min(work.tile_bytes(t) + work.task_bytes(t, dense=False) for t in tiles)
        purpose = f"for shells that reach {work.halo} cells on {work.grid}"
        way_out = ", raise --cell-size, or lower the last edge"
        if chunk:
            purpose, way_out = "to go on with the stored cube", ", or start anew with --overwrite"
        raise resources.too_small(least, purpose, way_out)
    return min(plans, key=lambda plan: _cost(work, plan, resources.workers))


def _cost(work: Workload, plan: Plan, workers: int) -> float:
    """Time, in cells transformed. N and R make two units of work per tile."""
    rounds = math.ceil(2 * plan.tiles / workers)
    serial = 3 / min(plan.lanes, plan.tasks)  # reading and the forward transform
    rows = max(work.rows, 1)
    shared = rows / min(plan.tasks, plan.lanes * rows)
    return rounds * (math.prod(work.padded(plan.tile)) + TASK_CELLS) * (serial + shared)


def _candidates(work: Workload, chunk: Shape | None) -> list[Shape]:
    shape = work.grid.shape
    if chunk:
        counts = range(1, math.ceil(shape[0] / chunk[0]) + 1)
        return [(min(n * chunk[0], shape[0]), *chunk[1:]) for n in counts]
    smallest = max(8, work.halo)  # below this, a tile is nearly all halo
    steps = []
    for side in shape:
        pieces = {round(1.25**k) for k in range(45)} | {1, 2, 3, 4, 5, 6}
        steps.append({math.ceil(side / n) for n in pieces if n == 1 or side / n >= smallest})
    tiles = list(itertools.product(*map(sorted, steps)))
    fitting = [tile for tile in tiles if math.prod(tile) <= MAX_TILE_CELLS] or tiles[:1]
    return [_in_whole_chunks(tile, shape) for tile in fitting]


def _in_whole_chunks(tile: Shape, shape: Shape) -> Shape:
    """Round the tile up along X, so that no stored chunk has two writers."""
    step = chunk_of(tile)[0]
    return min(shape[0], math.ceil(tile[0] / step) * step), tile[1], tile[2]
