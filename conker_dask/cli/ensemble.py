"""Measure a suite of mocks, with their mean, scatter and covariance.
Repeating the command measures only those that are new or changed.

  conker ensemble 'mocks/*.fits' --randoms randoms.fits --out suite
"""

import argparse
import json
import sys

from conker_dask.cli.cluster import connected
from conker_dask.cli.flags import add_run_flags, print_closing, settings_of


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MOCK ... --randoms FILE ... --out DIR [flags]"
    first = parser.add_argument_group("a first run")
    text = "simulated catalogs, one a file: files, globs or URLs"
    first.add_argument("data", nargs="*", metavar="MOCK", help=text)
    text = (
        "Each file of --shifted, and of --cross if it has several, belongs to the mock\n"
        "with the same number in its name. For a suite of maps, give --map 'maps/*.npy'."
    )
    add = parser.add_argument_group("mocks", text).add_argument
    text = "each file of --randoms belongs to the mock with the same number in its name"
    add("--randoms-per-mock", action="store_true", help=text)
    add("--keep-cubes", action="store_true", help="keep each mock's convolved grids, in cubes/")
    add_run_flags(parser, first)


def execute(arguments: argparse.Namespace) -> int:
    settings = settings_of(arguments)

    from conker_dask.analysis.ensemble import perform_ensemble

    with connected(settings):
        result = perform_ensemble(
            settings,
            randoms_per_mock=arguments.randoms_per_mock,
            keep_cubes=arguments.keep_cubes,
            progress=True,
        )
    print_closing(result, settings)
    if failed := json.loads(result.attrs.get("failed_mocks", "{}")):
        print(
            f"error: left out of the result, for the reasons above: {', '.join(failed)}.\n"
            "Mend them and repeat the command: the other mocks are kept.",
            file=sys.stderr,
        )
    return 1 if failed else 0
