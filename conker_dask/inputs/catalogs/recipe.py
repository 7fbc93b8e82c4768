"""Turning blocks of a table's columns into validated float64 positions and weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.inputs.catalogs.expressions import Expression, Ref
from conker_dask.inputs.catalogs.operators import truth
from conker_dask.inputs.catalogs.options import Kind, Options
from conker_dask.inputs.table import Block, numbers, reals

Tally = dict[str, int]

MAX_REDSHIFT = 20.0
_HUGE = 1e30  # beyond any real value, and short of the largest float32, a common placeholder
_POLE = 90.00001  # pi / 2 in float32 is slightly more than 90 degrees

# Outside the first range a value is invalid, and may be dropped. Outside the second it hints
# that the whole column is misread, so dropping it would hide the fault.
_LIMITS = {
    "ra": ((-360.0, 720.0), (-360.0, 720.0)),
    "dec": ((-360.0, 360.0), (-_POLE, _POLE)),
    "redshift": ((0.0, _HUGE), (0.0, MAX_REDSHIFT)),
    "distance": ((0.0, _HUGE), (0.0, _HUGE)),
}
_ANY = ((-_HUGE, _HUGE), (-_HUGE, _HUGE))


@dataclass(frozen=True)
class Output:
    """One column of the result."""

    name: str
    expression: Expression
    scale: float = 1.0
    unit: str = ""  # in the file
    role: str = ""  # differs from the name for cz

    @property
    def formula(self) -> str:
        text, tree = self.expression.text, self.expression.tree
        if isinstance(tree, Ref) and type(tree) is not Ref:  # decoded or turned, not just scaled
            return f"{text} in {self.unit}"
        return text if self.scale == 1 else f"({text}) * {float(self.scale)!r}"

    def faults(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which values are invalid, and which others are implausible."""
        valid, plausible = (
            (values >= low) & (values <= high) for low, high in _LIMITS.get(self.name, _ANY)
        )
        return ~valid, valid & ~plausible

    def accepts(self, values: np.ndarray) -> bool:
        low, high = _LIMITS.get(self.name, _ANY)[1]
        return not len(values) or bool(values.min() >= low and values.max() <= high)


class BadRows(Exception):
    """A block holds rows that must be refused. Whoever knows the whole table counts them."""


@dataclass(frozen=True)
class Recipe:
    kind: Kind
    outputs: tuple[Output, ...]
    where: Expression | None
    options: Options
    why: str  # the reason for the weight
    exact: bool = False  # a sample shows that float arithmetic would give other rows

    @property
    def needed(self) -> list[str]:
        """The columns to read."""
        refs = [ref for expression in self.expressions for ref in expression.refs]
        return list(dict.fromkeys(name for ref in refs for name in ref.names))

    @property
    def expressions(self) -> list[Expression]:
        return [*(output.expression for output in self.outputs), *filter(None, [self.where])]

    @property
    def weight(self) -> str:
        return self.outputs[3].expression.text

    def fill(self, block: Block, out: Block, at: int) -> tuple[Block, Any]:
        """Write the rows that pass the cut at `at` in `out`; return them and their indices."""
        rows, block = _length(block), dict(block)  # `Turned` keeps its work in the block
        kept: Any = slice(None)
        with np.errstate(all="ignore"):
            if self.where:
                kept = np.flatnonzero(np.broadcast_to(truth(self.where(block)), rows))
                rows = len(kept)
            views = {name: column[at : at + rows] for name, column in out.items()}
            for output in self.outputs:
                values = output.expression(block)
                values = reals(values) if np.ma.isMA(values) else numbers(values)
                views[output.name][:] = values[kept] if values.ndim else values
                if output.scale != 1:
                    views[output.name] *= output.scale
        return views, kept

    def unchecked(self, blocks: Iterable[Block]) -> Iterator[tuple[Block, Block, Any]]:
        """Each block with its converted rows, valid or not, and their indices."""
        for block in blocks:
            yield block, *self.fill(block, self.empty(_length(block)), 0)

    def empty(self, rows: int = 0) -> Block:
        return {output.name: np.empty(rows) for output in self.outputs}

    def convert(self, blocks: Iterable[Block], capacity: int) -> tuple[Block, Tally]:
        """All valid rows of `blocks` that pass the cut. Raises `BadRows`."""
        out = self.empty(capacity)
        read = passed = filled = 0
        for block in blocks:
            rows = _length(block)
            if filled + rows > capacity:
                capacity = filled + rows + capacity // 4
                for name, column in out.items():
                    out[name] = np.empty(capacity)
                    out[name][:filled] = column[:filled]
            count, valid = self._keep_valid(self.fill(block, out, filled)[0])
            read, passed, filled = read + rows, passed + count, filled + valid
        for column in out.values():
            column.resize(filled, refcheck=False)  # in place; no view of it is left
        return out, {"read": read, "cut": read - passed, "dropped": passed - filled}

    def _keep_valid(self, views: Block) -> tuple[int, int]:
        """Move the valid rows to the front; return the number of rows before and after."""
        rows = _length(views)
        suspects = [output for output in self.outputs if not output.accepts(views[output.name])]
        if not suspects:
            return rows, rows
        invalid, implausible = np.any([o.faults(views[o.name]) for o in suspects], axis=0)
        if not self.options.drop_invalid or (implausible & ~invalid).any():
            raise BadRows
        valid = np.flatnonzero(~invalid)
        for column in views.values():
            column[: len(valid)] = column[valid]
        return rows, len(valid)


def _length(block: Block) -> int:
    return len(next(iter(block.values())))
