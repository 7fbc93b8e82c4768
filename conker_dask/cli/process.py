"""Process-wide choices that a command may make, but a library must not."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress
from typing import NoReturn

from conker_dask.cli.stopping import leave_if_stopped, stop_on_signals

MALLOC = {"ARENA_MAX": (-8, 1), "MMAP_THRESHOLD_": (-3, 2**25), "TRIM_THRESHOLD_": (-1, 2**29)}
"""With these, glibc hands freed arrays to the next task on any thread: fresh pages are slow.
Each has its number for `mallopt`, and its value."""


def prepare() -> None:
    # Imports create millions of objects and no garbage; looking for some costs a fifth of them.
    gc.set_threshold(1_000_000, 20, 50)
    # Dask runs one task per core, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _recycle_memory()
    stop_on_signals()


def _recycle_memory() -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for number, value in MALLOC.values():
            mallopt(number, value)


def import_lightly() -> None:
    """Make the heavy imports as light as they can be."""
    if "scipy" not in sys.modules:
        # Dask loads scipy.sparse and scipy.fft if it finds them, for features that we never use.
        sys.modules["scipy"] = None  # type: ignore[assignment]
        try:
            import dask.array  # noqa: F401
        finally:
            del sys.modules["scipy"]


def leave(status: int) -> NoReturn:
    """Exit after the clean-ups, but without the slow teardown of every imported module."""
    atexit._run_exitfuncs()
    with suppress(BrokenPipeError):
        sys.stdout.flush()
        sys.stderr.flush()
    leave_if_stopped()
    os._exit(status)
