"""The timed comparisons. Every code reads the same FITS files and uses every core."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.common import STANDARD, Bench, Usage, print_table
from benchmarks.objects import rms
from benchmarks.peers.running import Case, installed

RANDOMS = STANDARD["randoms"] // 10  # all of them would take the pair counters 70 times as long
EDGES = range(55, 141, 5)
BIN_SLOP = 1  # pairs may stray by a bin's width, about as on our grid
SAMPLE = {"galaxies": 13_000, "randoms": 65_000, "ra": (-6.5, 6.5), "dec": (-6.2, 6.2)}
PATCH = {"galaxies": 32_000, "randoms": 160_000, "ra": (-10, 10), "dec": (-10, 10)}
"""Two parts of the sky, of 160 and 400 square degrees, at the standard density."""
SPARSE = {"galaxies": 20_000, "randoms": 200_000}
TINY = {"galaxies": 4000, "randoms": 20_000, "ra": (0, 6), "dec": (0, 6), "redshift": (0.4, 0.45)}


def measure(bench: Bench) -> None:
    def case(survey: dict[str, Any], edges: range, cell_size: float) -> Case:
        if bench.quick:
            return Case(bench, bench.mock(**TINY), range(20, 41, 10), 10)
        return Case(bench, bench.mock(**survey), edges, cell_size)

    standard = STANDARD | {"randoms": RANDOMS}
    counters = _pair_counters(case(SAMPLE, EDGES, 5))
    _pairs("2pcf", case(standard, EDGES, 5), counters)
    _pairs("2pcf of few objects at small scales", case(SPARSE, range(5, 31, 5), 2.5), counters)
    _recipe(case(standard, EDGES, 5))
    if peer := installed("Triumvirate"):
        _triangles("3pcf monopole", case(PATCH, EDGES, 5), peer, 0)
        _triangles("3pcf multipoles 0 to 4", case(PATCH, range(20, 51, 5), 5), peer, 4)
        print(
            "\nThese cases are smaller than the standard one, to keep Triumvirate's time in "
            "bounds. It has our cell size, and samples each shell at one radius where we sum over "
            "its width. Compared are the triangle counts without self-pairs, over our random "
            "triangles: its times leave out the run on the randoms that edge correction needs, "
            "while ours include it."
        )


def _pair_counters(sample: Case) -> dict[str, tuple[str, dict[str, Any]]]:
    """The program and options of each installed pair counter, by label."""
    counters = {}
    if peer := installed("Corrfunc"):
        # The widest kernel is not the fastest on every CPU.
        isa = min(("fastest", "avx"), key=lambda isa: sample.peer("corrfunc", isa=isa)[0].seconds)
        counters[f"{peer}, float32, isa={isa}"] = "corrfunc", {"isa": isa}
    if peer := installed("TreeCorr"):
        counters[f"{peer}, bin_slop={BIN_SLOP}"] = "treecorr", {"bin_slop": BIN_SLOP}
    return counters


def _pairs(title: str, case: Case, counters: dict[str, tuple[str, dict[str, Any]]]) -> None:
    if not counters:
        return
    usage, ours = case.ours("--order", 2)
    rows, answers = [], {}
    for label, (program, options) in counters.items():
        theirs, found = case.peer(program, **options)
        answers[program] = found["xi2"]
        rows.append((label, theirs, _residual(found["xi2"], ours["xi2"].values)))
    _print(title, case, usage, rows)
    if len(answers) == 2:
        residual = _residual(answers["treecorr"], answers["corrfunc"])
        print(f"\nTreeCorr's own residual from Corrfunc's exact counts: {residual}.")


def _recipe(case: Case) -> None:
    usage, ours = case.ours()
    theirs, found = case.peer("recipe", cell_size=case.cell_size)
    residuals = [f"{name} {_residual(found[name], ours[name].values)}" for name in ("xi2", "xi3")]
    label = "The paper's recipe, float64 `scipy.signal.fftconvolve`"
    _print("2pcf and full 3pcf", case, usage, [(label, theirs, ", ".join(residuals))])


def _triangles(title: str, case: Case, peer: str, largest_ell: int) -> None:
    ells = ["--ells", ",".join(map(str, range(largest_ell + 1)))] if largest_ell else []
    usage, ours = case.ours("--self-pairs", "remove", *ells)
    theirs, found = case.peer("triumvirate", cell_size=case.cell_size, largest_ell=largest_ell)
    counts = ours["numerator3_poles"] if ells else ours["numerator3"].expand_dims("ell")
    unique = np.triu_indices(ours.sizes["s1"])
    randoms = ours["denominator3"].values[unique]
    pairs = zip(found["numerator3_poles"], counts.values[:, *unique], strict=True)
    residuals = [
        f"l = {ell}: {_residual(other / randoms, own / randoms)}"
        for ell, (other, own) in enumerate(pairs)
    ]
    _print(title, case, usage, [(peer, theirs, ", ".join(residuals))])


def _residual(theirs: np.ndarray, reference: np.ndarray) -> str:
    size = rms(theirs - reference)
    return f"{size:.1e} ({size / rms(reference):.2g})"


def _print(title: str, case: Case, ours: Usage, peers: list[tuple[str, Usage, str]]) -> None:
    print_table(
        f"{title}: {case.catalogs()}",
        [
            *("Code", "Seconds", "CPU seconds", "Peak GB", "Time / ours"),
            "RMS residual from ours (over the RMS signal)",
        ],
        [
            [
                label,
                f"{usage.seconds:.1f}",
                f"{usage.cpu_seconds:.1f}",
                f"{usage.peak_bytes / 1e9:.2f}",
                f"{usage.seconds / ours.seconds:.2f}",
                residual,
            ]
            for label, usage, residual in [
                (f"conker, cell size {case.cell_size:g}", ours, ""),
                *peers,
            ]
        ],
    )
