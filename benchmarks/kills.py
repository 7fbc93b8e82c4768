"""Runs that are killed at random moments, again and again, against one that is left alone."""

from __future__ import annotations

import random
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import conker_dask as ck
from benchmarks.common import Bench, print_table, timed

COMMON = "--cell-size 6 --edges 20:80:20 --memory 520MB"
CASES = {
    "Orders 2 to 4, diagonals to 6": "--order 4 --diagonal 6",
    "Jackknife, no cube": "--jackknife 12 --no-cube",
    "Multipoles, jackknife, self-pairs removed": "--ells 0,1,2 --jackknife 12 --self-pairs remove",
    "Multipoles of the 4pcf": "--ells4 2",
    "Clouds, self-pairs removed": "--assignment cic --self-pairs remove",
    "Wedges, density splits, shifted randoms": "--wedges 3 --split 3 --shifted SHIFTED",
}
STAGES = {
    "writing": "result.nc",
    "convolution": ".conker/sums",
    "smoothing": "density.zarr",
    "mapping": "fields.zarr/N",
    "reading": ".conker",
    "start": "",
}
"""The stage that a run has reached, by the latest of these that it has made."""
KILLS = 100
TOLERANCE = 1e-5


def measure(bench: Bench) -> None:
    galaxies, randoms = bench.standard(randoms=2_000_000, ra=(0, 30), dec=(0, 30))
    shifted = bench.standard(randoms=1_000_000, ra=(0, 30), dec=(0, 30), seed=1)[1]
    cases = dict(list(CASES.items())[-1:]) if bench.quick else CASES
    out, chance, rows = bench.work / "killed", random.Random(0), []
    for name, flags in cases.items():
        words = ["run", galaxies, "--randoms", randoms, *f"{COMMON} {flags}".split()]
        words = [shifted if word == "SHIFTED" else word for word in words]
        usage, alone = bench.conker(*words)
        command = [sys.executable, "-m", "conker_dask", *map(str, words), "--out", str(out)]
        kills: Counter[str] = Counter()
        differences = []
        while kills.total() < (1 if bench.quick else KILLS):
            shutil.rmtree(out, ignore_errors=True)
            for _ in range(1 if bench.quick else 5):
                if not _is_killed(command, chance.uniform(0.1, 0.95) * usage.seconds):
                    break
                kills[
                    next((s for s, file in STAGES.items() if (out / file).exists()), "start")
                ] += 1
            timed(command)
            differences.append(_difference(out, alone))
        if not max(differences) <= TOLERANCE:
            raise RuntimeError(f"{name}: a resumed run differs by {max(differences):.1e}.")
        counts = (kills[stage] for stage in reversed(STAGES))
        rows.append((name, len(differences), *counts, f"{max(differences):.0e}"))
    header = ("Statistics", "Runs", *(f"Kills in {s}" for s in reversed(STAGES)), "Difference")
    print_table("SIGKILL at random moments; the largest relative difference of a sum", header, rows)


def _is_killed(command: list[str], seconds: float) -> bool:
    """False if the command ended first, which it must do without an error."""
    try:
        subprocess.run(command, capture_output=True, timeout=seconds, check=True)
    except subprocess.TimeoutExpired:
        return True
    return False


def _difference(resumed: Path, alone: Path) -> float:
    ours, theirs = ck.open_result(resumed), ck.open_result(alone)
    sums = [name for name in theirs if str(name).startswith(("numerator", "denominator"))]
    differences = [0.0]
    for name in sums:
        a, b = ours[name].values, theirs[name].values
        if not np.array_equal(a, b, equal_nan=True):  # NaN stands for radii that cannot combine
            same_gaps = np.array_equal(np.isnan(a), np.isnan(b))
            differences.append(np.nanmax(abs(a - b)) / np.nanmax(abs(b)) if same_gaps else np.inf)
    return float(max(differences))
