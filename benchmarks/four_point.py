"""The 4pcf's multipoles: time and memory, the contraction's rate, and the error of the grid."""

from __future__ import annotations

import compileall
import dataclasses
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import conker_dask as ck
from benchmarks.common import Bench, fft_floor, print_table
from benchmarks.objects import Objects, read_survey, rms
from conker_dask.geometry import isotropic
from conker_dask.geometry.harmonics import evaluate
from conker_dask.outputs.trios import ELLS, RADII, bins_of, is_odd, read_bins
from conker_dask.runtime.blas import single_threaded_blas
from conker_dask.summation.quadruplets import WIDTH, Quadruplets, sum_count
from conker_dask.summation.statistics.four_point import FourPoint
from conker_dask.summation.statistics.interface import SIDES

PAINTINGS = (("ngp", "keep"), ("cic", "keep"), ("cic", "remove"))
"""With clouds, one neighbour lies in two adjacent shells, unless self-pairs are removed."""


@dataclasses.dataclass(frozen=True)
class Question:
    edges: tuple[int, ...]
    ells4: int

    @property
    def flags(self) -> list[object]:
        return ["--edges", ",".join(map(str, self.edges)), "--order", 2, "--ells4", self.ells4]


FULL = Question(tuple(range(20, 161, 14)), 5)
QUICK = Question((20, 34, 48, 62, 76), 2)
# Exact counts cost as the pairs times the harmonics: the inner shells, where the grid matters most,
# in a small patch at the standard density.
EXACT = Question(FULL.edges[:7], 3)
SURVEY = {"galaxies": 13_000, "randoms": 39_000, "ra": (0, 13), "dec": (0, 13)}
QUICK_SURVEY = {"galaxies": 300, "randoms": 900, "ra": (0, 5), "dec": (0, 5)}
CELLS, QUICK_CELLS = (5, 7, 10), (10,)
MOCKS = 16


def measure(bench: Bench) -> None:
    question = QUICK if bench.quick else FULL
    _speed(bench, question)
    _contraction(question)
    _accuracy(bench, QUICK if bench.quick else EXACT)


def _speed(bench: Bench, question: Question) -> None:
    galaxies, randoms = bench.standard()
    suite = sorted(bench.standard(count=2, randoms=0)[0].parent.glob("galaxies_*.fits"))
    flags = ["--randoms", randoms, "--cell-size", 10, *question.flags]
    compileall.compile_dir(Path(ck.__file__).parent, quiet=1)
    before = fft_floor()
    run = bench.conker("run", galaxies, *flags)[0]
    one, two = (bench.conker("ensemble", *suite[:n], *flags)[0] for n in (1, 2))
    floor = (before + fft_floor()) / 2
    cases = [
        ("One survey", run.seconds, run.peak_bytes),
        ("Each further mock", two.seconds - one.seconds, two.peak_bytes),
    ]
    print_table(
        f"`--cell-size 10 {' '.join(map(str, question.flags))}`: once each, floor {floor:.2f} s",
        ("Case", "Seconds", "Floors", "Peak (GB)"),
        [(n, f"{s:.1f}", f"{s / floor:.1f}", f"{peak / 1e9:.2f}") for n, s, peak in cases],
    )


def _contraction(question: Question) -> None:
    rng, shells, largest = np.random.default_rng(0), len(question.edges) - 1, question.ells4
    harmonics = rng.standard_normal((shells, (largest + 1) ** 2, WIDTH), np.float32)
    square, sums = rng.standard_normal((2048, 2048), np.float32), Quadruplets(largest, shells)
    with single_threaded_blas():
        gemm = 2 * len(square) ** 3 / _fastest(lambda: square @ square)
        seconds = _fastest(lambda: sums.add(harmonics[0, 0], harmonics, 1.0)) / WIDTH
    multiply_adds = 2 * sum_count(largest, shells)  # a real and an imaginary part for each sum
    rate = 2 * multiply_adds / seconds
    row = [f"{multiply_adds:,}", f"{1e6 * seconds:.1f}", f"{rate / 1e9:.1f}", f"{gemm / 1e9:.1f}"]
    print_table(
        "The contraction on one core: its dot products' operations over all of its time",
        ("Multiply-adds per centre", "µs per centre", "GFLOP/s", "float32 GEMM", "Share"),
        [[*row, f"{rate / gemm:.0%}"]],
    )


