"""Write a result in the files that fitters read.

  conker export south --format lsstypes --out xi.h5
  conker export south --format encore --out south

The covariance and the window go along where the format has a place for them.
"""

import argparse


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RUN", help="a run directory or result file; an ensemble gives its mean")
    add("--format", required=True, choices=["lsstypes", "pycorr", "euclid", "encore"])
    add("--out", required=True, metavar="PATH", help="the file; for encore, how their names start")
    add("--statistic", metavar="NAME", help="such as xi2_wedges (default: the multipoles, if any)")
    add("--z-eff", metavar="Z", help="the effective redshift, to be stated in the file")
    add("--overwrite", action="store_true", help="replace files that exist")


def execute(arguments: argparse.Namespace) -> None:
    from conker_dask.analysis.exporting import export

    options = {name: value for name, value in vars(arguments).items() if name != "command"}
    for path in export(**options):
        print(f"Wrote {path}")
