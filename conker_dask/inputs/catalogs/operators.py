"""What expressions compute. Integers stay exact, and a test of a null is neither true nor false.

A null is a NaN or a masked value. Integers beyond 64 bits are arrays of Python's own.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from conker_dask.inputs.table import reals, strings

PARENTHESES = "put each comparison in parentheses, as in (Z > 0.4) & (Z < 0.7), or use 'and'."


class Unfit(Exception):
    """The reason why an expression cannot be used."""


def truth(values: Any) -> np.ndarray:
    """Whether each value is set: neither zero nor null."""
    values, null = _split(values)
    return values.astype(bool) & ~null if null.any() else values.astype(bool, copy=False)


def settled(values: Any) -> Any:
    """Used as a number, a test of a null counts as failed."""
    return values.filled(False) if np.ma.isMA(values) and values.dtype == bool else values


def is_wide(values: np.ndarray) -> bool:
    """Whether these are integers that a float would round."""
    return values.dtype.kind in "iuO" and bool((np.abs(reals(values)) >= 2**53).any())


def _split(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Plain numbers, and which of them are null."""
    plain = np.ma.getdata(values)
    if plain.dtype.kind in "iub":
        return plain, np.ma.getmask(values)
    floats = reals(values)
    null = np.isnan(floats)
    if plain.dtype.kind != "f" and not (floats % 1 > 0).any():  # text, or Python's integers
        with suppress(ValueError, OverflowError):
            return np.vectorize(int, [object])(np.where(null, 0, plain.astype(object))), null
    return floats, null


def _splits(values: tuple[Any, ...]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    sides, nulls = zip(*map(_split, values), strict=True)
    return sides, functools.reduce(np.logical_or, [n for n in nulls if n.any()] or [np.ma.nomask])


def _joined(values: Any, null: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    return np.ma.MaskedArray(values, np.broadcast_to(null, values.shape)) if null.any() else values


def _real(function: np.ufunc) -> Callable[..., Any]:
    return lambda *values: function(*(reals(settled(side)) for side in values))


def _whole(function: np.ufunc) -> Callable[..., Any]:
    """Integers give integers, in a type wide enough that they never wrap round."""

    def compute(*values: Any) -> np.ndarray:
        estimate = _real(function)(*values)
        if any(np.ma.getdata(side).dtype.kind == "f" for side in values):
            return estimate
        null = ~np.isfinite(estimate)  # also after a division by zero
        sides, missing = _splits(tuple(map(settled, values)))
        sides = tuple(np.where(null, 1, side) for side in sides) if null.any() else sides
        largest = np.max(np.abs(estimate), where=~null, initial=0)
        fractions = function is np.power and (sides[1] < 0).any()
        if fractions or largest > 1e38 or any(side.dtype.kind == "f" for side in sides):
            return estimate
        fits = largest < 9e18 and all((np.abs(reals(side)) < 9e18).all() for side in sides)
        exact = function(*(side.astype(np.int64 if fits else object) for side in sides))
        return _joined(np.asarray(exact, np.int64 if largest < 9e18 else None), null | missing)

    return compute


def _comparison(function: np.ufunc) -> Callable[..., Any]:
    def compare(*pair: Any) -> np.ndarray:
        if any(isinstance(side, str) for side in pair):
            if any(np.asarray(side).dtype.kind in "fiub" for side in pair):
                raise Unfit("it compares numbers with text. Leave out the quotes.")
            return function(*(strings(np.asarray(side)) for side in pair))
        sides, null = _splits(pair)
        if any(side.dtype.kind == "f" for side in sides):
            exact = any(side.ndim and is_wide(side) for side in sides)
            sides = tuple(side.astype(object if exact else float, copy=False) for side in sides)
        return _joined(function(*sides), null)

    return compare


def _all(*values: Any) -> np.ndarray:
    """True if all are, false if any is, and otherwise null."""
    parts = [_split(side) for side in values]
    if not any(null.any() for _, null in parts):
        return functools.reduce(np.logical_and, (side.astype(bool) for side, _ in parts))
    false = functools.reduce(np.logical_or, ((side == 0) & ~null for side, null in parts))
    return _joined(~false, functools.reduce(np.logical_or, (null for _, null in parts)) & ~false)


def _not(values: Any) -> np.ndarray:
    values, null = _split(values)
    return _joined(values == 0, null)


def _any(*values: Any) -> np.ndarray:
    return _not(_all(*map(_not, values)))


def _bitwise(function: np.ufunc, logical: Callable[..., Any]) -> Callable[..., Any]:
    def combine(*values: Any) -> np.ndarray:
        sides, null = _splits(values)
        floats = [side for side in sides if side.dtype.kind == "f"]
        if any((side % 1 > 0).any() for side in floats):
            raise Unfit(f"& and | need exact integers; or {PARENTHESES}")
        if any(side.dtype.kind == "b" for side in sides):
            return logical(*values)
        if any((np.abs(side) > 2**53).any() for side in floats):
            raise Unfit("& and | need exact integers, and floats beyond 2**53 have lost bits.")
        bits = [np.where(null, 0, side) if null.any() else side for side in sides]
        bits = [side.astype(np.int64) if side.dtype.kind == "f" else side for side in bits]
        if np.result_type(*bits).kind == "f":  # signed with unsigned
            signed = any((side < 0).any() for side in bits)
            bits = [side.astype(object if signed else np.uint64) for side in bits]
        return _joined(function(*bits), null)

    return combine


def _invert(values: Any) -> np.ndarray:
    if ((plain := reals(values)) < 0).any() or (plain > 1).any():
        raise Unfit("~ needs true or false values. Test bits as in (FLAGS & 4) == 0.")
    return _not(values)


def _where(test: Any, yes: Any, no: Any) -> np.ndarray:
    (yes, yes_null), (no, no_null), test = _split(settled(yes)), _split(settled(no)), truth(test)
    if "f" not in yes.dtype.kind + no.dtype.kind and np.result_type(yes, no).kind == "f":
        yes = yes.astype(object)  # signed with unsigned
    return _joined(np.where(test, yes, no), np.where(test, yes_null, no_null))


_REAL = ["sqrt", "exp", "log", "log10", "sin", "cos", "tan", "radians", "degrees"]
_REAL += ["isfinite", "isnan"]
_WHOLE = {"abs": 1, "floor": 1, "ceil": 1, "minimum": 2, "maximum": 2}
ARITY = dict.fromkeys(_REAL, 1) | _WHOLE | {"where": 3}
ARITHMETIC: dict[str, Any] = {"Add": np.add, "Sub": np.subtract, "Mult": np.multiply}
ARITHMETIC |= {"FloorDiv": np.floor_divide, "Mod": np.mod, "Pow": np.power}
ARITHMETIC |= {"USub": np.negative, "UAdd": np.positive}
ARITHMETIC |= {name: getattr(np, name) for name in _WHOLE}
COMPARISONS = {"Lt": np.less, "LtE": np.less_equal, "Gt": np.greater, "GtE": np.greater_equal}
COMPARISONS |= {"Eq": np.equal, "NotEq": np.not_equal}
OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _real(getattr(np, name)) for name in _REAL},
    **{name: _whole(function) for name, function in ARITHMETIC.items()},
    **{name: _comparison(function) for name, function in COMPARISONS.items()},
    "Div": _real(np.divide),
    "BitAnd": _bitwise(np.bitwise_and, _all),
    "BitOr": _bitwise(np.bitwise_or, _any),
    "Invert": _invert,
    "Not": _not,
    "And": _all,
    "Or": _any,
    "where": _where,
}
