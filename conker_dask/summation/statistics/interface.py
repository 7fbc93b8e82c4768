"""What a statistic is: the convolutions it needs, how it is summed, and how it is finished."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.harmonics import Harmonic
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.combinations import combinations
from conker_dask.summation.dots import WIDTH, Dots
from conker_dask.summation.products import full_order
from conker_dask.summation.totals import Totals

SIDES = {"numerator": "W", "denominator": "B"}
"""Each side of the estimator, and its variable in the cube."""
LATER = ("ells4", "wedges", "split", "split_radius")
"""These options are recorded only when they are given."""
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
    wedges: int | None = None
    split: int | None = None
    split_radius: float | None = None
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

    @property
    def has_sight(self) -> bool:
        return self.largest_ell is not None or self.wedges is not None

    @property
    def later(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LATER if getattr(self, name) is not None}

    def identity(self) -> str:
        """Saved sums are filed under this text, so it changes only for a new statistic."""
        shown = ["order", "diagonal", "distinct", "largest_ell", *self.later]
        shown += ["gaps"] * bool(self.gaps)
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
    quantiles: Any = field(default=None, compare=False)  # all rows are repeated for each of these

    @property
    def suffix(self) -> str:
        return f"{self.order}{self.kind}"

    @property
    def coords(self) -> dict[str, tuple[str, Any]]:
        """The dimension and the values of each label of the rows, the outer dimension first."""
        outer = {} if self.quantiles is None else {"quantile": ("quantile", self.quantiles)}
        return outer | {name: (self.lead, values) for name, values in self.labels.items()}

    @property
    def rows(self) -> dict[str, int]:
        """The size of each dimension that the rows run along."""
        return {dim: np.size(values) for dim, values in self.coords.values()}

    @property
    def measured(self) -> np.ndarray:
        """For each row, whether it holds values."""
        first = np.atleast_1d(next(iter(self.labels.values()), 0))
        return np.tile((first % 2 == 0) | (not self.even), np.size(self.quantiles))

    def labelled(self, result: Any) -> Quantity:
        """With the rows that `result` has."""
        found = {name: result[name].values for name in self.coords}
        return replace(self, quantiles=found.pop("quantile", None), labels=found)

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

    @property
    def sight(self) -> Harmonic | None:
        """For one more weight: the first, times this harmonic in the direction of each centre."""
        return None

    @property
    def sides(self) -> Collection[str]:
        return SIDES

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

    width = WIDTH

    def __init__(self, sweep: Sweep, side: str, shells: int) -> None:
        self.sweep, self.side = sweep, side
        self.dots = Dots([full_order(shells, 2)], np.ones(1 + shells))

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        self.dots.add(weights[-1:], rows[0])

    def drain(self) -> Totals:
        return self.sweep.from_pairs(self.side, *self.dots.drain())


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
