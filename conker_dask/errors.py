"""The one exception and the one warning that users are meant to see."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)
_strict: ContextVar[bool] = ContextVar("strict", default=False)


class ConkerError(ValueError):
    """Input or settings that cannot work. The message names the value and the way out."""


class ConkerWarning(UserWarning):
    """Something that may make a result wrong, though the run can go on."""


def warn(message: str) -> None:
    """Issue a `ConkerWarning`. Runs print these and record them in the result."""
    if (recorded := _recorded.get()) is not None:
        if message in recorded:
            return
        recorded.append(message)
    if _strict.get():
        raise ConkerError(f"{message}\nThis warning is an error because of --strict.")
    warnings.warn(message, ConkerWarning, stacklevel=3)


@contextmanager
def recording_warnings(*, strict: bool = False) -> Iterator[list[str]]:
    """Collect the messages given to `warn`, and let each through only once, or raise it."""
    messages: list[str] = []
    token, before = _recorded.set(messages), _strict.set(strict or _strict.get())
    try:
        yield messages
    finally:
        _recorded.reset(token)
        _strict.reset(before)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConkerError(
            f"This needs {module.partition('.')[0]}, which comes with the '{extra}' extra.\n"
            f"In your clone of conker-dask, run: pip install '.[{extra}]'"
        ) from error


def expect_dataset(value: Any, name: str, makers: str) -> None:
    """Refuse a path or a single array where an xarray dataset is wanted."""
    if not hasattr(value, "data_vars"):
        raise ConkerError(f"{name} is a {type(value).__name__}; give the dataset from {makers}.")
