"""Show a catalog's format, rows, columns and ranges, and how it would be read."""

import argparse

from conker_dask.cli.flags import add_flags, given


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, globs or URLs")
    add_flags(parser, ["weight", "survey", "where", "columns", "angle_unit", "drop_invalid"])


def execute(arguments: argparse.Namespace) -> int:
    from conker_dask.inputs.catalogs import inspect_catalog

    found = [inspect_catalog(file, **given(arguments)) for file in arguments.files]
    print("\n\n".join(text for text, _ in found))
    return 0 if all(readable for _, readable in found) else 1
