"""The user's choices for reading one catalog, and what is said back about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

Role = Literal["data", "randoms", "cross", "cross-randoms"]
Kind = Literal["redshift", "distance", "cartesian"]
Columns = str | Sequence[str | int] | Mapping[str, str | int]


@dataclass(frozen=True, kw_only=True)
class Options:
    role: Role = "data"
    weight: str | None = None
    where: str | None = None
    columns: Columns | None = None
    angle_unit: str | None = None
    survey: str | None = None
    drop_invalid: bool = False
    extra: tuple[tuple[str, str], ...] = ()
    h: float = 1.0
    length_unit: str | None = None
    periodic: bool = False  # the run has a box
    inherited: frozenset[str] = frozenset()  # options that randoms took over from their data

    @property
    def randoms(self) -> bool:
        return self.role.endswith("randoms")

    def flag(self, name: str) -> str:
        """The command-line flag that sets option `name` for this catalog."""
        if name == "survey":  # one for a tracer and its randoms
            return "--cross-survey" if self.role.startswith("cross") else "--survey"
        return f"--{name}" if self.role == "data" else f"--{self.role}-{name}"


@dataclass
class Remarks:
    """Choices made for the user: notes are recorded, warnings are also issued."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
