"""Hand a queue's units to a cluster's workers, each as a lane falls free.

A unit is bound to one worker, so its arrays never travel, and only its small result comes back.
Workers may therefore come and go at any time: with one, only the units under way there are lost.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from distributed import KilledWorker
from distributed.client import FutureCancelledError

from conker_dask.errors import ConkerError
from conker_dask.runtime.progress import Advance, alert
from conker_dask.runtime.queues import (
    Graph,
    Queue,
    copy_unit,
    fold_in_order,
    needed,
    with_loads_bundled,
)
from conker_dask.runtime.resources import reaching_scheduler, show_bytes, workers_of
from conker_dask.runtime.workers import admitted, is_wanted, roster_of

LOOK_SECONDS = 0.5
REST_SECONDS = 60
"""A worker that failed gets no work for so long, and one that is paused so long has failed."""
DRAIN_SECONDS = 120
MOST_LOSSES = 4
STAND_INS_PER_UNIT, MOST_STAND_INS = 10, 1000
"""By Dask's defaults, ten tasks that it has not timed ask for one more core."""


@dataclass(frozen=True)
class Attempt:
    unit: int
    worker: str
    future: Any


def dispatch(client: Any, queue: Queue, advance: Advance) -> Any:
    """The fold of the queue's units. When this ends, none of their tasks is running."""
    dispatcher, wait = Dispatcher(client, queue), True
    try:
        with reaching_scheduler(client):
            return fold_in_order(queue, dispatcher.results(), advance)
    except KeyboardInterrupt:
        wait = False  # the lease goes at once instead, and without it a task can write nothing
        raise
    finally:
        dispatcher.close(wait=wait)


