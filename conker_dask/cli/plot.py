"""Draw the figures of one or more finished directories.

  conker plot south mocks null calibration --reference published.dat

Each directory is recognised as data, an ensemble, a null test, a calibration
or a significance test.
"""

import argparse
import math

from conker_dask.errors import ConkerError


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directories", nargs="+", metavar="DIR", help="the --out of other commands, in any order")
    add("--out", metavar="DIR", help="where the figures go (default: the first data directory)")
    add("--reference", metavar="TABLE", help="a table of s, xi and its error, to compare with")
    text = "its columns, by name or number, if they are not recognised"
    add("--reference-columns", metavar="S,XI[,ERROR]", help=text)
    text = "the shell for the slice, the distribution and the calibration's inset"
    add("--radius", type=float, metavar="S", help=text)
    add("--format", choices=("png", "pdf", "svg"), default="png", help="default: %(default)s")
    text = "replace figures of the same names in an --out that is not a run directory"
    add("--overwrite", action="store_true", help=text)


def execute(arguments: argparse.Namespace) -> None:
    if arguments.reference_columns and not arguments.reference:
        raise ConkerError("--reference-columns needs --reference as well.")
    if arguments.radius is not None and not 0 < arguments.radius < math.inf:
        raise ConkerError(f"--radius is {arguments.radius:g}; it must be positive.")

    from conker_dask.plot import read_reference
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.saving import save_figures
    from conker_dask.runtime.location import Location

    sources = open_sources(arguments.directories)
    reference = None
    if arguments.reference:
        reference = read_reference(arguments.reference, columns=arguments.reference_columns)
    for source in sources:
        print(f"{source.role.capitalize():<15}{source.name}", flush=True)
    files = save_figures(
        sources,
        out=Location.of(arguments.out) if arguments.out else None,
        reference=reference,
        radius=arguments.radius,
        format=arguments.format,
        overwrite=arguments.overwrite,
    )
    print(f"\nFigures in {files[0].url.rpartition('/')[0]}:")
    print("  " + ", ".join(file.name for file in files))
