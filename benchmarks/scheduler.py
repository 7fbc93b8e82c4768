"""What it costs to schedule jobs up to DESI's size, on a real scheduler and real workers.

The graphs are those of a run. Each task travels whole, but then does nothing.
"""

from __future__ import annotations

import asyncio
import logging
import math
import pickle
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
from dask.task_spec import Task, TaskRef
from distributed import Client, Worker

from benchmarks.common import Bench, print_table
from conker_dask.convolution.cube import Convolution
from conker_dask.geometry.grid import Grid
from conker_dask.mapping import fields, spill
from conker_dask.mapping.catalog_tracer import Difference
from conker_dask.mapping.routing import RECORD
from conker_dask.pipeline.run import Stages
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.dispatch import dispatch
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.queues import Queue, needed
from conker_dask.runtime.resources import WORKER_SHARE, Resources, show_bytes
from conker_dask.runtime.scheduling import Job
from conker_dask.runtime.store import Store
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.reduction import Reduction

THREADS, MEMORY = 8, 32 * 10**9
SIZES = [(500, 1), (1000, 4), (2000, 32)]  # cells a side, and workers
CELLS_PER_ROW = 8
HEADER = (
    "Cells, randoms, cores",
    "Stage",
    "Units",
    "Tasks",
    "Graph",
    "Client, CPU s",
    "Scheduler, CPU s",
    "Read per worker",
    "Between workers, each",
)


def measure(bench: Bench) -> None:
    sizes = [(200, 2)] if bench.quick else SIZES
    rows = (row for size in sizes for row in _rows(*size, bench.work))
    print_table("Scheduling 40 shells and the full 3pcf, with no cube", HEADER, rows)


def _rows(side: int, workers: int, work: Path) -> Iterator[tuple[object, ...]]:
    size = f"{side}³, {side**3 / CELLS_PER_ROW:.2g}, {workers * THREADS}"
    with tempfile.TemporaryDirectory(dir=work) as folder, _cluster(workers, Path(folder)) as client:
        start = time.thread_time()
        use = Resources(MEMORY, THREADS, workers, WORKER_SHARE)
        for stage, job, reading in _jobs(side, use, Path(folder)):
            queue, building = job.graph[job.key].func, time.thread_time() - start
            tasks, sent, sending, scheduling, moved = _dispatched(client, queue)
            seconds = f"{building + sending:.1f}", f"{scheduling:.1f}"
            traffic = (show_bytes(total / workers) for total in (reading(queue), moved))
            yield size, stage, len(queue.units), f"{tasks:,}", show_bytes(sent), *seconds, *traffic
            start = time.thread_time()


def _jobs(side: int, use: Resources, folder: Path) -> Iterator[tuple[str, Job, Any]]:
    """Each stage's job, and what counts the bytes that it reads, before any compression."""
    rows, file, out = side**3 // CELLS_PER_ROW, folder / "randoms.npy", Location.of(folder / "run")
    table = np.lib.format.open_memmap(file, "w+", [(name, "f8") for name in "xyz"], (rows,))
    settings = Settings.of(data=file, box_size=5 * side, edges="5:205:5")  # the file is one hole
    with patch.object(Resources, "detect", return_value=use):
        stages = Stages.of(settings, out)
    tracer: Any = stages.tracers[0]
    placement, grid = tracer.lattice.placement(None), Grid((0, 0, 0), (side,) * 3, 5.0)
    reading = partial(spill.spill_catalog, tracer.data, "data", placement, None, use)
    job = _job_of(spill, reading)
    yield "Reading", job, lambda queue: table.nbytes

    parts = range(len(job.graph[job.key].func.units))
    files = tuple(spill.SpillFile(out / f"{n}.bin", range(side), 1.0) for n in parts)
    fill = Difference(None, spill.Spill(files, rows, placement), 1.0, (0, 0, 0), 1)
    store = Store.claim(out / "fields.zarr", "fields", {}, overwrite=False)
    draft = fields.Draft(store, grid, rows, 1, fields.Blueprint(grid, fill, {}, rows))
    passes = math.prod(math.ceil(side / n) for n in draft.plan(use).tile[1:])  # over each plane
    job = _job_of(fields, partial(draft.paint, use))
    yield "Mapping", job, lambda queue: passes * rows * RECORD.itemsize

    store.finish(grid.attrs() | {"occupied_cells": rows})
    painted = fields.open_fields(store.location)
    work = Convolution(painted, painted, stages.kernels)
    reduction = Reduction.of(work.cube(make_plan(work.workload(), use)), stages.request, use)
    chunk = draft.variables["N"].chunk_bytes
    job = reduction.job(ledger=Ledger(out / "sums"))
    yield "Convolution and summation", job, lambda queue: chunk * _loads(queue)


