"""Argument checks shared by the mock generators."""

import math
from numbers import Integral, Real
from typing import Any

from conker_dask.errors import ConkerError


def whole_number(name: str, value: Any, *, least: int) -> int:
    """`value` as an int. Whole floats such as 1e6 pass."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ConkerError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def number(name: str, value: Any, *, least: float, most: float) -> float:
    """`value` as a float in [least, most]."""
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise ConkerError(f"{name} is {value!r}. Give a number from {least:g} to {most:g}.")
    return float(value)


def interval(
    name: str, value: Any, *, least: float, most: float, ordered: bool = True
) -> tuple[float, float]:
    """`value` as two different floats in [least, most]."""
    try:
        low, high = (float(end) for end in (() if isinstance(value, str) else value))
    except (TypeError, ValueError):
        low = high = math.nan
    inside = least <= low <= most and least <= high <= most
    if not inside or low == high or (ordered and low > high):
        raise ConkerError(
            f"{name} is {value!r}. Give two different numbers from {least:g} to {most:g}"
            + (", the lower first." if ordered else ".")
        )
    return low, high
