"""Measure correlation functions of a survey, a box or a map.

  conker run galaxies.fits --randoms 'random?.fits' --out south --order 3 --diagonal 5

Repeating a command carries on from where it stopped.
"""

import argparse

from conker_dask.cli.cluster import connected
from conker_dask.cli.flags import add_config, add_flags, print_closing, settings_of
from conker_dask.cli.process import import_lightly
from conker_dask.pipeline.settings import FIELDS


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA ... --randoms FILE ... --out DIR [flags]"
    parser.add_argument("data", nargs="*", metavar="DATA", help=FIELDS["data"].metadata["help"])
    add_config(parser)
    add_flags(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)
    import_lightly()

    from conker_dask.pipeline.run import perform

    with connected(settings):
        result = perform(settings, progress=True)
    print_closing(result, settings)
