"""The client behind --scheduler and --workers."""

from __future__ import annotations

import json
import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from conker_dask.cli.process import MALLOC
from conker_dask.errors import ConkerError
from conker_dask.pipeline.settings import Settings
from conker_dask.runtime.resources import DEFAULT_MEMORY, parse_memory

CONNECT_SECONDS = 15


@contextmanager
def connected(settings: Settings) -> Iterator[None]:
    """Within this, work goes to the cluster that the settings ask for, if any."""
    with ExitStack() as stack:
        if settings.workers or settings.scheduler:
            client = _local(settings, stack) if settings.workers else _remote(settings, stack)
            print(f"Dashboard: {client.dashboard_link}", flush=True)
        yield


def _local(settings: Settings, stack: ExitStack) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    workers = settings.workers or 1
    malloc = {f"MALLOC_{name}": value for name, (_, value) in MALLOC.items()}
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | malloc
    stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": environment}))
    with _shielded():
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=max(1, (settings.threads or CPU_COUNT) // workers),
            memory_limit=parse_memory(settings.memory or DEFAULT_MEMORY),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
    client = stack.enter_context(Client(stack.enter_context(cluster)))
    cluster.scale(workers)
    cluster.sync(_started, cluster)
    return client


async def _started(cluster: Any) -> None:
    await cluster  # unlike waiting for workers, this fails if one cannot start


@contextmanager
def _shielded() -> Iterator[None]:
    """Processes that descend from threads started within this never see Ctrl-C.

    A terminal sends it to the workers too, and each would print a traceback. We end them instead.
    """
    if os.name != "posix":
        yield
        return
    import multiprocessing
    from unittest.mock import patch

    # The first lock starts multiprocessing's resource tracker, which later would lift the block.
    with patch.dict(os.environ, PYTHONWARNINGS="ignore"):  # it need not report what it cleans up
        multiprocessing.get_context("spawn").Lock()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _remote(settings: Settings, stack: ExitStack) -> Any:
    from distributed import Client
    from distributed.utils import silence_logging_cmgr

    address = _address(str(settings.scheduler))
    stack.enter_context(silence_logging_cmgr(logging.CRITICAL))  # we report failures ourselves
    try:
        client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
    except (OSError, ValueError, TypeError) as error:
        raise ConkerError(
            f"Cannot reach the scheduler at {address}: {error}.\nIs it running, and is that its "
            "address?"
        ) from error
    if settings.threads:
        most = min(settings.threads, max(client.nthreads().values(), default=settings.threads))
        print(f"--threads: each worker runs at most {most} at once.", flush=True)
    return client


def _address(scheduler: str) -> str:
    if not os.path.isfile(scheduler):
        if ":" in scheduler:
            return scheduler
        raise ConkerError(
            f"--scheduler {scheduler} is neither a file nor an address such as tcp://host:8786."
        )
    try:
        with open(scheduler, "rb") as file:
            return json.load(file)["address"]
    except (ValueError, KeyError, TypeError) as error:
        raise ConkerError(
            f"--scheduler {scheduler} holds no scheduler address.\n"
            "Give the file that `dask scheduler --scheduler-file` writes, once it has started."
        ) from error
