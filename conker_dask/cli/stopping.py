"""Ctrl-C and SIGTERM end the command within seconds, whatever it is doing.

An exception alone would not do: imports and finalisers swallow it or turn it into a traceback, and
a thread in a long transform cannot be interrupted. As every write is atomic, leaving is safe.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NoReturn

GRACE_SECONDS = 2.0
"""The time that clean-ups get."""

_received: list[int] = []
_alarm: SimpleQueue[None] = SimpleQueue()
"""A handler may put to this. It must not start a thread, which takes locks that it may hold."""


def stop_on_signals() -> None:
    threading.Thread(target=_leave_late, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)


def leave_if_stopped() -> None:
    """After a signal, end the process and its workers, however the interruption has surfaced."""
    if not _received:
        return
    if "multiprocessing" in sys.modules:
        with suppress(Exception):  # it may be half imported
            for worker in sys.modules["multiprocessing"].active_children():
                worker.kill()
    os._exit(128 + _received[0])


def _stop(number: int, frame: Any) -> NoReturn:
    leave_if_stopped()  # a second signal does not wait
    _received.append(number)
    _alarm.put(None)
    drop = ", without --overwrite," if "--overwrite" in sys.argv else ""
    with suppress(OSError):
        os.write(2, f"\nStopped. Repeat the command{drop} to carry on from here.\n".encode())
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # what interrupted code has to say is noise
    raise KeyboardInterrupt(number)


def _leave_late() -> None:
    _alarm.get()
    time.sleep(GRACE_SECONDS)
    leave_if_stopped()
