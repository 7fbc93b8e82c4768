"""What a statistic is: the convolutions it needs, how it is summed, and how it is finished."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.kernels import Weighting
from conker_dask.geometry.occupied import Cells
from conker_dask.summation.combinations import combinations
from conker_dask.summation.totals import Totals

SIDES = {"numerator": "W", "denominator": "B"}
"""Each side of the estimator, and its variable in the cube."""
OVERLAP = 1.9
"""Shells that lie this many cells apart share at most about 1% of an object's cloud."""


@dataclass(frozen=True)
class Request:
    """The summation stage's options."""

    order: int = 3
    diagonal: int = 0
    distinct: bool = False  # whether self-pairs are removed
    largest_ell: int | None = None
    ells4: int | None = None
    gaps: int = 0  # with clouds and `distinct`: how many shells apart one object can reach
    los: str | None = None
    jackknife: int | None = None
    regions: Any = field(default=None, compare=False)

    def on(self, low: Any, high: Any, cell_size: float) -> Request:
        """For shells between these edges, and fields that were painted with clouds."""
        if not self.distinct:
            return self
        if not np.allclose(low[1:], high[:-1]):
            raise ConkerError("To remove self-pairs of clouds, keep an unbroken range of radii.")
        return replace(self, gaps=math.ceil(OVERLAP * cell_size / np.subtract(high, low).min()))

    def identity(self) -> str:
        """Saved sums are filed under this text, so it changes only for a new statistic."""
        shown = ["order", "diagonal", "distinct", "largest_ell"]
        shown += ["ells4"] * (self.ells4 is not None) + ["gaps"] * bool(self.gaps)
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

    @property
    def is_linear(self) -> bool:
        """Whether all it does is to sum the last weight times each shell."""
        return False

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        """Then it is given those sums, where they can be had without computing any shell."""
        raise NotImplementedError

    def table_bytes(self, shells: int, regions: int) -> int:
        """The memory for its sums, if that is more than a few MB."""
        return 0


class Pairs:
    """The accumulator of a linear sweep."""

    width = 8192

    def __init__(self, sweep: Sweep, side: str, shells: int) -> None:
        self.sweep, self.side, self.sums = sweep, side, np.zeros(shells)

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        self.sums += np.dot(rows[0], weights[-1])

    def drain(self) -> Totals:
        sums, self.sums = self.sums, np.zeros_like(self.sums)
        return self.sweep.from_pairs(self.side, sums)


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
