"""Small loops, compiled by LLVM for the processor at hand when they are first called.

The machine code runs without the GIL. It checks no bounds: that is the caller's job.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import threading
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.runtime.assembly import written

_lock, _serial = threading.Lock(), itertools.count()


def aligned(size: int) -> np.ndarray:
    """`size` floats, not set, that start on a line of the cache."""
    raw = np.empty(size + 16, np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][:size]


class compiled:
    """Decorates a function whose arguments are annotated with the classes of `assembly.py`."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._machine_code: Any = None

    @property
    def address(self) -> int:
        self._prepare()
        return self._address

    def __call__(self, *arguments: Any) -> None:
        self._prepare()
        pairs = zip(self._kinds, arguments, strict=True)
        self._machine_code(*(kind.argument(value) for kind, value in pairs))

    def _prepare(self) -> None:
        if self._machine_code is None:  # once it is there, no call waits for another's compiling
            with _lock:
                if self._machine_code is None:
                    self._compile()

    def _compile(self) -> None:
        hints = typing.get_type_hints(self._function)
        self._kinds = [kind for name, kind in hints.items() if name != "return"]
        name = f"{self._function.__name__}.{next(_serial)}"
        self._address = _assemble(name, written(self._function, name, self._kinds))
        signature = ctypes.CFUNCTYPE(None, *(kind.ctype for kind in self._kinds))
        self._machine_code = signature(self._address)


def _assemble(name: str, assembly: str) -> int:
    """The function's address, which holds until the process ends."""
    import llvmlite.binding as llvm

    engine, context = _engine()
    module = llvm.parse_assembly(assembly, context)
    module.verify()
    engine.add_module(module)
    engine.finalize_object()
    return engine.get_function_address(name)


@functools.cache
def _engine() -> tuple[Any, Any]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise ConkerError(
            f"This system does not let a program compile code as it runs ({error.strerror}).\n"
            "With SELinux, the setting that forbids it is deny_execmem."
        ) from error
    features = ""
    with suppress(RuntimeError):  # unknown on some systems, where the processor's name implies them
        features = llvm.get_host_cpu_features().flatten()
    target, context = llvm.Target.from_triple(llvm.get_process_triple()), llvm.create_context()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine), context
