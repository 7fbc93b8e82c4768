"""Conditions on rows, applied to a footprint or an n(z) table, which have positions only."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.expressions import Call, Expression, Node, Ref, Scope, parse
from conker_dask.inputs.catalogs.names import plays
from conker_dask.inputs.catalogs.operators import truth


class _AnyName(Scope):
    def resolve(self, name: str, index: int | None, flag: str) -> Ref:
        return Ref(name, index)


@dataclass(frozen=True)
class Cut:
    """Conditions that must all hold, on the positions that play `roles`."""

    conditions: tuple[Expression, ...]
    roles: tuple[str, ...]
    degrees: tuple[float, ...] = (1, 1)  # per unit of RA and Dec in the conditions

    @classmethod
    def of(cls, text: str | None, roles: tuple[str, ...], flag: str, *, strict: bool) -> Cut:
        """The conditions joined by "and" in `text`; unless `strict`, less any on other columns."""
        tree = parse(str(text), _AnyName(flag, ()), flag).tree if text else 1
        kept = []
        for condition in (Expression(str(text), node) for node in _conjuncts(tree)):
            others = [ref.name for ref in condition.refs if not _role(ref, roles)]
            if others and strict:
                raise ConkerError(
                    f"Cannot use {flag} '{text}': it names {others[0]}, and a footprint has only "
                    "RA and DEC, in degrees."
                )
            if condition.refs and not others:
                kept.append(condition)
        return cls(tuple(kept), roles)

    def __call__(self, **positions: np.ndarray) -> np.ndarray:
        """RA runs from 0, or from -180 if the conditions treat it as signed."""
        if "ra" in positions and any(_is_signed(item.tree) for item in self.conditions):
            positions["ra"] = (positions["ra"] + 180) % 360 - 180
        if "ra" in positions:
            positions |= {
                k: positions[k] / d for k, d in zip(("ra", "dec"), self.degrees, strict=True)
            }
        kept = np.ones(len(positions[self.roles[0]]), bool)
        for condition in self.conditions:
            columns = {ref.name: positions[_role(ref, self.roles)] for ref in condition.refs}
            kept &= truth(condition(columns))
        return kept

    def identity(self) -> list[str]:
        unit = f" (in units of {self.degrees[0]:.4g} degrees)" * (self.degrees[0] != 1)
        return [condition.text + unit for condition in self.conditions[:1]]


def _role(ref: Ref, roles: tuple[str, ...]) -> str:
    return next((role for role in roles if plays(ref.name, role)), "")


def _conjuncts(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and node.function in ("And", "BitAnd"):
        for argument in node.arguments:
            yield from _conjuncts(argument)
    else:
        yield node


def _is_signed(node: Node) -> bool:
    """Whether RA is compared with a negative number, or its sign is dropped."""
    if not isinstance(node, Call):
        return False
    if any(isinstance(item, Ref) and plays(item.name, "ra") for item in node.arguments):
        negated = (isinstance(item, Call) and item.function == "USub" for item in node.arguments)
        return node.function == "abs" or any(negated)
    return any(map(_is_signed, node.arguments))
