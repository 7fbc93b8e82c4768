"""Process-wide choices that a command may make, but a library must not.

The savings are CPU time, as the median of three runs of `conker run` on a small catalog (2 s each).
"""

from __future__ import annotations

import ctypes
import gc
import os
import sys
from typing import NoReturn

from conker_dask.cli.stopping import stop_on_signals

MALLOC = {"ARENA_MAX": (-8, 1), "MMAP_THRESHOLD_": (-3, 2**25), "TRIM_THRESHOLD_": (-1, 2**29)}
"""With these, glibc hands freed arrays to the next task on any thread: fresh pages are slow.
On 1.2 million rows and 17 shells they halve the page faults, and save 55 MB and up to 2 s of 15.
Each has its number for `mallopt`, and its value."""


def prepare() -> None:
    # Imports create millions of objects and no garbage; not looking for any saves 0.16 s.
    gc.set_threshold(1_000_000, 20, 50)
    # Dask runs one task per core, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    recycle_memory()
    stop_on_signals()


def recycle_memory() -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for number, value in MALLOC.values():
            mallopt(number, value)


def import_lightly() -> None:
    """Dask loads scipy.sparse and scipy.fft, if it can, for features that we never use.

    Hiding them while it is imported saves 0.25 s.
    """
    if "scipy" not in sys.modules:
        sys.modules["scipy"] = None  # type: ignore[assignment]
        try:
            import dask.array  # noqa: F401
        finally:
            del sys.modules["scipy"]


def leave(status: int) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:  # its reader has left, which Python's own last flush would report
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # Python would collect every module's objects on its way out: saves 0.3 s
    sys.exit(status)
