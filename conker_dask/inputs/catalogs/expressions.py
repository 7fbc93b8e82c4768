"""Arithmetic and comparisons on columns. Text is parsed to a tree and never executed."""

import ast
import difflib
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.table import Block, Column, numbered, numbers, strings, with_nan


@dataclass(frozen=True)
class Ref:
    """A column, or one element of a vector column."""

    name: str
    index: int | None = None
    mask: str | None = None  # astropy stores masks as a second column
    unit: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"

    def read(self, block: Block) -> np.ndarray:
        values = block[self.name]
        if self.mask:
            values = with_nan(values, numbers(block[self.mask]) != 0)
        if values.ndim > 1:
            values = values.reshape(len(values), -1)[:, self.index or 0]
        return values


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]


Node = Ref | Call | float | int | str


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node

    def __call__(self, block: Block) -> Any:
        try:
            return _evaluate(self.tree, block)
        except _Unfit as error:
            raise ConkerError(f"Cannot evaluate '{self.text}': {error}") from None

    @property
    def refs(self) -> list[Ref]:
        return list(dict.fromkeys(_refs(self.tree)))


class MissingColumn(ConkerError):
    """An option names a column that the table lacks."""


@dataclass(frozen=True)
class Scope:
    """The names that an option may use: a table's columns, in any case, and some aliases."""

    label: str
    columns: Sequence[Column]
    aliases: Mapping[str, Ref] = field(default_factory=dict)

    def ref(self, column: Column, index: int | None = None) -> Ref:
        mask = f"{column.name}.mask"
        masked = any(other.name == mask for other in self.columns)
        return Ref(column.name, index, mask if masked else None, column.unit)

    def find(self, name: str) -> Column | None:
        if number := re.fullmatch(r"\$(\d+)", name):
            place = int(number[1])
            return self.columns[place - 1] if 1 <= place <= len(self.columns) else None
        found = [column for column in self.columns if column.name == name]
        found = found or [c for c in self.columns if c.name.lower() == name.lower()]
        if len(found) > 1:
            raise ConkerError(
                f"{self.label}: {name} could be {' or '.join(c.name for c in found)}. "
                "Spell it in the case of the one you mean."
            )
        return found[0] if found else None

    def resolve(self, name: str, index: int | None, flag: str) -> Ref:
        column = self.find(name)
        if column is None:
            if name.lower() in self.aliases and index is None:
                return self.aliases[name.lower()]
            raise self.missing(name, flag)
        if column.size and (index is None or not 0 <= index < column.size):
            raise ConkerError(
                f"{self.label}: column {column.name} holds {column.size} values a row. In {flag}, "
                f"choose one, from {column.name}[0] to {column.name}[{column.size - 1}]."
            )
        if index and not column.size:
            raise ConkerError(f"{self.label}: column {name} is not a vector. Check {flag}.")
        return self.ref(column, index if column.size else None)

    def missing(self, name: str, flag: str) -> ConkerError:
        lowered = {column.name.lower(): column.name for column in self.columns}
        close = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.75)
        hint = f" Did you mean {lowered[close[0]]}?" if close else ""
        if name.startswith("$"):
            name, hint = name[1:], f" Columns count from 1 to {len(self.columns)}."
        return MissingColumn(
            f"{self.label}: there is no column {name}, which {flag} asks for.{hint}\n"
            f"{self.listing()}"
        )

    def listing(self) -> str:
        names = [column.name for column in self.columns]
        bare = f" No header line has exactly {len(names)} names." * (names == numbered(len(names)))
        return f"The columns are: {', '.join(names)}.{bare}"


class _Unfit(Exception):
    """The reason why an expression cannot be used."""


_PARENTHESES = "put each comparison in parentheses, as in (Z > 0.4) & (Z < 0.7), or use 'and'."


def _real(values: Any) -> np.ndarray:
    return numbers(values).astype(np.float64, copy=False)


def truth(values: Any) -> np.ndarray:
    """Whether each value is set: neither zero nor missing."""
    values = numbers(values)
    return values if values.dtype.kind == "b" else (values != 0) & (values == values)


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    # In float64, so that small and unsigned integers cannot wrap round.
    return lambda *values: function(*map(_real, values))


def _comparison(function: np.ufunc) -> Callable[..., Any]:
    def compare(*pair: Any) -> np.ndarray:
        if any(isinstance(side, str) for side in pair):
            if any(np.asarray(side).dtype.kind in "fiub" for side in pair):
                raise _Unfit("it compares numbers with text. Leave out the quotes.")
            return function(*(strings(np.asarray(side)) for side in pair))
        sides = [numbers(side) for side in pair]
        exact = all(side.dtype.kind in "iu" for side in sides)  # 64-bit IDs do not fit a float
        return function(*(sides if exact else map(_real, sides)))

    return compare


def _bitwise(function: np.ufunc) -> Callable[..., Any]:
    def combine(*values: Any) -> np.ndarray:
        sides = [numbers(side) for side in values]
        if any(side.dtype.kind == "b" for side in sides):
            if any(s.dtype.kind == "f" and (np.abs(s - np.trunc(s)) > 0).any() for s in sides):
                raise _Unfit(_PARENTHESES)
            return function(*map(truth, sides))
        missing: Any = False
        for side in (side for side in sides if side.dtype.kind == "f"):
            if ((np.abs(side - np.trunc(side)) > 0) | (np.abs(side) > 2**53)).any():
                raise _Unfit(f"& and | need exact integers; or {_PARENTHESES}")
            missing = missing | np.isnan(side)
        result = np.asarray(function(*(side.astype(np.int64) for side in sides)))
        return with_nan(result, np.asarray(missing))

    return combine