class Dispatcher:
    def __init__(self, client: Any, queue: Queue) -> None:
        self.client, self.queue, self.users = client, queue, roster_of(client).users
        self.token, self.attempts = uuid.uuid4().hex, 0
        self.waiting = deque(range(len(queue.units)))
        self.running: dict[concurrent.futures.Future[Any], Attempt] = {}
        self.threads: dict[str, int] = {}  # of the workers that are fit for this work
        self.rests: dict[str, float] = {}  # until when
        self.paused: dict[str, float] = {}  # since when
        self.failures: dict[int, set[str]] = defaultdict(set)
        self.losses: Counter[int] = Counter()
        self.disturbed: set[str] = set()  # where abandoned tasks may still be running
        self.unfit: set[str] = set()
        self.shared: dict[Any, Any] = {}
        self.demand: list[Any] = []
        self.start, self.was_staffed = time.monotonic(), True

    def results(self) -> Iterator[tuple[int, Any]]:
        """Each unit's number and result, as they come."""
        self._share_data()
        looked = -LOOK_SECONDS
        while self.waiting or self.running:
            if time.monotonic() - looked >= LOOK_SECONDS:
                self._look()
                looked = time.monotonic()
            self._fill_lanes()
            if not self.running:
                time.sleep(LOOK_SECONDS / 20)
            done, _ = concurrent.futures.wait(self.running, LOOK_SECONDS, "FIRST_COMPLETED")
            for outcome in done:
                if not (attempt := self.running.pop(outcome, None)):
                    continue
                attempt.future.release()
                if error := outcome.exception():
                    self._failed(attempt, error)
                else:
                    yield attempt.unit, outcome.result()

    def _share_data(self) -> None:
        """What several units read from memory is sent once."""
        graph = self.queue.graph
        data = {key for key, node in graph.items() if isinstance(node, DataNode)}
        units = self.queue.units if data else []
        uses = Counter(key for unit in units for key in data.intersection(needed(graph, unit)))
        if keys := [key for key, count in uses.items() if count > 1]:
            futures = self._submit({key: graph[key] for key in keys}, keys)
            self.shared = dict(zip(keys, futures, strict=True))

    def _submit(self, graph: Graph, keys: list[Any]) -> list[Any]:
        """Dask would hash each task of a plain dict, which takes longer than scheduling it."""
        layered = HighLevelGraph({self.token: graph}, {self.token: set()})
        return self.client.get(layered, keys, sync=False)

    def _look(self) -> None:
        """Take note of the workers that have come, gone or stalled."""
        present, now = workers_of(self.client), time.monotonic()
        self.paused = {w: self.paused.get(w, now) for w in present if _is(present[w], "paused")}
        for worker in {attempt.worker for attempt in self.running.values()} - set(present):
            self._lost(worker)
        fit = {w: about for w, about in present.items() if self._is_fit(w, about)}
        for worker in fit.keys() & self.paused.keys():
            if now - self.paused[worker] > REST_SECONDS:
                del self.paused[worker]
                self._rest(worker, _paused_too_long(worker))
        ready = admitted(self.client, (w for w in fit if _is(fit[w], "running")))
        self.threads = {worker: fit[worker]["nthreads"] for worker in sorted(ready)}
        if self.was_staffed and not fit:
            alert("Waiting for a worker ...")
        self.was_staffed = bool(fit)
        if self.demand or not fit or now - self.start > LOOK_SECONDS:
            self._show_demand()

    def _show_demand(self) -> None:
        """An adaptive cluster grows for the tasks that wait at its scheduler, and ours wait here.

        So stand-ins wait there, bound to a worker that does not exist.
        """
        wanted = min(STAND_INS_PER_UNIT * len(self.waiting), MOST_STAND_INS)
        del self.demand[wanted:]
        if more := range(len(self.demand), wanted):
            self.demand += self.client.map(int, more, key="waiting", pure=False, workers=self.token)

    def _is_fit(self, worker: str, about: dict[str, Any]) -> bool:
        plan, limit = self.queue.resources, about["memory_limit"]
        if plan and limit and limit < plan.memory:
            if worker not in self.unfit:
                self.unfit.add(worker)
                alert(
                    f"Worker {worker} gets no work: it has {show_bytes(limit)}, and this run was "
                    f"planned for {show_bytes(plan.memory)}. Lower --memory to use it."
                )
            return False
        return is_wanted(worker, about, dask.get_annotations())

    def _usable(self) -> list[str]:
        return [worker for worker in self.threads if self.rests.get(worker, 0) < time.monotonic()]

    def _fill_lanes(self) -> None:
        """Give every worker one unit before any gets a second, and all in one message."""
        busy = Counter(attempt.worker for attempt in self.running.values())
        graph: Graph = {}
        homes: dict[int, str] = {}
        started = {}
        for lane in range(self.queue.lanes):
            for worker in self._usable():
                free = self.waiting and busy[worker] <= lane
                if free and self.users.setdefault(worker, self) is self:
                    unit, self.attempts = self.waiting.popleft(), self.attempts + 1
                    label = self.token, self.attempts
                    tasks, key = copy_unit(
                        self.queue.graph, self.queue.units[unit], label, self.shared
                    )
                    graph |= with_loads_bundled(tasks, self.threads[worker])
                    homes[self.attempts], started[key] = worker, (unit, worker)
                    busy[worker] += 1
        self._hand_back(but=busy)
        if not started:
            return
        with dask.annotate(workers=_Homes(homes), allow_other_workers=False):
            futures = self._submit(graph, list(started))
        for future, (unit, worker) in zip(futures, started.values(), strict=True):
            # Fetched in the background: if its worker dies first, a result never arrives.
            outcome = asyncio.run_coroutine_threadsafe(
                _fetch(future), self.client.loop.asyncio_loop
            )
            self.running[outcome] = Attempt(unit, worker, future)

    def _hand_back(self, but: Any = ()) -> None:
        for worker, user in list(self.users.items()):
            if user is self and worker not in but:
                del self.users[worker]

    def _failed(self, attempt: Attempt, error: BaseException) -> None:
        """The fault is the worker's, such as a full disk, until a second one fails alike."""
        self.disturbed.add(attempt.worker)
        self.failures[attempt.unit].add(attempt.worker)
        if isinstance(error, KilledWorker):
            raise _workers_died() from error
        if isinstance(error, FutureCancelledError) or len(self.failures[attempt.unit]) > 1:
            raise error
        self._rest(attempt.worker, error)
        self.waiting.appendleft(attempt.unit)

    def _rest(self, worker: str, error: BaseException) -> None:
        self.rests[worker] = time.monotonic() + REST_SECONDS
        if not self._usable():
            raise error
        reason = str(error).partition("\n")[0] or type(error).__name__
        alert(f"Worker {worker} failed, so its work goes to the others: {reason}")
        self._take_back(worker)

    def _lost(self, worker: str) -> None:
        alert(f"Worker {worker} was lost. What it was doing is done again.")
        for unit in self._take_back(worker):
            self.losses[unit] += 1
            if self.losses[unit] > MOST_LOSSES:
                raise _workers_died()

    def _take_back(self, worker: str) -> list[int]:
        outcomes = [
            outcome for outcome, attempt in self.running.items() if attempt.worker == worker
        ]
        units = []
        for outcome in outcomes:
            outcome.cancel()
            attempt = self.running.pop(outcome)
            attempt.future.release()
            units.append(attempt.unit)
        self.disturbed.add(worker)
        self.waiting.extendleft(reversed(units))
        return units

    def close(self, *, wait: bool) -> None:
        """Drop what is under way, and outlast it: Dask cannot stop a task that has started."""
        for worker in {attempt.worker for attempt in self.running.values()}:
            self._take_back(worker)
        self.shared, self.demand = {}, []
        try:
            if wait and self.disturbed and self.client.status == "running":
                with suppress(OSError):
                    present = sorted(self.disturbed & set(self.client.nthreads()))
                    self.client.run(_outlast, self.token, workers=present, on_error="ignore")
        finally:
            self._hand_back()


@dataclass(frozen=True)
class _Homes:
    """The worker of each task, whose key holds the number of its attempt."""

    workers: dict[int, str]

    def __call__(self, key: Any) -> str:
        return self.workers[key[1]]


async def _fetch(future: Any) -> Any:
    return await future


async def _outlast(token: str, dask_worker: Any) -> None:
    deadline = time.monotonic() + DRAIN_SECONDS
    while time.monotonic() < deadline and any(token in str(key) for key in dask_worker.state.tasks):
        await asyncio.sleep(0.05)


def _is(about: dict[str, Any], status: str) -> bool:
    return about["status"] == status


def _workers_died() -> ConkerError:
    return ConkerError(
        "Workers died repeatedly over the same piece of work, most often for want of memory.\n"
        "Lower --memory or give them more, then repeat the command: finished work is kept."
    )


def _paused_too_long(worker: str) -> ConkerError:
    return ConkerError(
        f"Dask has paused {worker} for {REST_SECONDS} s, as its memory is nearly full.\n"
        "Free what else it holds, or lower --memory, and repeat the command: finished work is kept."
    )
