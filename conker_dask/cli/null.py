"""Null test: measure a subsample of the randoms against the rest.
The result should be zero within its errors.

  conker null galaxies.fits --randoms randoms.fits --out null --jackknife 50
"""

import argparse

from conker_dask.cli.cluster import connected
from conker_dask.cli.flags import add_run_flags, print_closing, settings_of
from conker_dask.pipeline.settings import CROSS, FIELDS, MAPS, in_groups


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (DATA ... | --size N) --randoms FILE ... --out DIR [flags]"
    first = parser.add_argument_group("a first run")
    text = "a catalog: the subsample gets as many rows"
    first.add_argument("data", nargs="*", metavar="DATA", help=text)
    add = parser.add_argument_group("the subsample").add_argument
    add("--size", metavar="N", help="how many randoms stand in for the data")
    add("--seed", default=0, metavar="N", help="the same seed draws the same rows (default: 0)")
    add("--count", metavar="N", help="repeat with N seeds, and give an ensemble")
    unused = {"velocity", "box_redshift", "footprint", "nz", *in_groups(MAPS, CROSS)}
    unused |= {name for name in FIELDS if name.startswith("shifted")}
    add_run_flags(parser, first, less=unused)


def execute(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)

    from conker_dask.analysis.null import perform_null

    draws = {name: getattr(arguments, name) for name in ("size", "seed", "count")}
    with connected(settings):
        result = perform_null(settings, progress=True, **draws)
    print_closing(result, settings)
