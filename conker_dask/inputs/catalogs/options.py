"""The user's choices for reading one catalog, and what is said back about them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from conker_dask.errors import ConkerError

Role = Literal["data", "randoms", "shifted", "cross", "cross-randoms", "cross-shifted"]
Kind = Literal["redshift", "distance", "cartesian"]
Columns = str | Sequence[str | int] | Mapping[str, str | int]


@dataclass(frozen=True, kw_only=True)
class Options:
    role: Role = "data"  # picks a survey's formula, and the flags that messages name
    weight: str | None = None
    where: str | None = None
    columns: Columns | None = None
    angle_unit: str | None = None
    survey: str | None = None
    drop_invalid: bool = False
    extra: tuple[tuple[str, str], ...] = ()
    h: float = 1.0  # H0 / 100: lengths declared in Mpc/h are divided by it
    length_unit: str | None = None
    periodic: bool = False  # the run has a box, so unnamed columns are x, y and z
    inherited: Sequence[str] = ()  # taken over: "where" from data, or "randoms_where"

    @property
    def randoms(self) -> bool:
        return self.role.endswith(("randoms", "shifted"))

    def flag(self, name: str) -> str:
        """The command-line flag that sets option `name` for this catalog."""
        if name == "survey":  # one for a tracer and its randoms
            return "--cross-survey" if self.role.startswith("cross") else "--survey"
        return f"--{name}" if self.role == "data" else f"--{self.role}-{name}"

    def given(self, name: str) -> str:
        """The flag that the user gave: that of the data, if these randoms took it over."""
        own, key = self.flag(name), name.replace("-", "_")
        if f"randoms_{key}" in self.inherited:
            return own.replace("shifted-", "randoms-")
        return re.sub("randoms-|shifted-", "", own) if key in self.inherited else own

    def way_out(self, name: str) -> str:
        """A line on how randoms escape an option of their data; nothing if it is their own."""
        if (own := self.flag(name)) == self.given(name):
            return ""
        nothing = {"where": f", or keep them all with {own} true", "weight": f", such as {own} 1"}
        return (
            f"\n{self.given(name)} holds for the {'shifted ' * ('shifted' in own)}randoms too. "
            f"Give them their own with {own}{nothing.get(name, '')}."
        )

    @contextmanager
    def blaming(self, name: str) -> Iterator[str]:
        """Yield the flag that was given, and add the way out to any refusal."""
        try:
            yield self.given(name)
        except ConkerError as error:
            error.args = (f"{error}{self.way_out(name)}",)
            raise


@dataclass
class Remarks:
    """Choices made for the user: notes are recorded, warnings are also issued."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
