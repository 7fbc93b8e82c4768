"""What a statistic is: the convolutions it needs, how it is summed, and how it is finished."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from conker_dask.geometry.harmonics import Harmonic
from conker_dask.geometry.occupied import Cells
from conker_dask.summation.combinations import combinations
from conker_dask.summation.totals import Totals

SIDES = {"numerator": "W", "denominator": "B"}
"""Each side of the estimator, and its variable in the cube."""


@dataclass(frozen=True)
class Request:
    """The summation stage's options."""

    order: int = 3
    diagonal: int = 0
    distinct: bool = False  # whether self-pairs are removed
    largest_ell: int | None = None
    ells4: int | None = None
    los: str | None = None
    jackknife: int | None = None
    regions: Any = field(default=None, compare=False)

    def identity(self) -> str:
        """Saved sums are filed under this text, so it changes only for a new statistic."""
        shown = ["order", "diagonal", "distinct", "largest_ell"]
        shown += ["ells4"] * (self.ells4 is not None)
        return f"Request({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


@dataclass(frozen=True)
class Quantity:
    """The layout of a variable: rows along `lead`, if any, by combinations of radii."""

    order: int
    kind: str  # its name is "xi", "numerator" or "denominator", then the order and then this
    radii: int  # how many are free
    apart: bool = False  # whether they must differ
    lead: str = ""
    labels: Mapping[str, Any] = field(default_factory=dict, compare=False)  # along `lead`
    even: bool = False  # whether odd multipoles are left blank

    @property
    def suffix(self) -> str:
        return f"{self.order}{self.kind}"

    @property
    def measured(self) -> np.ndarray:
        """For each row, whether it holds values."""
        first = np.atleast_1d(next(iter(self.labels.values()), 0))
        return (first % 2 == 0) | (not self.even)

    def entries(self, shells: int) -> np.ndarray:
        """The shell indices of each unique combination."""
        rows = combinations(shells, self.radii)
        return rows[np.diff(rows).all(axis=1)] if self.apart else rows


class Weighting(NamedTuple):
    """One convolution of every shell: of the weights to a power, or with a harmonic."""

    power: int = 1
    harmonic: Harmonic | None = None


class Accumulator(Protocol):
    width: int  # the cells in a block

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        """Take a block: the weights on (weight, cell), the rows on (weighting, shell, cell)."""

    def drain(self) -> Totals:
        """The sums so far, which then start again from zero."""


class Sweep(ABC):
    """One pass over the centres of a tile. Equal sweeps of different statistics are made once."""

    dtype: ClassVar[type] = np.float64

    @property
    @abstractmethod
    def name(self) -> int | str | None:
        """What tells its saved sums from those of other sweeps."""

    @property
    @abstractmethod
    def weightings(self) -> Sequence[Weighting]:
        """The convolutions that it needs at once."""

    @abstractmethod
    def start(
        self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]
    ) -> Accumulator:
        """Begin to sum blocks of these: the centres' weights, and each weighting's shells."""

    def centres(self, side: str) -> Sequence[str]:
        """The cube's variables that give the centres their weights."""
        return [f"{SIDES[side]}0"]

    def reweigh(self, weight: np.ndarray, cells: Cells, axes: Sequence[np.ndarray]) -> Any:
        """One more weight, from the first and from where the cells lie; or None."""
        return None

    def only_pairs(self, side: str) -> str | None:
        """If all it does is to sum the last weight times each shell, the name of that sum."""
        return None

    def table_bytes(self, shells: int, regions: int) -> int:
        """The memory for its sums, if that is more than a few MB."""
        return 0


class Statistic(ABC):
    @classmethod
    @abstractmethod
    def wanted(cls, request: Request) -> Sequence[Statistic]:
        """Those of this kind that the request asks for."""

    @property
    @abstractmethod
    def sums(self) -> Sequence[Quantity]:
        """What is summed over centres. Each has a numerator and a denominator."""

    @abstractmethod
    def sweeps(self) -> Sequence[Sweep]:
        """The passes that yield those sums."""

    @property
    def estimates(self) -> Sequence[Quantity]:
        """What `finish` makes of the sums."""
        return self.sums

    def names(self, side: str, quantity: Quantity) -> list[str]:
        """A sum's names in the totals, which hold equal shares of its rows."""
        return [side + quantity.suffix]

    def finish(self, *sums: np.ndarray) -> Sequence[np.ndarray]:
        """The estimates on (sample, row, entry), from each sum on (side, sample, row, entry)."""
        return [np.divide(n, d, out=np.full_like(n, np.nan), where=d != 0) for n, d in sums]

    def check(self, shells: int, regions: int) -> None:  # noqa: B027
        """Refuse what cannot be measured."""
