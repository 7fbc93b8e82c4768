"""One live run per directory or store.

File locks do not exist on object stores and are often off on Lustre. So each run keeps a small
file fresh instead, and a file whose process is gone, or that is no longer refreshed, means nothing.
A run whose file was removed has lost its lease for good: each of its writes looks for the file.
"""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import psutil

from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Location
from conker_dask.runtime.progress import note

PRIVATE = ".conker"  # the folder of our own notes in a run directory
BEAT_SECONDS = 3.0
MISSED_BEATS = 5


@contextmanager
def leased(folder: Location, what: Location) -> Iterator[Location]:
    """Hold the lease kept in `folder`, or refuse because another run is using `what`.

    Through the location that is given back, `what` can be changed only while the lease lasts.
    """
    mine = folder / f"{uuid.uuid4().hex}.json"
    since = time.time()
    holder = _machine() | {"pid": os.getpid(), "born": _birth(os.getpid()), "since": since}
    released = threading.Event()

    def refresh(file: Location) -> None:
        file.write(json.dumps(holder | {"beat": time.time()}).encode())

    def keep_fresh() -> None:
        while not released.wait(BEAT_SECONDS):
            with suppress(OSError, ConkerError):  # the work itself meets and reports these
                refresh(replace(mine, lease=mine))

    refresh(mine)  # before looking, so that of two runs starting together one sees the other
    heart = threading.Thread(target=keep_fresh, daemon=True)
    heart.start()
    try:
        for name in folder.names():
            if name != mine.name and name.endswith(".json"):
                _outlive(folder / name, what, since)
        yield replace(what, lease=mine)
    finally:
        released.set()
        heart.join()
        with suppress(OSError, ConkerError):  # it must not hide the error that ended the run
            mine.remove()


def _outlive(lease: Location, what: Location, since: float) -> None:
    holder = _read(lease)
    if holder and _is_alive(lease, holder) and not _gives_way(lease, holder, since):
        raise ConkerError(
            f"{what} is in use by another run (process {holder['pid']} on {holder['host']}).\n"
            "Wait for it to end, or write somewhere else."
        )
    lease.remove()


def _gives_way(lease: Location, holder: dict[str, Any], since: float) -> bool:
    """Two runs that start together see each other. The earlier waits for the later to leave."""
    deadline = time.monotonic() + BEAT_SECONDS
    while holder["since"] > since and time.monotonic() < deadline:
        if _read(lease) is None:
            return True
        time.sleep(0.05)
    return False


def _machine() -> dict[str, Any]:
    """Where process numbers mean the same: containers may share a host name, but not those."""
    namespace = None
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "namespace": namespace}


def _is_alive(lease: Location, holder: dict[str, Any]) -> bool:
    if _machine().items() <= holder.items():
        born = _birth(holder["pid"])
        if born is None or born == holder["born"]:
            return born is not None
        # Either the number was reused or the clock was set: only the beat can tell.
    if time.time() - holder["beat"] > 600:  # more than clocks can plausibly disagree
        return False
    note(f"Checking whether the run on {holder['host']} is still alive ...")
    for _ in range(3 * MISSED_BEATS):
        time.sleep(BEAT_SECONDS / 3)
        if (now := _read(lease)) != holder:
            return now is not None
    return False


def _read(lease: Location) -> dict[str, Any] | None:
    try:
        return json.loads(lease.read())
    except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
        return None


def _birth(pid: int) -> float | None:
    """When the process started, which tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.NoSuchProcess:
        return None
