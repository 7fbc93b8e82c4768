"""Density splits (Paillas et al., arXiv:2309.16539): each quantile of density is a tracer.

Its correlations with the galaxies and with itself are 2pcfs, which share the galaxies' denominator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conker_dask.geometry.harmonics import Harmonic
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.statistics.interface import Pairs, Quantity, Request, Statistic, Sweep
from conker_dask.summation.statistics.legendre import Legendre
from conker_dask.summation.statistics.orders import Order
from conker_dask.summation.totals import Totals


@dataclass(frozen=True)
class Splits(Statistic):
    like: Statistic  # the galaxies' own 2pcf, or its multipoles
    count: int
    kind: str  # "_split" with the galaxies, or "_split_auto"
    passes: tuple[Sweep, ...]  # those of `like`, for pairs alone

    @classmethod
    def wanted(cls, request: Request) -> list[Splits]:
        if not request.split:
            return []
        pairs = replace(request, order=2, diagonal=0)
        likes: list[Statistic] = [Order(2, request), *Legendre.wanted(request)[:1]]
        return [
            cls(like, request.split, kind, tuple(alone.sweeps()))
            for like, alone in zip(likes, [Order(2, pairs), Legendre(2, pairs)], strict=False)
            for kind in ("_split", "_split_auto")
        ]

    @property
    def sums(self) -> list[Quantity]:
        (plain,) = self.like.sums
        return [replace(plain, kind=self.kind + plain.kind, quantiles=np.arange(self.count))]

    def names(self, side: str, quantity: Quantity) -> list[str]:
        plain = self.like.names(side, self.like.sums[0])
        if side == "denominator":
            return plain * self.count
        return [f"{name}{self.kind}/{q}" for q in range(self.count) for name in plain]

    def sweeps(self) -> list[Sweep]:
        return [OfQuantile(s, q, self.kind) for q in range(self.count) for s in self.passes]

    def finish(self, *sums: np.ndarray) -> list[np.ndarray]:
        (counts,) = sums
        each = counts.reshape(2, counts.shape[1] * self.count, -1, counts.shape[-1])
        return [self.like.finish(each)[0].reshape(counts.shape[1:])]


@dataclass(frozen=True)
class OfQuantile(Sweep):
    """A sweep over pairs, with a quantile for the centres, and perhaps for the neighbours too."""

    pairs: Sweep
    quantile: int
    kind: str
    is_linear = True
    sides = ("numerator",)

    @property
    def name(self) -> str:
        return f"{self.pairs.name}{self.kind}/{self.quantile}"

    @property
    def weightings(self) -> list[Weighting]:
        own = self.quantile if self.kind == "_split_auto" else None
        return [weighting._replace(quantile=own) for weighting in self.pairs.weightings]

    @property
    def sight(self) -> Harmonic | None:
        return self.pairs.sight

    def centres(self, side: str) -> list[str]:
        return ["W0" + Weighting(quantile=self.quantile).field_suffix]

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        totals = self.pairs.from_pairs(side, sums)
        return {f"{name}{self.kind}/{self.quantile}": part for name, part in totals.items()}

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> Pairs:
        return Pairs(self, side, len(rows))
