"""Readers of settings' values, whether typed on a command line or passed from Python."""

import math
import numbers
import os
from collections.abc import Callable
from typing import Any

Reader = Callable[[Any], Any]
"""Returns a value, or its text, in standard form; or raises ValueError with what it needs."""


def number(low: float = -math.inf, *, above: bool = False) -> Reader:
    def read(value: Any) -> float:
        wanted = "a number" + (
            f" {'above' if above else 'of at least'} {low:g}" * (low > -math.inf)
        )
        try:
            found = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            found = math.nan
        if not math.isfinite(found) or found < low or (above and found == low):
            raise ValueError(wanted)
        return found

    return read


def whole(low: int, high: float = math.inf) -> Reader:
    def read(value: Any) -> int:
        try:
            found = number(low)(value)
        except ValueError:
            found = math.nan
        if found % 1 or found > high:
            raise ValueError(f"a whole number from {low}" + f" to {high:,}" * (high < math.inf))
        return int(found)

    return read


def several(read: Reader, wanted: str, count: int | None = None) -> Reader:
    def read_all(value: Any) -> tuple[Any, ...]:
        items = value.split(",") if isinstance(value, str) else value
        try:
            found = tuple(map(read, [items] if isinstance(items, numbers.Number) else items))
        except (TypeError, ValueError):
            raise ValueError(wanted) from None
        if count and len(found) != count:
            raise ValueError(wanted)
        return found

    return read_all


def one_of(*choices: str) -> Reader:
    def read(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return value.lower()

    read.choices = choices  # type: ignore[attr-defined]
    return read


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def edge_list(value: Any) -> tuple[float, ...]:
    wanted = "START:STOP:STEP, log:START:STOP:BINS, or a list such as 10,20,40"
    if isinstance(value, str) and value.strip().lower().startswith("log:"):
        return _logarithmic(value.split(":")[1:])
    if not isinstance(value, str) or ":" not in value:
        return several(number(), wanted)(value)
    parts = several(number(), wanted)(value.split(":"))
    if len(parts) != 3 or parts[2] <= 0 or parts[1] <= parts[0]:
        raise ValueError("START:STOP:STEP with edges that rise")
    start, stop, step = parts
    steps = (stop - start) / step
    if steps > 1e5 or not math.isclose(steps, round(steps)):
        raise ValueError(f"a step that goes a modest whole number of times into {stop - start:g}")
    return tuple(float(f"{start + n * step:.14g}") for n in range(round(steps) + 1))


def _logarithmic(parts: list[str]) -> tuple[float, ...]:
    wanted = "log:START:STOP:BINS, with 0 < START < STOP and a modest whole number of bins"
    values = several(number(0, above=True), wanted)(parts)
    if len(values) != 3 or values[1] <= values[0] or values[2] % 1 or values[2] > 1e5:
        raise ValueError(wanted)
    start, stop, bins = values
    # Rounded, so that an edge such as the 20 of log:10:80:3 is exact, and ties fall as typed.
    return tuple(
        float(f"{start * (stop / start) ** (n / bins):.14g}") for n in range(int(bins) + 1)
    )


def in_length_unit(value: Any, h: float) -> Any:
    """An astropy quantity, or a list of them, as numbers in Mpc: that is Mpc/h where h is 1."""
    if isinstance(value, list | tuple):
        return [in_length_unit(item, h) for item in value]
    if not hasattr(value, "unit"):
        return value
    from conker_dask.inputs.units import length_scale

    scale, per_h = length_scale(str(value.unit))
    if not scale:
        raise ValueError("a length")
    return (value.value * scale / (h if per_h else 1)).tolist()


def anything(value: Any) -> Any:
    return value


def source(value: Any) -> Any:
    """Paths become text; tables and arrays stay as they are."""
    if isinstance(value, list | tuple) and all(isinstance(v, str | os.PathLike) for v in value):
        return source(value[0]) if len(value) == 1 else [os.fspath(path) for path in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def sources(value: Any) -> Any:
    """Like `source`, for settings that take several files on the command line."""
    return source(value)