def _loads(queue: Queue) -> int:
    keys = (key for unit in queue.units for key in needed(queue.graph, unit))
    return sum(key[0].startswith("read-") for key in keys)


def _job_of(module: Any, stage: Callable[[], Any]) -> Job:
    """The job that `stage` is about to execute."""
    with patch.object(module, "execute", side_effect=StopIteration) as execute:
        with suppress(StopIteration):
            stage()
        return execute.call_args.args[0]


def _nothing(*arguments: Any) -> None:
    return None


def _dispatched(client: Client, queue: Queue) -> tuple[int, int, float, float, int]:
    """Tasks, their bytes, the client's and the scheduler's seconds, and the bytes moved."""
    idle = {
        key: Task(key, partial(_nothing, task.func, _plain(task)), *map(TaskRef, task.dependencies))
        for key, task in queue.graph.items()
        if isinstance(task, Task)
    }
    counts: Counter[str] = Counter()

    def counted(graph: Any, *args: Any, get: Any = client.get, **kwargs: Any) -> Any:
        start = time.thread_time()
        counts.update(tasks=len(graph), bytes=len(pickle.dumps(graph)))
        counts["counting"] += time.thread_time() - start
        return get(graph, *args, **kwargs)

    def meters() -> np.ndarray:
        moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        scheduler = client.run_on_scheduler(lambda: time.process_time())
        return np.array([time.thread_time(), scheduler, sum(moved.values())])

    before = meters()
    with patch.object(client, "get", counted):
        dispatch(client, replace(queue, graph=queue.graph | idle, merge=_nothing), _nothing)
    ours, theirs, moved = meters() - before
    return counts["tasks"], counts["bytes"], ours - counts["counting"], theirs, moved


def _plain(task: Task) -> list[Any]:
    return [value for value in (*task.args, task.kwargs) if not isinstance(value, TaskRef)]


@contextmanager
def _cluster(workers: int, folder: Path) -> Iterator[Client]:
    """The scheduler has a process of its own, and the workers share this one."""
    file = str(folder / "scheduler.json")
    flags = "--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0"
    command = [sys.executable, "-m", "dask", "scheduler", *flags.split(), "--scheduler-file", file]
    options = {"nthreads": THREADS, "memory_limit": 0, "host": "127.0.0.1", "dashboard": False}
    quiet = {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    quiet |= {"admin.tick.interval": "1s", "admin.system-monitor.interval": "10s"}
    started: list[Worker] = []

    async def start() -> None:
        for _ in range(workers):  # tasks that do nothing need no more than one real thread
            pool = ThreadPoolExecutor(1)
            started.append(await Worker(scheduler_file=file, executor=pool, **options))

    async def stop() -> None:
        await asyncio.gather(*(worker.close() for worker in started))

    logging.disable(logging.WARNING)
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
        try:
            with (
                dask.config.set({f"distributed.{name}": v for name, v in quiet.items()}),
                Client(scheduler_file=file, set_as_default=False) as client,
            ):
                client.sync(start)
                client.run_on_scheduler(_nothing)  # its imports are not part of any stage
                yield client
                client.sync(stop)
        finally:
            scheduler.kill()
