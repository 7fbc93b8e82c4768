"""Peak resident size of the whole process, beside the budget and what --dry-run predicts."""

from __future__ import annotations

import re

from benchmarks.common import SHARED, Bench, print_table

CASES = [
    "--memory 2GB",
    "--memory 2GB --no-cube",
    "--memory 1GB",
    "--memory 1GB --no-cube",
    "--memory 500MB --no-cube",
    "--memory 2GB --cell-size 2.5",
    "--memory 2GB --cell-size 2.5 --no-cube",
    "--memory 2GB --order 5",
    "--memory 1GB --no-cube --order 2 --ells 0,2 --split 2",
    "--memory 1GB --no-cube --threads 16",
    "--memory 1GB --no-cube --jackknife 100 --self-pairs remove --diagonal 5",
    "--memory 1GB --no-cube --ells 0,1,2",
]


def measure(bench: Bench) -> None:
    galaxies, randoms = bench.standard()
    runs = [("Standard", (galaxies, "--randoms", randoms), flags) for flags in CASES]
    many = bench.standard(randoms=100_000_000)[1]
    runs.append(("100M randoms", (galaxies, "--randoms", many), "--memory 2GB"))
    if (lrg := SHARED / "sdss-dr7-lrg").is_dir() and not bench.quick:
        files = (lrg / "DR7-lrg.fits", "--randoms", lrg / "randcat_DR72_1x.dat")
        runs.append(("SDSS DR7 LRG", (*files, "--randoms-angle-unit", "rad"), "--memory 2GB"))

    def row(name: str, inputs: tuple[object, ...], flags: str) -> tuple[str, ...]:
        plan = bench.conker("run", *inputs, *flags.split(), "--dry-run")[0].output
        tiles, predicted = (
            re.findall(pattern, plan)[0] for pattern in (r"Tiles +(\S+)", r"Memory +(\S+ \S+)")
        )
        usage = bench.conker("run", *inputs, *flags.split())[0]
        peak = f"{usage.peak_bytes / 1e6:,.0f} MB"
        return name, f"`{flags}`", tiles, predicted, peak

    header = ("Catalog", "Flags", "Tiles", "Predicted", "Measured")
    print_table("Peak memory", header, (row(*run) for run in runs))
