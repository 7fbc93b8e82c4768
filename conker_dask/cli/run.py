"""Measure correlation functions of a survey, a box or a map.
Repeating a command carries on from where it stopped.

  conker run galaxies.fits --randoms 'random?.fits' --out south --jackknife 100
"""

import argparse

from conker_dask.cli.cluster import connected
from conker_dask.cli.flags import add_run_flags, help_of, print_closing, settings_of
from conker_dask.cli.process import import_lightly


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA ... --randoms FILE ... --out DIR [flags]"
    first = parser.add_argument_group("a first run")
    first.add_argument("data", nargs="*", metavar="DATA", help=help_of("data"))
    add_run_flags(parser, first)


def execute(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)
    import_lightly()

    from conker_dask.pipeline.run import perform

    with connected(settings):
        result = perform(settings, progress=True)
    print_closing(result, settings)
