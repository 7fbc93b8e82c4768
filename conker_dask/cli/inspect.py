"""Show a catalog's format, rows, columns and ranges, and how it would be read."""

import argparse

from conker_dask.cli.flags import add_flags, given


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, globs or URLs")
    names = ["weight", "survey", "where", "columns", "angle_unit", "length_unit", "drop_invalid"]
    add_flags(parser, [*names, "box_size"])


def execute(arguments: argparse.Namespace) -> int:
    from conker_dask.inputs.catalogs import inspect_catalog

    options = given(arguments)
    options["periodic"] = options.pop("box_size", None) is not None
    found = [inspect_catalog(file, **options) for file in arguments.files]
    print("\n\n".join(text for text, _ in found))
    return 0 if all(readable for _, readable in found) else 1
