"""Legendre multipoles: of the 2pcf about the line of sight, and of the 3pcf's opening angle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.harmonics import Harmonic, evaluate, harmonics_up_to
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.dots import WIDTH, Dots
from conker_dask.summation.edge_correction import corrected
from conker_dask.summation.products import full_order
from conker_dask.summation.statistics.interface import (
    Accumulator,
    Pairs,
    Quantity,
    Request,
    Statistic,
    Sweep,
)
from conker_dask.summation.totals import Sums, Totals


@dataclass(frozen=True)
class Legendre(Statistic):
    order: int
    request: Request

    @classmethod
    def wanted(cls, request: Request) -> list[Legendre]:
        orders = range(2, min(request.order, 3) + 1) if request.largest_ell is not None else ()
        return [cls(order, request) for order in orders]

    @property
    def ells(self) -> list[int]:
        """Edges couple the multipoles, so all up to the largest are measured."""
        return list(range(0, (self.request.largest_ell or 0) + 1, 1 + (self.request.order == 2)))

    @property
    def sums(self) -> list[Quantity]:
        order, labels = self.order, {"ell": self.ells}
        return [Quantity(order, "_poles", order - 1, lead="ell", labels=labels, even=order == 2)]

    def names(self, side: str, quantity: Quantity) -> list[str]:
        """The monopole is the plain sum."""
        return [f"{side}{self.order}" + f"_poles/{ell}" * (ell > 0) for ell in self.ells]

    def sweeps(self) -> list[Sweep]:
        """By the addition theorem, each harmonic adds its part. Pairs about an axis need few."""
        triangles, los = self.request.order > 2, self.request.los or "local"
        return [
            OneHarmonic(lm, los, triangles)
            for lm in harmonics_up_to(self.ells[-1])
            if lm[0] in self.ells and (triangles or los == "local" or abs(_along(lm, los)) > 1e-12)
        ]

    def finish(self, *sums: np.ndarray) -> list[np.ndarray]:
        ((top, bottom),), used = sums, self.sums[0].measured
        ratio = np.full_like(top, np.nan)
        ratio[:, used] = corrected(top[:, used], bottom[:, used], np.compress(used, self.ells))
        return [ratio]


@dataclass(frozen=True)
class OneHarmonic(Sweep):
    harmonic: Harmonic
    los: str  # "local", or an axis
    triangles: bool

    @property
    def name(self) -> int:
        ell, m = self.harmonic
        return ell * (ell + 1) + m - 1

    @property
    def weightings(self) -> list[Weighting]:
        return [Weighting(harmonic=self.harmonic)]

    @property
    def sight(self) -> Harmonic | None:
        return self.harmonic if self.los == "local" and self.harmonic[0] % 2 == 0 else None

    @property
    def is_linear(self) -> bool:
        return not self.triangles

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        along = 1 if self.los == "local" else _along(self.harmonic, self.los)
        return {f"{side}2_poles/{self.harmonic[0]}": Sums.plain(along * sums)}

    def start(
        self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]
    ) -> Accumulator:
        if self.triangles:
            return _Triangles(self, side, len(weights), len(rows))
        return Pairs(self, side, len(rows))


def _along(harmonic: Harmonic, axis: str) -> float:
    return float(evaluate(harmonic, *np.eye(3)["xyz".index(axis), :, None])[0])


class _Triangles:
    width = WIDTH

    def __init__(self, sweep: OneHarmonic, side: str, weights: int, shells: int) -> None:
        self.sweep, self.side = sweep, side
        terms = full_order(shells, 2, weights - 1, weights), full_order(shells, 3, 0, weights)
        self.dots = Dots(terms, np.ones(weights + shells))

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        self.dots.add(weights, rows[0])

    def drain(self) -> Totals:
        (pairs, triangles), name = self.dots.drain(), f"{self.side}3_poles/{self.sweep.harmonic[0]}"
        return self.sweep.from_pairs(self.side, pairs) | {name: Sums.plain(triangles)}
