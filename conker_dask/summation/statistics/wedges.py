"""The 2pcf in equal bins of |mu|, the cosine of the angle to the line of sight.

About an axis, each wedge is a kernel of its own. A line of sight that turns from centre to centre
has no such kernel, so there the counts are those of the Legendre series, integrated over the wedge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.harmonics import Harmonic, Pattern, Wedge
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.statistics.interface import Pairs, Quantity, Request, Statistic, Sweep
from conker_dask.summation.totals import Sums, Totals

FEWEST_ELLS, MOST_ELLS = 4, 8


@dataclass(frozen=True)
class Wedges(Statistic):
    count: int
    los: str

    @classmethod
    def wanted(cls, request: Request) -> list[Wedges]:
        return [cls(request.wedges, request.los or "local")] if request.wedges else []

    @property
    def sums(self) -> list[Quantity]:
        mu = np.arange(self.count + 1) / self.count
        labels = {"wedge": np.arange(self.count), "mu_low": mu[:-1], "mu_high": mu[1:]}
        return [Quantity(2, "_wedges", 1, lead="wedge", labels=labels)]

    def sweeps(self) -> list[Sweep]:
        if self.los != "local":
            axis = "xyz".index(self.los)
            return [
                IntoWedges(Wedge(part, self.count, axis), tuple(shares))
                for part, shares in enumerate(np.eye(self.count))
            ]
        sweeps: list[Sweep] = []
        for ell in range(0, min(max(2 * self.count - 2, FEWEST_ELLS), MOST_ELLS) + 1, 2):
            integral = np.polynomial.Legendre.basis(ell).integ()(np.linspace(0, 1, self.count + 1))
            shares = tuple((2 * ell + 1) * np.diff(integral))
            sweeps += [IntoWedges((ell, m) if ell else None, shares) for m in range(-ell, ell + 1)]
        return sweeps


@dataclass(frozen=True)
class IntoWedges(Sweep):
    pattern: Pattern | None
    shares: tuple[float, ...]  # of its pairs, for each wedge
    is_linear = True

    @property
    def name(self) -> str:
        return f"wedges {self.pattern and list(self.pattern)}"

    @property
    def weightings(self) -> list[Weighting]:
        return [Weighting(harmonic=self.pattern)]

    @property
    def sight(self) -> Harmonic | None:
        return None if isinstance(self.pattern, Wedge) else self.pattern

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        return {f"{side}2_wedges": Sums.plain(np.outer(self.shares, sums))}

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> Pairs:
        return Pairs(self, side, len(rows))
