"""The n-point functions averaged over angles: at every combination of radii, or at equal ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.combinations import combinations, count
from conker_dask.summation.dots import WIDTH, Dots
from conker_dask.summation.products import diagonal_sums, full_order
from conker_dask.summation.self_pairs import Correction, correction
from conker_dask.summation.statistics.interface import Pairs, Quantity, Request, Statistic, Sweep
from conker_dask.summation.totals import SAFE_ORDER, Sums, Totals

MAX_COMBINATIONS = 2_000_000
MAX_PRODUCTS = 4_000
MAX_ORDER = 200
BLOCK_VALUES = 2**19  # with their copies, they take about half of a task's SUM_BYTES
CANCELLED = 1e-5
"""What remains of a denominator that self-pairs made up entirely is below this fraction of it."""


@dataclass(frozen=True)
class Order(Statistic):
    order: int
    request: Request

    @classmethod
    def wanted(cls, request: Request) -> list[Order]:
        return [cls(order, request) for order in range(2, request.order + 1)]

    @property
    def sums(self) -> list[Quantity]:
        return [Quantity(self.order, "", self.order - 1)]

    def sweeps(self) -> list[Sweep]:
        gaps = range(1, self.request.gaps + 1) if self.request.order > 2 else ()
        return [PlainShells(self.request), *(Straddling(self.request, gap) for gap in gaps)]

    def check(self, shells: int, regions: int) -> None:
        order, highest = self.request.order, PlainShells(self.request).highest
        if highest > MAX_ORDER:
            raise ConkerError(f"An order of {highest} is beyond the limit of {MAX_ORDER}.")
        if self.request.gaps and highest > 3:
            raise ConkerError(
                f"With --assignment cic, self-pairs cannot be removed at order {highest}: only "
                "from the 3pcf and from --ells4.\nLower --order and --diagonal to 3, or use "
                "--assignment ngp or --self-pairs keep."
            )
        entries = count(shells, order - 1)
        table = count(shells, order - 3 if self.request.distinct and order > 5 else order // 2)
        if entries * regions > MAX_COMBINATIONS or table > MAX_PRODUCTS:
            each = f" in each of {regions:,} regions" if regions > 1 else ""
            raise ConkerError(
                f"--order {order} with {shells} shells has {entries:,} radius combinations"
                f"{each}, made from {table:,} partial products; the limits are "
                f"{MAX_COMBINATIONS:,} and {MAX_PRODUCTS:,}.\n"
                f"Use fewer shells or a lower --order; --diagonal {order} costs little."
            )


class Diagonal(Order):
    @classmethod
    def wanted(cls, request: Request) -> list[Order]:
        return [cls(order, request) for order in range(3, request.diagonal + 1)]

    @property
    def sums(self) -> list[Quantity]:
        return [Quantity(self.order, "_diag", 1)]


@dataclass(frozen=True)
class PlainShells(Sweep):
    """The plain shells, which give every order at once."""

    request: Request
    name = None

    @property
    def highest(self) -> int:
        return max(self.request.order, self.request.diagonal)

    @property
    def weightings(self) -> list[Weighting]:
        return [Weighting(p) for p in range(1, self.highest if self.request.distinct else 2)]

    @property
    def single(self) -> bool:
        """Whether orders 4 and 5 are multiplied in single precision, which the shells have."""
        return self.request.order in (4, 5) and not self.request.distinct

    @property
    def is_linear(self) -> bool:
        return self.highest == 2

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        return {f"{side}2": Sums.plain(sums)}

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> _Sums:
        shells = len(rows) // len(self.weightings)
        scales = np.zeros(1 + shells, int)
        if self.highest > SAFE_ORDER or self.single:
            factors = (*weights, *rows[:shells])  # powers of two bring each to at most 1
            scales += np.frexp([max(f.max(initial=0), -f.min(initial=0)) for f in factors])[1]
        return _Sums(side, self.request, len(self.weightings), scales, self.single)


@dataclass(frozen=True)
class Straddling(Sweep):
    """Takes from the 3pcf the neighbours whose cloud lies in two shells that are `gap` apart."""

    request: Request
    gap: int
    is_linear = True

    @property
    def name(self) -> str:
        return f"gap {self.gap}"

    @property
    def weightings(self) -> list[Weighting]:
        return [Weighting(2, gap=self.gap)]

    def from_pairs(self, side: str, sums: np.ndarray) -> Totals:
        inner, outer = combinations(len(sums), 2).T
        change = Sums.plain(-sums[inner] * (outer - inner == self.gap))
        return {f"{side}3": change} | _in_every_multipole(side, self.request, change)

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> Pairs:
        return Pairs(self, side, len(rows))


def _in_every_multipole(side: str, request: Request, change: Sums) -> Totals:
    """A self-pair has angle zero, and P_l(1) = 1."""
    return {f"{side}3_poles/{ell}": change for ell in range(1, (request.largest_ell or 0) + 1)}


class _Sums:
    def __init__(
        self, side: str, request: Request, powers: int, scales: np.ndarray, single: bool
    ) -> None:
        self.side, self.request, self.scales = side, request, scales
        self.cancel = side == "denominator" and request.distinct
        shells, orders = len(scales) - 1, range(2, request.order + 1)
        self.width = min(max(BLOCK_VALUES // (shells * powers * 128), 1) * 128, WIDTH)
        exponents = np.append(scales[0], np.arange(1, powers + 1)[:, None] * scales[1:])
        self.factors = np.ldexp(1.0, -exponents)
        self.corrections = [correction(shells, n) for n in orders[1:] if request.distinct]
        terms = [*(full_order(shells, n) for n in orders), *(c.terms for c in self.corrections)]
        factors = self.factors[: 1 + shells * len(orders)]  # higher powers are for diagonals alone
        self.dots = [Dots(terms[:2] if single else terms, factors)]
        self.dots += [Dots(terms[2:], factors, single=True)] if single else []
        self.diagonals = np.zeros((2, max(request.diagonal - 1, 0), shells))  # kept, then distinct
        self.largest, self.squares = np.zeros((powers - 1, shells)), 0.0

    def add(self, weights: np.ndarray, powers: np.ndarray) -> None:
        (centre,) = weights
        if self.largest.size and not self.cancel:
            np.maximum(self.largest, np.abs(powers[1:]).max(axis=2), out=self.largest)
            self.squares += np.dot(centre, centre)
        for dots in self.dots:
            dots.add(weights, powers[: self.request.order - 1].reshape(-1, len(centre)))
        if highest := self.diagonals.shape[1]:
            centre = centre * self.factors[0]
            powers = powers * self.factors[1:].reshape(len(powers), -1, 1)
            self.diagonals[1] += diagonal_sums(centre, powers, highest)
            if self.cancel:
                self.diagonals[0] += diagonal_sums(centre, powers[:1], highest)

    def drain(self) -> Totals:
        side, scales, totals = self.side, self.scales.astype(np.int32), {}
        sums, orders = [s for dots in self.dots for s in dots.drain()], self.request.order - 1
        changes = dict(enumerate(map(Correction.of, self.corrections, sums[orders:]), 3))
        for order, kept in enumerate(sums[:orders], 2):
            entries, change = combinations(len(scales) - 1, order - 1), changes.get(order, 0)
            exponent = scales[0] + scales[1:][entries].sum(1, np.int32)
            totals[f"{side}{order}"] = Sums(self._settled(kept + change, kept), exponent)
            if order == 3 and self.corrections:
                totals |= _in_every_multipole(side, self.request, Sums(changes[3], exponent))
        for order in range(3, self.request.diagonal + 1):
            kept, distinct = self.diagonals[:, order - 2].copy()
            exponent = scales[0] + scales[1:] * (order - 1)
            totals[f"{side}{order}_diag"] = Sums(self._settled(distinct, kept), exponent)
        if self.largest.size and not self.cancel:  # for `doubts.warn_of_round_off`
            totals["self-pairs"] = Sums.plain(self.largest**2 * self.squares)
        self.diagonals[:], self.largest[:], self.squares = 0, 0, 0.0
        return totals

    def _settled(self, distinct: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return distinct * (np.abs(distinct) > CANCELLED * np.abs(kept)) if self.cancel else distinct
