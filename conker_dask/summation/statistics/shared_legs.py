"""The self-pairs that clouds bring to the 4pcf's multipoles: one neighbour as two of the legs.

Those two legs have one direction u, and Q_L(u, u, v) is Q_L(v, v, v) P_l(u . v), with l that of
the third leg. So the term is a 3pcf multipole between the two shells' overlap and the third shell.
One neighbour as all three legs is smaller again by the overlap, and is left.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry import isotropic
from conker_dask.geometry.kernels import Weighting
from conker_dask.summation.statistics.interface import Sweep
from conker_dask.summation.totals import Sums, Totals


@dataclass(frozen=True)
class SharedLegs(Sweep):
    largest: int
    gap: int  # between the two shells
    ell: int

    @property
    def name(self) -> str:
        return f"four, gap {self.gap}, l {self.ell}"

    @property
    def weightings(self) -> list[Weighting]:
        harmonics = [(self.ell, m) if self.ell else None for m in range(-self.ell, self.ell + 1)]
        return [Weighting(*kind) for h in harmonics for kind in ((1, h), (2, h, self.gap))]

    def centres(self, side: str) -> list[str]:
        return ["W0", "B0"] if side == "numerator" else ["B0"]

    def table_bytes(self, shells: int, regions: int) -> int:
        triples, harmonics = len(isotropic.triples(self.largest)), (self.largest + 1) ** 2
        return 16 * regions * shells**2 * (triples * shells // 3 + harmonics**2)

    def start(self, side: str, weights: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> _Sums:
        return _Sums(self, side, len(rows) // len(self.weightings))


class _Sums:
    width = 1024

    def __init__(self, sweep: SharedLegs, side: str, shells: int) -> None:
        self.sweep, self.side = sweep, side
        self.triangles = np.zeros((shells, shells))  # on (inner shell of the two, third shell)
        self.around_randoms = np.zeros((2 * sweep.ell + 1, shells))

    def add(self, weights: np.ndarray, rows: np.ndarray) -> None:
        for single, shared in zip(rows[::2], rows[1::2], strict=True):
            self.triangles += np.dot(shared * weights[0], single.T)
        self.around_randoms += rows[1::2] @ weights[-1]

    def drain(self) -> Totals:
        sums = {"4_poles": self._quadruplets(), "3_lm": self._duos()}
        self.triangles[:], self.around_randoms[:] = 0, 0
        return {self.side + suffix: Sums.plain(-values) for suffix, values in sums.items()}

    def _quadruplets(self) -> np.ndarray:
        sweep, triples = self.sweep, isotropic.triples(self.sweep.largest)
        trios = np.transpose(list(itertools.combinations(range(len(self.triangles)), 3)))
        aligned = np.array([isotropic.coupling(ells)[ells] for ells in triples])
        aligned *= np.sqrt((2 * np.array(triples) + 1) / (4 * np.pi)).prod(axis=1)
        found = np.zeros((len(triples), trios.shape[1]))
        for leg, ells in enumerate(np.transpose(triples)):
            inner, outer = np.delete(trios, leg, axis=0)
            terms = self.triangles[inner, trios[leg]] * (outer - inner == sweep.gap)
            found += np.outer(aligned * (ells == sweep.ell), terms)
        return found

    def _duos(self) -> np.ndarray:
        """The integrals of two harmonics times the overlap's own, on (pair of harmonics, duo)."""
        sweep, (basis, weights) = self.sweep, isotropic.on_sphere(self.sweep.largest)
        own = isotropic.of_degree(sweep.ell)
        density = basis[:, own] * isotropic.norms(sweep.largest)[own] @ self.around_randoms
        inner, outer = np.triu_indices(len(self.triangles), 1)
        found = (basis.T * (density.T * weights)[:, None]) @ basis
        return found.reshape(len(found), -1)[inner].T * (outer - inner == sweep.gap)
