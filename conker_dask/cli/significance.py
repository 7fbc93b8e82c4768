"""Test the 4pcf's odd or connected part against zero, by its rank among mocks.

  conker significance four suite
  conker significance north south suite-both --part connected --out verdict

All were measured with the same --ells4. Several runs are combined, and also
cross-correlated, as are the regions of one run with --jackknife or --regions.
"""

import argparse

from conker_dask.cli.flags import add_flags, given


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help="the measurement, or its separate patches")
    add("ensemble", metavar="ENSEMBLE", help="mocks of the whole measurement")
    text = "the odd multipoles, or the even ones of the connected part (default: odd)"
    add("--part", choices=("odd", "connected"), default="odd", help=text)
    add("--max-ell", type=int, metavar="L", help="leave out the triples with a larger l")
    text = "leave out the trios in which two shells' centres are closer than this"
    add("--min-gap", type=float, default=0, metavar="S", help=text)
    add_flags(parser, ["out", "overwrite"])


def execute(arguments: argparse.Namespace) -> None:
    from conker_dask.analysis.significance import significance
    from conker_dask.outputs.summary import significance_summary

    options = {name: getattr(arguments, name) for name in ("part", "max_ell", "min_gap")}
    result = significance(arguments.runs, arguments.ensemble, **options, **given(arguments))
    print(significance_summary(result))
    if arguments.out:
        print(f"\nFiles in {arguments.out}: significance.nc, significance.csv")
