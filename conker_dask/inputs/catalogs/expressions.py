"""Arithmetic and comparisons on columns. Text is parsed to a tree and never executed."""

import ast
import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import operators
from conker_dask.inputs.catalogs.operators import ARITY, OPERATORS, PARENTHESES, Unfit
from conker_dask.inputs.table import Block, Column, numbered, numbers, reals, with_missing


@dataclass(frozen=True)
class Ref:
    """A column, or one element of a vector column."""

    name: str
    index: int | None = None
    mask: str | None = None  # astropy stores masks as a second column
    unit: str = field(default="", compare=False)
    frame: Any = field(default=None, compare=False)  # astropy's, for an angle

    def __str__(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"

    @property
    def names(self) -> tuple[str, ...]:
        """The columns to read for it."""
        return (self.name, self.mask) if self.mask else (self.name,)

    def read(self, block: Block) -> np.ndarray:
        return self.stored(block)

    def stored(self, block: Block) -> np.ndarray:
        values = block[self.name]
        if self.mask:
            values = with_missing(values, numbers(block[self.mask]) != 0)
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
            with np.errstate(all="ignore"):
                return operators.settled(_evaluate(self.tree, block))
        except Unfit as error:
            raise ConkerError(f"Cannot evaluate '{self.text}': {error}") from None

    @property
    def refs(self) -> list[Ref]:
        return list(dict.fromkeys(node for node in _nodes(self.tree) if isinstance(node, Ref)))

    def defeats_floats(self, block: Block) -> bool:
        """Whether float64 could misjudge `block`: long integers, or a null in a negated test."""
        columns = {ref: ref.stored(block) for ref in self.refs}
        wide = {ref for ref, values in columns.items() if operators.is_wide(values)}
        numeric = {ref: values for ref, values in columns.items() if values.dtype.kind in "fiu"}
        nulls = {ref for ref, values in numeric.items() if np.isnan(reals(values)).any()}
        for call in (node for node in _nodes(self.tree) if isinstance(node, Call)):
            inner = list(_nodes(call))
            functions = {node.function for node in inner if isinstance(node, Call)}
            negated = call.function in ("NotEq", "Not", "Invert")
            if negated and functions & operators.COMPARISONS.keys() and nulls.intersection(inner):
                return True
            rounded = functions & operators.ARITHMETIC.keys() and call.function not in ("And", "Or")
            if (wide if rounded else wide & nulls).intersection(inner):
                return True
        return False


class MissingColumn(ConkerError):
    """An option names a column that the table lacks."""


@dataclass(frozen=True)
class Scope:
    """The names that an option may use: a table's columns, in any case, and some aliases."""

    label: str
    columns: Sequence[Column]
    aliases: Mapping[str, Ref] = field(default_factory=dict)
    decoded: Sequence[Ref] = ()  # these stand for their columns

    def ref(self, column: Column, index: int | None = None) -> Ref:
        if decoded := [ref for ref in self.decoded if ref.name == column.name]:
            return decoded[0]
        mask = f"{column.name}.mask"
        masked = any(other.name == mask for other in self.columns)
        return Ref(column.name, index, mask if masked else None, column.unit, column.frame)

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
        if column.ragged:
            raise ConkerError(
                f"{self.label}: column {column.name} holds a list of varying length in each row, "
                f"which {flag} cannot use.\nSave the value that you need as a column of its own."
            )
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


def _evaluate(node: Node, block: Block) -> Any:
    if isinstance(node, Ref):
        return node.read(block)
    if isinstance(node, Call):
        return OPERATORS[node.function](*(_evaluate(item, block) for item in node.arguments))
    return node


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from _nodes(argument)


def parse(text: str, scope: Scope, flag: str) -> Expression:
    """Parse `text` and bind its names to columns. `flag` is the option that it came from."""
    text = text.strip()
    if scope.find(text):
        return Expression(text, scope.resolve(text, None, flag))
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
    except Unfit as error:
        reason = str(error)
    raise ConkerError(f"Cannot use {flag} '{text}': {reason}")


def _flipping_bits(node: Node) -> Node:
    """Beside a mask, as in FLAGS & ~4, ~ flips every bit. Elsewhere it means "not"."""
    calls = [item.function for item in _nodes(node) if isinstance(item, Call)]
    if isinstance(node, Call) and calls[0] == "Invert" and not operators.COMPARISONS.keys() & calls:
        return Call("Sub", (-1, *node.arguments))
    return node


@dataclass(frozen=True)
class _Binder:
    scope: Scope
    flag: str
    names: Mapping[str, str]

    def bind(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=float() as value) if value.is_integer() and value < 2**64:
                return int(value)  # so that ID // 1e9 is exact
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
                if ARITY.get(name) == len(node.args):
                    return Call(name, tuple(map(self.bind, node.args)))
        raise Unfit(
            "only columns, numbers, + - * / // ** %, comparisons, and, or, not, & | ~ << >> and "
            f"these functions are allowed: {', '.join(ARITY)}."
        )

    def call(self, operator: ast.AST, *operands: ast.expr) -> Node:
        name = type(operator).__name__
        if name in ("In", "NotIn") and isinstance(choices := operands[1], ast.Tuple | ast.List):
            tests = tuple(self.call(ast.Eq(), operands[0], item) for item in choices.elts)
            found = Call("Or", (*tests, 0))
            return found if name == "In" else Call("Not", (found,))
        if name in ("LShift", "RShift"):
            value, places = map(self.bind, operands)
            return Call(
                "Mult" if name == "LShift" else "FloorDiv", (value, Call("Pow", (2, places)))
            )
        if name not in OPERATORS:
            raise Unfit("write powers as **." if name == "BitXor" else "unknown operator.")
        arguments = tuple(map(self.bind, operands))
        if name in ("BitAnd", "BitOr") and not all(Expression("", a).refs for a in arguments):
            arguments = tuple(map(_flipping_bits, arguments))
        return Call(name, arguments)

    def compare(self, node: ast.Compare) -> Node:
        # & binds more tightly than >, so "A > 1 & B < 2" would mean "A > (1 & B) < 2".
        def is_bitwise(side: ast.expr) -> bool:
            return isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)

        holds_test = any(isinstance(inner, ast.Compare) for inner in ast.walk(node.left))
        if any(map(is_bitwise, node.comparators)) or (is_bitwise(node.left) and holds_test):
            raise Unfit(PARENTHESES)
        sides = [node.left, *node.comparators]
        tests = [self.call(op, *sides[i : i + 2]) for i, op in enumerate(node.ops)]
        return tests[0] if len(tests) == 1 else Call("And", tuple(tests))
