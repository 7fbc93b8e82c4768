"""Measure by brute force how far apart the pairs in each shell really are.

  conker calibrate randoms.fits --cell-size 5 --edges 55:140:5 --out calibration

With no catalog, uniform points are used. With no --out, the table is only printed.
"""

import argparse

from conker_dask.cli.flags import add_flags, given

FLAGS = (
    *("where", "columns", "angle_unit", "length_unit", "drop_invalid"),
    *("edges", "kernel", "cell_size"),
    *("omega_m", "omega_k", "h0", "box_size", "out", "overwrite", "memory", "threads"),
)


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("catalog", nargs="*", metavar="CATALOG", help="files, globs or URLs; usually the randoms")
    add("--size", default=20_000, metavar="N", help="how many rows are drawn (default: 20000)")
    add("--seed", default=0, metavar="N", help="the same seed draws the same rows (default: 0)")
    add_flags(parser, FLAGS)


def execute(arguments: argparse.Namespace) -> None:
    from conker_dask.analysis.calibrate import calibrate
    from conker_dask.outputs.summary import calibration_summary

    draws = {"size": arguments.size, "seed": arguments.seed}
    result = calibrate(arguments.catalog or None, progress=True, **draws, **given(arguments))
    print(calibration_summary(result))
    if arguments.out:
        print(f"\nFiles in {arguments.out}: calibration.nc, calibration.csv")
