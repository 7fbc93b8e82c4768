"""What density splits cost in a large box, beside its plain multipoles."""

from __future__ import annotations

from benchmarks.common import Bench, print_table

FLAGS = "--order 2 --ells 0,2,4 --edges 20:150:10 --no-cube"


def measure(bench: Bench) -> None:
    (file,), side = bench.boxes(1)
    rows = []
    for grid in ("--cell-size 5", "--cell-size 6.25 --assignment cic"):

        def seconds(flags: str, grid: str = grid) -> float:
            command = "run", file, "--box-size", side, *f"{FLAGS} {grid} {flags}".split()
            return bench.typical(lambda: bench.conker(*command)[0]).seconds

        plain, split = seconds(""), seconds("--split 5")
        rows.append([f"`{grid}`", f"{plain:.1f}", f"{split:.1f}", f"{split / plain:.1f}"])
    print_table(f"`{FLAGS}`", ("Grid", "Plain (s)", "`--split 5` (s)", "Ratio"), rows)
