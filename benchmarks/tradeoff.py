"""Error against time, for both assignments and the pair counters. Run `accuracy` first."""

from __future__ import annotations

from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.accuracy import ASSIGNMENTS, WIDE, Study
from benchmarks.common import Bench, print_table
from benchmarks.objects import rms
from benchmarks.peers.running import Case, installed

Point = tuple[str, float, float]
"""A setting, its seconds, and its error in sigma."""
BIN_SLOPS = (1,)


def measure(bench: Bench) -> None:
    study = Study.of(bench)
    files, curves = (study.mocks[0], study.randoms), {}
    for assignment in ASSIGNMENTS:
        curves[assignment] = [
            (
                f"cell {cell:g}",
                Case(bench, files, WIDE, cell)
                .ours("--order", 2, "--assignment", assignment)[0]
                .seconds,
                study.errors(WIDE, assignment, cell, anew=False)[1],
            )
            for cell in study.cases[WIDE]
        ]
    case = Case(bench, files, WIDE, 0)

    def counter(setting: str, program: str, **options: object) -> Point:
        usage, found = case.peer(program, **options)
        residual = found["xi2"] - study.exact(WIDE)[0][0]
        return setting, usage.seconds, rms(residual / study.scatter(WIDE)[0])

    if peer := installed("TreeCorr"):
        curves[peer] = [counter(f"bin_slop {s:g}", "treecorr", bin_slop=s) for s in BIN_SLOPS]
    if peer := installed("Corrfunc"):
        kernels = [counter(f"isa {isa}", "corrfunc", isa=isa) for isa in ("fastest", "avx")]
        curves[peer] = [min(kernels, key=lambda point: point[1])]
    print_table(
        f"The 2pcf's error against time: {case.catalogs()}",
        ("Code", "Setting", "Seconds", "Error in sigma"),
        [(code, p[0], f"{p[1]:.1f}", f"{p[2]:.2f}") for code, each in curves.items() for p in each],
    )
    _plot(curves, case.catalogs(), bench.figures / "accuracy.png")


@matplotlib.style.context("tableau-colorblind10")
def _plot(curves: dict[str, list[Point]], title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for code, points in curves.items():
        _, seconds, errors = zip(*points, strict=True)
        if code.startswith("Corrfunc"):  # exact, which a logarithmic axis has no place for
            axes.axvline(seconds[0], color="0.3", linestyle="--", label=f"{code}, exact")
            continue
        axes.loglog(seconds, errors, "o-", label=code)
        for setting, *at in points:
            axes.annotate(setting, at, (5, 4), textcoords="offset points", fontsize="x-small")
    axes.set(xlabel="seconds, whole process", ylabel="RMS error of the 2pcf / scatter of mocks")
    axes.set_title(title, fontsize="medium")
    axes.margins(0.12)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axis.set_major_formatter("{x:g}")
    axes.legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=90)