def _fastest(call: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return min(once() for _ in range(5))


def _accuracy(bench: Bench, question: Question) -> None:
    survey, count = (QUICK_SURVEY, 3) if bench.quick else (SURVEY, MOCKS)
    pattern, randoms = bench.mock(**survey, count=count)
    mocks = sorted(pattern.parent.glob(pattern.name))
    full, _, connected = _exact(*read_survey(mocks[0], randoms), question)
    options = {"randoms": randoms, "survey": "boss", "order": 2, **dataclasses.asdict(question)}
    cells = QUICK_CELLS if bench.quick else CELLS
    middle = cells[len(cells) // 2]
    suite = ck.ensemble(mocks, cell_size=middle, **options)

    def flat(result: xr.Dataset, name: str) -> np.ndarray:
        return read_bins(result[name], bins_of(result, name))[0]

    bins = bins_of(suite, "xi4_poles")
    radii, odd = bins.index.droplevel(ELLS).to_frame()[RADII].to_numpy(), is_odd(bins)
    apart = np.diff(radii).min(axis=1) > 1.5 * np.diff(question.edges).max()
    rows = []
    for assignment, self_pairs in PAINTINGS:
        for cell in cells:
            ours = ck.run(
                mocks[0], cell_size=cell, assignment=assignment, self_pairs=self_pairs, **options
            )
            row = [assignment, self_pairs, cell]
            for name, exact, kept in (
                ("xi4_poles", full, odd),
                ("xi4_poles_connected", connected, ~odd),
            ):
                sigmas = (flat(ours, name) - exact.ravel()) / flat(suite, f"{name}_std")
                row += [f"{rms(sigmas[k]):.2f}" if k.any() else "" for k in (kept, kept & apart)]
            rows.append(row)
    print_table(
        f"RMS residual from exact counts, in sigma: {survey['galaxies']:,} galaxies, "
        f"{survey['randoms']:,} randoms, `{' '.join(map(str, question.flags))}`",
        (
            "Assignment",
            "Self-pairs",
            "Cell size",
            "Odd",
            "Odd, apart",
            "Connected",
            "Connected, apart",
        ),
        rows,
    )
    print(
        f"\nSigma: each bin's scatter over {count} mocks at cell size {middle}. Connected: its "
        "even multipoles. Apart: the trios with no two shells adjacent."
    )


def _exact(data: Objects, randoms: Objects, question: Question) -> list[np.ndarray]:
    """The estimates from harmonics summed around each object, at the true positions."""
    position = np.hstack([data.position, randoms.position]).T
    weights = {
        "numerator": np.append(data.weight, -randoms.weight),
        "denominator": np.append(0 * data.weight, randoms.weight),
    }
    tree, statistic = KDTree(position), FourPoint(question.ells4)
    shells, harmonics = len(question.edges) - 1, isotropic.all_harmonics(question.ells4)

    def around(centres: np.ndarray) -> np.ndarray:
        """On (side, harmonic, shell, centre)."""
        pairs = KDTree(position[centres]).sparse_distance_matrix(
            tree, question.edges[-1], output_type="ndarray"
        )
        pairs = pairs[(pairs["v"] >= question.edges[0]) & (pairs["v"] < question.edges[-1])]
        slot = (np.digitize(pairs["v"], question.edges) - 1) * len(centres) + pairs["i"]
        offset = (position[pairs["j"]] - position[centres[pairs["i"]]]).T.astype("f4", order="C")
        theirs = [weight[pairs["j"]] for weight in weights.values()]
        sums = [
            [np.bincount(slot, weight * value, shells * len(centres)) for weight in theirs]
            for value in (evaluate(lm, *offset) for lm in harmonics)
        ]
        return np.swapaxes(sums, 0, 1).reshape(2, len(harmonics), shells, -1)

    sides = {
        side: statistic.start(side, [], [position] * len(harmonics) * shells) for side in SIDES
    }
    blocks = np.array_split(tree.indices, len(position) // 64)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        for centres, sums in zip(blocks, pool.map(around, blocks), strict=True):
            for (side, accumulator), rows in zip(sides.items(), sums, strict=True):
                accumulator.add(
                    np.array([weights[s][centres] for s in (side, "denominator")]), rows
                )
    totals = sides["numerator"].drain() | sides["denominator"].drain()
    return statistic.finish(
        *(
            np.array([totals[side + q.suffix].values for side in SIDES])[:, None]
            for q in statistic.sums
        )
    )
