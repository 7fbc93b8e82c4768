"""All the sums of one tile, in float64, a cache-sized block of occupied cells at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.runtime.blas import single_threaded_blas
from conker_dask.summation.centres import Centres, Selection
from conker_dask.summation.moments import FullOrder, Tables, diagonal_sums, halves
from conker_dask.summation.selfpairs import Correction
from conker_dask.summation.statistics import SAFE_ORDER, Request, Statistic, count
from conker_dask.summation.totals import Sums, Totals

TABLE_VALUES = 2**19
MIN_WIDTH, MAX_WIDTH = 128, 8192
CANCELLED = 1e-5
"""What remains of a denominator that self-pairs made up entirely is below this fraction of it."""


@dataclass(frozen=True)
class Summation:
    """What one side's rows are summed into."""

    side: str  # "numerator" or "denominator"
    request: Request
    ell: int = 0  # not zero if the rows were convolved with a harmonic

    def __call__(self, centres: Centres, part: int, parts: int, *rows: np.ndarray) -> Totals:
        """Sum one share of the cells. `rows` hold each shell, for each power in turn."""
        request = self.request
        if self.ell:
            request = Request(order=min(request.order, 3))
        shells = len(rows) // request.powers
        accumulator = _Accumulator(shells, request, cancel=self.side == "denominator")
        scales = _scales(centres.weight, rows[:shells], request)
        regions = len(centres.ends) - 1
        values = {name: np.zeros((regions, len(row))) for name, row in accumulator.drain().items()}
        with single_threaded_blas(), np.errstate():
            np.setbufsize(16)  # NumPy would copy short rows into buffers, at twice the cost
            for region, selections in centres.share(part, parts, accumulator.width):
                for block in _blocks(centres, rows, selections, scales, accumulator.width):
                    accumulator.add(*block)
                for name, sums in accumulator.drain().items():
                    values[name][region] = sums
        return self._named(values, scales)

    def _named(self, values: dict[str, np.ndarray], scales: np.ndarray) -> Totals:
        side, totals = self.side, {}
        if self.ell:
            poles = {"2": values["sight"], "3": values.get("3")}
            return {
                f"{side}{order}_poles/{self.ell}": Sums.plain(sums)
                for order, sums in poles.items()
                if sums is not None
            }
        for statistic in self.request.statistics():
            sums = values[statistic.suffix.removesuffix("_poles")]
            per_radius = (statistic.order - 1) // statistic.radii
            exponent = scales[1:][statistic.entries(len(scales) - 1)].sum(axis=1) * per_radius
            exponent = (exponent + scales[0]).astype(np.int32)
            if statistic.kind != "_poles":
                totals[side + statistic.suffix] = Sums(sums, exponent)
                continue
            totals[f"{side}{statistic.suffix}/0"] = Sums(sums, exponent)
            if statistic == Statistic(3, "_poles") and self.request.distinct:
                for ell in self.request.ells[1:]:  # a self-pair has angle zero, and P_l(1) = 1
                    totals[f"{side}3_poles/{ell}"] = Sums(values["3_self"], exponent)
        return totals


def _scales(weight: np.ndarray, rows: Sequence[np.ndarray], request: Request) -> np.ndarray:
    """Powers of two that bring the centres and each shell to at most 1, if the order needs it."""
    if request.highest <= SAFE_ORDER:
        return np.zeros(1 + len(rows), int)
    largest = [max(row.max(initial=0), -row.min(initial=0)) for row in (weight, *rows)]
    return np.frexp(largest)[1].astype(int)


def _blocks(
    centres: Centres,
    rows: Sequence[np.ndarray],
    selections: list[Selection],
    scales: np.ndarray,
    width: int,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Float64 blocks of the centres, the rows on (power, shell, cell), and centres times sight."""
    shells = len(scales) - 1
    powers = np.arange(1, len(rows) // shells + 1)[:, None, None]
    uniform = not any(row.strides[0] for row in rows)  # as B is in a periodic box
    buffer = np.empty(len(rows) * width)
    for selection in selections:
        centre = centres.weight[selection].astype(float)
        seen = None if centres.sight is None else centre * centres.sight[selection]
        if uniform:
            centre, selection = centre.sum(keepdims=True), slice(1)
            seen = None if seen is None else seen.sum(keepdims=True)
        block = buffer[: len(rows) * len(centre)].reshape(-1, shells, len(centre))
        for target, row in zip(block.reshape(len(rows), -1), rows, strict=True):
            target[:] = (
                row[selection] if isinstance(selection, slice) else row.take(selection, mode="wrap")
            )
        if scales.any():
            centre = np.ldexp(centre, -scales[0])
            block *= np.ldexp(1.0, -scales[1:, None] * powers)
        yield centre, block, seen


class _Accumulator:
    def __init__(self, shells: int, request: Request, *, cancel: bool) -> None:
        self.request, self.cancel = request, cancel and request.distinct
        orders = range(2, request.order + 1)
        left, right = halves(request.order)
        if request.distinct:
            right = max(right, request.order - 3)
        height = sum(count(shells, n) for size in (left, right) for n in range(1, size + 1))
        height += 2 * shells * request.powers
        self.width = min(max(TABLE_VALUES // height, MIN_WIDTH), MAX_WIDTH)
        self.tables = Tables(shells, left, right, self.width)
        self.orders = [FullOrder(shells, order) for order in orders]
        self.corrections = {n: Correction(shells, n) for n in orders[1:] if request.distinct}
        self.diagonals = np.zeros((2, max(request.diagonal - 1, 0), shells))  # kept, then distinct
        self.sight = np.zeros(shells)

    def add(self, centre: np.ndarray, powers: np.ndarray, seen: np.ndarray | None) -> None:
        self.tables.fill(centre, powers[0])
        for order in self.orders:
            order.add(self.tables)
        for correction in self.corrections.values():
            correction.add(self.tables, centre, powers)
        if highest := self.diagonals.shape[1]:
            self.diagonals[1] += diagonal_sums(centre, powers, highest)
            if self.cancel:
                self.diagonals[0] += diagonal_sums(centre, powers[:1], highest)
        if seen is not None:
            self.sight += np.dot(powers[0], seen)

    def drain(self) -> dict[str, np.ndarray]:
        sums = {str(order.order): order.drain() for order in self.orders}
        for order, correction in self.corrections.items():
            sums[f"{order}_self"] = change = correction.drain()
            sums[str(order)] = self._settled(sums[str(order)] + change, sums[str(order)])
        for order in range(3, self.request.diagonal + 1):
            kept, distinct = self.diagonals[:, order - 2].copy()
            sums[f"{order}_diag"] = self._settled(distinct, kept)
        sums["sight"] = self.sight.copy()
        self.diagonals.fill(0)
        self.sight.fill(0)
        return sums

    def _settled(self, distinct: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return distinct * (np.abs(distinct) > CANCELLED * np.abs(kept)) if self.cancel else distinct