def _invert(values: Any) -> np.ndarray:
    values = numbers(values)
    if values.dtype.kind != "b" and ((values < 0) | (values > 1)).any():
        raise _Unfit("~ needs true or false values. Test bits as in (FLAGS & 4) == 0.")
    return values == 0


_UNARY = ["abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "radians", "degrees"]
_UNARY += ["floor", "ceil", "isfinite", "isnan"]
_ARITY = dict.fromkeys(_UNARY, 1) | {"minimum": 2, "maximum": 2, "where": 3}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _arithmetic(getattr(np, name)) for name in _ARITY},
    "where": lambda test, yes, no: np.where(truth(test), _real(yes), _real(no)),
    "Add": _arithmetic(np.add),
    "Sub": _arithmetic(np.subtract),
    "Mult": _arithmetic(np.multiply),
    "Div": _arithmetic(np.divide),
    "FloorDiv": _arithmetic(np.floor_divide),
    "Mod": _arithmetic(np.mod),
    "Pow": _arithmetic(np.power),
    "USub": _arithmetic(np.negative),
    "UAdd": _real,
    "Lt": _comparison(np.less),
    "LtE": _comparison(np.less_equal),
    "Gt": _comparison(np.greater),
    "GtE": _comparison(np.greater_equal),
    "Eq": _comparison(np.equal),
    "NotEq": _comparison(np.not_equal),
    "BitAnd": _bitwise(np.bitwise_and),
    "BitOr": _bitwise(np.bitwise_or),
    "Invert": _invert,
    "Not": lambda values: numbers(values) == 0,
    "And": lambda *values: functools.reduce(np.logical_and, map(truth, values)),
    "Or": lambda *values: functools.reduce(np.logical_or, map(truth, values)),
}


def _evaluate(node: Node, block: Block) -> Any:
    if isinstance(node, Ref):
        return node.read(block)
    if isinstance(node, Call):
        return _FUNCTIONS[node.function](*(_evaluate(item, block) for item in node.arguments))
    return node


def _refs(node: Node) -> Iterator[Ref]:
    if isinstance(node, Ref):
        yield node
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from _refs(argument)


def parse(text: str, scope: Scope, flag: str) -> Expression:
    """Parse `text` and bind its names to columns. `flag` is the option that it came from."""
    text = text.strip()
    if whole := scope.find(text):
        return Expression(text, scope.resolve(text, None, flag) if whole.size else scope.ref(whole))
    odd: dict[str, str] = {}

    def placeholder(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if not name or name in ("and", "or", "not", "in"):
            return found[0]
        odd[key := f"_{len(odd)}"] = name
        return key

    # Column names need not be Python names: `log M*`, $3, class, coord.ra.
    names = r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])(\$\d+|[^\W\d][\w.]*)"""
    try:
        source = re.sub(names, placeholder, " ".join(text.splitlines()))
        if "#" in re.sub(names, "", source):
            raise SyntaxError
        tree = ast.parse(source, mode="eval").body
        return Expression(text, _Binder(scope, flag, odd).bind(tree))
    except (SyntaxError, RecursionError, MemoryError):
        reason = "it is not a valid expression. Compare with ==, and join with 'and' or 'or'."
    except _Unfit as error:
        reason = str(error)
    raise ConkerError(f"Cannot use {flag} '{text}': {reason}")


@dataclass(frozen=True)
class _Binder:
    scope: Scope
    flag: str
    names: Mapping[str, str]

    def bind(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Name(id=key):
                name = self.names.get(key, key)
                constants = {"pi": np.pi, "true": 1, "false": 0}
                if name.lower() in constants and not self.scope.find(name):
                    return constants[name.lower()]
                return self.scope.resolve(name, None, self.flag)
            case ast.Subscript(value=ast.Name(id=key), slice=ast.Constant(value=int() as index)):
                return self.scope.resolve(self.names[key], index, self.flag)
            case ast.BinOp():
                return self.call(node.op, node.left, node.right)
            case ast.UnaryOp():
                return self.call(node.op, node.operand)
            case ast.BoolOp():
                return self.call(node.op, *node.values)
            case ast.Compare():
                return self.compare(node)
            case ast.Call(func=ast.Name(id=key), keywords=[]):
                name = self.names[key].removeprefix("np.")
                if _ARITY.get(name) == len(node.args):
                    return Call(name, tuple(map(self.bind, node.args)))
        raise _Unfit(
            "only columns, numbers, + - * / ** %, comparisons, and, or, not, & | ~ and these "
            f"functions are allowed: {', '.join(_ARITY)}."
        )

    def call(self, operator: ast.AST, *operands: ast.expr) -> Node:
        name = type(operator).__name__
        if name in ("In", "NotIn") and isinstance(choices := operands[1], ast.Tuple | ast.List):
            tests = tuple(self.call(ast.Eq(), operands[0], item) for item in choices.elts)
            found = Call("Or", (*tests, 0))
            return found if name == "In" else Call("Not", (found,))
        if name not in _FUNCTIONS:
            raise _Unfit("write powers as **." if name == "BitXor" else "unknown operator.")
        return Call(name, tuple(map(self.bind, operands)))

    def compare(self, node: ast.Compare) -> Node:
        # & binds more tightly than >, so "A > 1 & B < 2" would mean "A > (1 & B) < 2".
        def is_bitwise(side: ast.expr) -> bool:
            return isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)

        holds_test = any(isinstance(inner, ast.Compare) for inner in ast.walk(node.left))
        if any(map(is_bitwise, node.comparators)) or (is_bitwise(node.left) and holds_test):
            raise _Unfit(_PARENTHESES)
        sides = [node.left, *node.comparators]
        tests = [self.call(op, *sides[i : i + 2]) for i, op in enumerate(node.ops)]
        return tests[0] if len(tests) == 1 else Call("And", tuple(tests))
