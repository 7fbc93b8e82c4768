"""Combine regions: add their numerators and denominators, then divide.

  conker combine north south --out both
  conker combine north south --errors mocks-both --out final

Jackknife regions carry through, and ensembles are combined mock by mock.
"""

import argparse

from conker_dask.cli.flags import add_flags, given, settings_of


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RUN", help="run directories or result files")
    text = "take error bars and covariances from this ensemble; one RUN is then enough"
    parser.add_argument("--errors", metavar="ENSEMBLE", help=text)
    add_flags(parser, ["out", "overwrite", "no_report"])


def execute(arguments: argparse.Namespace) -> None:
    out = settings_of(arguments).out

    from conker_dask.analysis.combine import combine
    from conker_dask.outputs.summary import summary
    from conker_dask.runtime.location import Location

    result = combine(*arguments.results, errors=arguments.errors, **given(arguments))
    print(summary(result, Location.of(out)))
