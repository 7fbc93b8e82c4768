"""What the grid costs in accuracy: residuals from exact counts, over the scatter of mocks."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import conker_dask as ck
from benchmarks.common import Bench, print_table
from benchmarks.exact import Arrays, exact_counts
from benchmarks.objects import read_survey, rms

# Half the standard footprint at its full density: exact counts cost as the density squared.
SURVEY = {"galaxies": 104_000, "randoms": 312_000, "ra": (-18, 22), "count": 32}
QUICK_SURVEY = {"galaxies": 2000, "randoms": 6000, "ra": (0, 15), "dec": (0, 15), "count": 3}
COUNTED = 3  # the mocks that are also counted exactly
FINE = range(20, 141, 5)  # every shell below is a union of these
WIDE = range(20, 141, 10)
CASES = {WIDE: (5, 7.5, 10), range(55, 141, 5): (5, 7.5)}
"""Cell sizes for each set of edges."""
QUICK_CASES = {WIDE: (10, 20)}
ASSIGNMENTS = ("ngp", "cic")
TARGETS = {(WIDE, 5): "0.08, 0.12", (WIDE, 7.5): "0.2, 0.25", (range(55, 141, 5), 5): "0.15, 0.25"}
COUNTS = ("numerator2", "denominator2", "numerator3", "denominator3")


@dataclass(frozen=True)
class Study:
    """The mocks and what was measured on them, which is kept beside them."""

    mocks: list[Path]
    randoms: Path
    cases: dict[range, tuple[float, ...]]

    @classmethod
    def of(cls, bench: Bench) -> Study:
        pattern, randoms = bench.mock(**(QUICK_SURVEY if bench.quick else SURVEY))
        mocks = sorted(pattern.parent.glob(pattern.name))
        return cls(mocks, randoms, QUICK_CASES if bench.quick else CASES)

    def _kept(self, name: str, make: Callable[[], Arrays], *, anew: bool = False) -> Arrays:
        path = self.randoms.with_name(f"{name}.npz")
        if anew or not path.exists():
            np.savez(path, **make())
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)

    def _counts(self, mocks: list[Path], edges: range, **options: Any) -> Arrays:
        options |= {"randoms": self.randoms, "survey": "boss", "self_pairs": "remove"}
        with warnings.catch_warnings(action="ignore", category=ck.ConkerWarning):
            suite = ck.ensemble(mocks, edges=list(edges), **options)
        return {name: suite[name].values for name in COUNTS} | {"estimate": suite.grid_error}

    def exact(self, edges: range) -> list[np.ndarray]:
        def count() -> Arrays:
            surveys = (read_survey(mock, self.randoms) for mock in self.mocks[:COUNTED])
            each = [
                exact_counts(*s, width=FINE.step, shells=FINE[-1] // FINE.step) for s in surveys
            ]
            return {name: np.array([counts[name] for counts in each]) for name in COUNTS}

        return _correlations(self._kept("exact", count), range(0, FINE.stop, FINE.step), edges)

    def scatter(self, edges: range) -> list[np.ndarray]:
        counts = self._kept("suite", lambda: self._counts(self.mocks, FINE, cell_size=FINE.step))
        return [xi.std(axis=0, ddof=1) for xi in _correlations(counts, FINE, edges)]

    def errors(self, edges: range, assignment: str, cell: float, *, anew: bool) -> list[float]:
        """In sigma: the run's own estimate for the 2pcf, then the RMS of the 2pcf and the 3pcf."""
        counts = self._kept(
            f"{label(edges).replace(':', '_')}-{assignment}-{cell:g}",
            lambda: self._counts(
                self.mocks[:COUNTED], edges, assignment=assignment, cell_size=cell
            ),
            anew=anew,
        )
        orders = _correlations(counts, edges, edges), self.exact(edges), self.scatter(edges)
        measured = [rms((ours - exact) / sigma) for ours, exact, sigma in zip(*orders, strict=True)]
        return [float(counts["estimate"]), *measured]


def label(edges: range) -> str:
    return f"{edges[0]}:{edges[-1]}:{edges.step}"


def _correlations(counts: Arrays, fine: range, edges: range) -> list[np.ndarray]:
    """xi2, and xi3 for s1 <= s2, on (mock, bin), from the counts in finer shells."""
    merge = (np.digitize(fine[:-1], edges)[:, None] == np.arange(1, len(edges))).astype(float)
    pairs = [counts[name] @ merge for name in COUNTS[:2]]
    triplets = [merge.T @ counts[name] @ merge for name in COUNTS[2:]]
    return [np.divide(*pairs), np.divide(*triplets)[:, *np.triu_indices(len(edges) - 1)]]


def measure(bench: Bench) -> None:
    study = Study.of(bench)

    def row(edges: range, cell: float) -> list[object]:
        errors = [study.errors(edges, assignment, cell, anew=True) for assignment in ASSIGNMENTS]
        figures = [f"{error:.2f}" for each in errors for error in each]
        return [label(edges), f"{cell:g}", *figures, TARGETS.get((edges, cell), "")]

    columns = [f"{a}: {name}" for a in ASSIGNMENTS for name in ("estimate", "2pcf", "3pcf")]
    print_table(
        f"RMS residual from exact counts in {COUNTED} mocks, over the scatter of "
        f"{len(study.mocks)}; self-pairs removed on both sides",
        ["Edges", "Cell size", *columns, "Targets for cic"],
        (row(edges, cell) for edges, cells in study.cases.items() for cell in cells),
    )
    print("\nEstimate: the run's own `grid_error`, which is for the 2pcf.")
