"""Whole-process time on the standard workload, in FFT floors measured beside each run."""

from __future__ import annotations

import compileall
import functools
import json
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
import xarray as xr

import conker_dask
from benchmarks.common import Bench, fft_floor, print_table, timed

CASES = {
    "2pcf only": "--no-cube --order 2",
    "Full 3pcf": "--no-cube",
    "Full 3pcf, cube stored": "",
    "Full 3pcf, `--assignment cic --cell-size 7.5`": "--no-cube --assignment cic --cell-size 7.5",
    "Full orders 2 to 5": "--no-cube --order 5",
    "`--order 2 --ells 0,2,4`": "--no-cube --order 2 --ells 0,2,4",
    "`--ells 0,1,2`, with the full 3pcf": "--no-cube --ells 0,1,2",
}
MOCK = "Each further mock of an ensemble"
MOCKS = 6


def measure(bench: Bench) -> None:
    """The quick mode keeps the workload. It times each case once, and makes no comparisons."""
    quick, bench = bench.quick, replace(bench, quick=False)
    galaxies, randoms = bench.standard()
    suite = sorted(bench.standard(count=MOCKS, randoms=0)[0].parent.glob("galaxies_*.fits"))

    def run(flags: str, *prefix: str) -> tuple[float, Path]:
        usage, out = bench.conker(
            "run", galaxies, "--randoms", randoms, *flags.split(), prefix=prefix
        )
        return usage.seconds, out

    cases = {name: lambda flags=flags: run(flags)[0] for name, flags in CASES.items()}
    cases[MOCK] = lambda: bench.further(suite, "--randoms", randoms)
    # As after an install: the package has bytecode. The first run puts the files in the page cache.
    compileall.compile_dir(Path(conker_dask.__file__).parent, quiet=1)
    run("--no-cube --order 2")
    floor = functools.cache(fft_floor) if quick else fft_floor
    rows = ((name, *_ratio(bench, case, floor)) for name, case in cases.items())
    header = ("Case", "Seconds", "Floor (s)", "Floors (range)")
    print_table(f"Speed: medians of {bench.repeats}", header, rows)
    if not quick:
        _comparisons(bench, run)


def _comparisons(bench: Bench, run: Callable[..., tuple[float, Path]]) -> None:
    cores = [str(core) for core in sorted(os.sched_getaffinity(0))[:2]]
    one, two = (("taskset", "-c", ",".join(cores[:n])) for n in (1, 2))

    def times(flags: str = "", on: tuple[str, ...] = two) -> np.ndarray:
        seconds, out = run(f"--no-cube {flags}", *on)
        stages = json.loads(xr.load_dataset(out / "result.nc").attrs["seconds"])
        return np.array([seconds, stages["convolution and summation"]])

    def one_round() -> dict[str, np.ndarray]:
        slower = {"One core against two": times(on=one), "`--workers 2`": times("--workers 2")}
        plain = times()
        for flags in ("--memory 1GB", "--jackknife 100", "--self-pairs remove"):
            slower[f"`{flags}`"] = times(flags)
        floor = np.full(2, fft_floor(*one) / fft_floor(*two))
        return {name: t / plain for name, t in slower.items()} | {"The floor on one core": floor}

    rounds = [one_round() for _ in range(bench.repeats)]
    rows = [
        (name, *(_spread(ratios) for ratios in np.transpose([each[name] for each in rounds])))
        for name in rounds[0]
    ]
    header = ("Change", "Whole process", "Convolution and summation")
    print_table(f"Time over that of the full 3pcf: medians of {bench.repeats}", header, rows)
    seconds = median(
        timed([sys.executable, "-m", "conker_dask", "--help"]).seconds for _ in range(5)
    )
    print(f"\n`conker --help` takes {seconds:.2f} s.")


def _ratio(bench: Bench, top: Callable[[], float], bottom: Callable[[], float]) -> list[str]:
    """Time the two in turn, so that drift in the machine's speed cancels."""
    pairs = [(top(), bottom()) for _ in range(bench.repeats)]
    medians = [f"{median(values):.1f}" for values in zip(*pairs, strict=True)]
    return [*medians, _spread([a / b for a, b in pairs])]


def _spread(ratios: Sequence[float]) -> str:
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
