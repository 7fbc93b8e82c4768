"""The memory and cores that a computation may use."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.runtime.progress import alert

DEFAULT_MEMORY = 2_000_000_000
OVERHEAD = 340_000_000
"""The interpreter, the imported libraries, and what the allocator holds back."""
WORKER_SHARE, RESULTS_SHARE = 0.7, 0.6
"""Dask spills to disk once a worker's process, or the results in it, pass these shares."""


@dataclass(frozen=True)
class Resources:
    """`workers` processes, each with `memory` bytes and `threads` threads."""

    memory: int
    threads: int
    workers: int = 1
    share: float = 1.0

    @classmethod
    def detect(cls, memory: str | float | None = None, threads: int | None = None) -> Resources:
        """What was asked for, and otherwise what the active cluster or this machine offers."""
        from dask.system import CPU_COUNT

        if threads is not None and (threads < 1 or threads != int(threads)):
            raise ConkerError(f"--threads is {threads}; it must be a whole number, 1 or more.")
        budget = None if memory is None else parse_memory(memory)
        client = active_client()
        if client is None:
            return cls(budget or DEFAULT_MEMORY, int(threads or CPU_COUNT))
        while not (workers := workers_of(client).values()):
            _await_worker(client)
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        limits += [budget] if budget else []
        most = max(worker["nthreads"] for worker in workers)
        threads = min(most, int(threads or most))
        return cls(min(limits, default=DEFAULT_MEMORY), threads, len(workers), WORKER_SHARE)

    def recounted(self) -> Resources:
        """With the workers that have joined since. Those that left may well be replaced."""
        client = active_client()
        return replace(self, workers=max(self.workers, len(workers_of(client)) if client else 0))

    @property
    def room(self) -> int:
        """Bytes that one process has for arrays."""
        return min(int(self.memory * self.share) - OVERHEAD, int(self.memory * self._results))

    @property
    def on_cluster(self) -> bool:
        return self.share < 1

    @property
    def _results(self) -> float:
        return RESULTS_SHARE if self.on_cluster else 1

    def slots(self, task_bytes: float, purpose: str) -> int:
        """How many tasks of this size one process can run at once."""
        if task_bytes > self.room:
            raise self.too_small(task_bytes, purpose)
        return min(self.threads, int(self.room // max(task_bytes, 1)))

    def too_small(self, needed: float, purpose: str, way_out: str = "") -> ConkerError:
        least = math.ceil(max((needed + OVERHEAD) / self.share, needed / self._results) / 1e7) * 10
        whose = "the workers' memory limit" if self.on_cluster else "--memory"
        return ConkerError(
            f"{show_bytes(self.memory)} of memory is too little {purpose}: that needs "
            f"{least} MB.\nRaise {whose} to {least}MB or more{way_out}."
        )


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each worker, now.

    `client.scheduler_info` may answer from a cache that lists a few workers or none.
    """
    with reaching_scheduler(client):
        return client.sync(client.scheduler.identity, n_workers=-1)["workers"]


def _await_worker(client: Any) -> None:
    """With a task, since an adaptive cluster starts no worker for a client that merely waits."""
    alert("Waiting for the first worker ...")
    with reaching_scheduler(client):
        client.submit(int, pure=False).result()


@contextmanager
def reaching_scheduler(client: Any) -> Iterator[None]:
    """Within this, the many ways in which a client fails without its scheduler become one."""
    from concurrent.futures import CancelledError

    from distributed.comm import CommClosedError

    try:
        if client.status != "running":
            raise scheduler_lost()
        yield
    except ConkerError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise scheduler_lost() from error


def scheduler_lost() -> ConkerError:
    return ConkerError(
        "The scheduler was lost, or it cancelled the work.\n"
        "Start the cluster again and repeat the command: finished work is kept."
    )


def active_client() -> Any:
    """The current `distributed` client, or None; it does not import `distributed` to ask."""
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def parse_memory(memory: str | float) -> int:
    from dask.utils import parse_bytes

    try:
        size = parse_bytes(memory)
    except (ValueError, OverflowError):
        size = 0
    if size < 1e6:
        raise ConkerError(f"--memory is {memory!r}; give a size with its unit, such as 2GB.")
    return size


def show_bytes(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= 0.9995 * factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"
