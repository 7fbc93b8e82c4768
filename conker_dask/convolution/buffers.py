"""Work buffers that tasks take in turn: touching fresh memory costs as much as an FFT pass."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from conker_dask.runtime.jit import aligned


class Pool:
    """Lends at most `slots` buffers at once, which also bounds the memory of running tasks."""

    def __init__(self, slots: int) -> None:
        self._turns = threading.Semaphore(slots)
        self._free: list[np.ndarray] = []

    @contextmanager
    def borrow(self, size: int) -> Iterator[np.ndarray]:
        """`size` floats, `aligned`, with whatever was left in them."""
        with self._turns:
            try:
                buffer = self._free.pop()
            except IndexError:
                buffer = np.empty(0, np.float32)
            if len(buffer) < size:
                del buffer
                buffer = aligned(size)
            try:
                yield buffer[:size]
            finally:
                self._free.append(buffer)


_pools: weakref.WeakValueDictionary[int, Pool] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def shared_pool(slots: int) -> Pool:
    """This process's pool. Spectra hold on to it, so it is freed with the last of them."""
    with _lock:
        return _pools.setdefault(slots, Pool(slots))
