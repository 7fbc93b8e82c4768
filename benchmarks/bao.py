"""What shifted randoms cost, and whether an ensemble's memory grows with its mocks."""

from __future__ import annotations

import json
import statistics
from pathlib import Path

import numpy as np

import conker_dask as ck
from benchmarks.common import Bench, print_table

RUN = ("--order", 2, "--ells", "0,2,4", "--edges", "20:180:5", "--no-cube", "--no-report")


def measure(bench: Bench) -> None:
    _shifted(bench)
    _suites(bench)


def _shifted(bench: Bench) -> None:
    """Any second catalog of randoms costs what displaced ones would."""
    (galaxies, randoms), other = bench.standard(), bench.standard(seed=1)[1]
    cases = {
        "One random catalog": ("--randoms", randoms),
        "Two random catalogs": ("--randoms", randoms, other),
        "Randoms and shifted randoms": ("--randoms", randoms, "--shifted", other),
    }
    times: dict[str, list[tuple[float, ...]]] = {name: [] for name in cases}
    for _ in range(bench.repeats):
        for name, flags in cases.items():
            usage, out = bench.conker("run", galaxies, *flags, *RUN)
            stages = json.loads(ck.open_result(out).attrs["seconds"])
            painting = sum(t for stage, t in stages.items() if stage.startswith(("read", "map")))
            times[name].append((usage.seconds, painting, usage.peak_bytes / 1e6))
    rows = [
        (name, *(f"{statistics.median(column):.4g}" for column in zip(*runs, strict=True)))
        for name, runs in times.items()
    ]
    header = ("Inputs", "Whole run, s", "Reading and painting, s", "Peak, MB")
    print_table("Multipoles of the standard survey", header, rows)


def _suites(bench: Bench) -> None:
    rows = []
    for count in (5, 20) if bench.quick else (10, 100, 1000):
        pattern = _boxes(bench.work / f"boxes-{count}", count)
        flags = ("--box-size", 200, "--edges", "10:50:10", "--no-report")
        rows.append((count, f"{bench.conker('ensemble', pattern, *flags)[0].peak_bytes / 1e6:.0f}"))
    print_table("Ensembles of boxes with 5,000 points", ("Mocks", "Peak, MB"), rows)


def _boxes(folder: Path, count: int) -> Path:
    folder.mkdir(exist_ok=True)
    for seed in range(count):
        np.save(folder / f"{seed}.npy", np.random.default_rng(seed).uniform(0, 200, (5000, 3)))
    return folder / "*.npy"
