"""The 4pcf in the isotropic basis, with its disconnected and connected parts.

The estimator is that of Philcox et al. (arXiv:2105.08722, 2108.01670). The disconnected part needs
two more sums: the harmonics of pairs, and of two neighbours around a random centre.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry import isotropic
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.edge_correction import uncoupled, uncoupled_pairs
from conker_dask.summation.quadruplets import WIDTH, Quadruplets, disconnected, sum_count
from conker_dask.summation.statistics.interface import Quantity, Request, Statistic, Sweep
from conker_dask.summation.statistics.shared_legs import SharedLegs
from conker_dask.summation.totals import Sums, Totals

MAX_VALUES = 20_000_000
COPIES = 4
"""A task's sums, and those being merged, recorded and carried along its lane."""


@dataclass(frozen=True)
class FourPoint(Statistic, Sweep):
    largest: int
    gaps: int = 0
    name = "four"

    @classmethod
    def wanted(cls, request: Request) -> list[FourPoint]:
        return [] if request.ells4 is None else [cls(request.ells4, request.gaps)]

    def _by_triple(self, kind: str) -> Quantity:
        ells = np.transpose(isotropic.triples(self.largest))
        labels = {f"ell{n}": values for n, values in enumerate(ells, 1)}
        return Quantity(4, kind, 3, True, "triple", labels | {"parity": (-1) ** ells.sum(axis=0)})

    @property
    def sums(self) -> list[Quantity]:
        harmonics = isotropic.all_harmonics(self.largest)
        one = dict(zip("lm", np.transpose(harmonics), strict=True))
        both = np.transpose([a + b for a, b in itertools.product(harmonics, repeat=2)])
        two = dict(zip(("l1", "m1", "l2", "m2"), both, strict=True))
        return [
            self._by_triple("_poles"),
            Quantity(2, "_lm", 1, lead="harmonic", labels=one),
            Quantity(3, "_lm", 2, apart=True, lead="harmonic_pair", labels=two),
        ]

    @property
    def estimates(self) -> list[Quantity]:
        return [self._by_triple(f"_poles{part}") for part in ("", "_disconnected", "_connected")]

    def sweeps(self) -> list[Sweep]:
        shared = itertools.product(range(1, self.gaps + 1), range(self.largest + 1))
        return [self, *(SharedLegs(self.largest, gap, ell) for gap, ell in shared)]

    def check(self, shells: int, regions: int) -> None:
        if shells < 3:
            raise ConkerError(
                f"--ells4 needs three different radii, and there are {shells} shells. "
                "Give more --edges."
            )
        if (values := self._values(shells, regions)) > MAX_VALUES:
            each = f" in {regions:,} regions" * (regions > 1)
            raise ConkerError(
                f"--ells4 {self.largest} with {shells} shells{each} has {values:,} sums; the limit "
                f"is {MAX_VALUES:,}.\nUse fewer shells or regions, or a lower --ells4."
            )

    def _values(self, shells: int, regions: int) -> int:
        return regions * sum(len(q.measured) * math.comb(shells, q.radii) for q in self.sums)

    def finish(self, *sums: np.ndarray) -> list[np.ndarray]:
        quadruplets, pairs, duos = sums
        sphere, harmonics = isotropic.on_sphere(self.largest), (self.largest + 1) ** 2
        full = uncoupled(quadruplets[0], quadruplets[1], *isotropic.on_three_spheres(self.largest))
        xi, eta = uncoupled(pairs[0], pairs[1], *sphere), uncoupled_pairs(duos[0], duos[1], *sphere)
        apart = disconnected(xi, eta.reshape(len(eta), harmonics, harmonics, -1), self.largest)
        apart[np.isnan(full)] = np.nan
        return [full, apart, full - apart]

    @property
    def weightings(self) -> list[Weighting]:
        return [
            Weighting(),
            *(Weighting(1, lm) for lm in isotropic.all_harmonics(self.largest)[1:]),
        ]

    def centres(self, side: str) -> list[str]:
        return ["W0", "B0"] if side == "numerator" else ["B0"]

    def table_bytes(self, shells: int, regions: int) -> int:
        blocks = 28 * _Sums.width * shells * len(self.weightings)
        return (
            8 * (COPIES * self._values(shells, regions) + 5 * sum_count(self.largest, shells))
            + blocks
        )

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> _Sums:
        return _Sums(side, self.largest, len(rows) // len(self.weightings))


class _Sums:
    width = 2 * WIDTH

    def __init__(self, side: str, largest: int, shells: int) -> None:
        self.side, self.norms = side, isotropic.norms(largest)
        self.quadruplets = Quadruplets(largest, shells)
        self.pairs = np.zeros((shells, len(self.norms)))
        self.duos = np.zeros((math.comb(shells, 2), len(self.norms), len(self.norms)))

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        # Products of four must stay within single precision, whatever the weights' scale.
        size, heavy = (float(max(v.max(), -v.min())) or 1.0 for v in (rows, weights))
        factors = (self.norms / size).astype(np.float32)[:, None]
        harmonics = np.multiply(rows.swapaxes(0, 1), factors, order="C", dtype=np.float32)
        own, random = (weights[[0, -1]] / heavy).astype(np.float32)
        self.quadruplets.add(own, harmonics, heavy * size**3)
        self.pairs += (harmonics @ own).astype(float) * (heavy * size)
        start = 0
        for shell, inner in enumerate(harmonics[:-1]):
            outer = harmonics[shell + 1 :]
            block = np.dot(outer.reshape(-1, len(own)), (inner * random).T).astype(float)
            block = block.reshape(len(outer), -1, len(inner)).swapaxes(1, 2)
            self.duos[start : start + len(outer)] += block * (heavy * size**2)
            start += len(outer)

    def drain(self) -> Totals:
        sums = {
            "4_poles": self.quadruplets.drain(),
            "2_lm": self.pairs.T.copy(),
            "3_lm": self.duos.reshape(len(self.duos), -1).T.copy(),
        }
        self.pairs[:], self.duos[:] = 0, 0
        return {self.side + suffix: Sums.plain(values) for suffix, values in sums.items()}
