"""A real job of twelve times the standard rows and sixteen times its cells, within 2 GB."""

from __future__ import annotations

import math
import shutil

import conker_dask as ck
from benchmarks.common import STANDARD, Bench, print_table
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import show_bytes

TIMES, BUDGET = 12, 2 * 10**9


def measure(bench: Bench) -> None:
    galaxies, randoms = bench.standard(**{name: TIMES * n for name, n in STANDARD.items()})
    flags = ("--cell-size", 5 if bench.quick else 2, "--memory", BUDGET)
    usage, out = bench.conker("run", galaxies, "--randoms", randoms, *flags)
    attrs, disk = ck.open_result(out).attrs, sum(Location.of(out).sizes().values())
    shutil.rmtree(out)
    row = (
        f"{attrs['data_rows']:,}",
        f"{attrs['randoms_rows']:,}",
        f"{math.prod(attrs['grid_shape']):,}",
        show_bytes(disk),
        show_bytes(usage.peak_bytes),
        f"{usage.cpu_seconds:.0f}",
        f"{usage.seconds:.0f}",
    )
    header = ("Galaxies", "Randoms", "Cells", "Disk", "Peak memory", "CPU seconds", "Seconds")
    print_table("The 2pcf and full 3pcf in 17 shells, with the cube stored", header, [row])
    if usage.peak_bytes > BUDGET:
        raise RuntimeError("The run took more memory than it was allowed.")
