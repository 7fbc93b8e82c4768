# PYTHON_ARGCOMPLETE_OK
"""The `conker` command. Nothing heavy is imported until a subcommand runs."""

from __future__ import annotations

import argparse
import errno
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from conker_dask import __version__
from conker_dask.cli import (
    calibrate,
    combine,
    demo,
    ensemble,
    export,
    inspect,
    mock,
    null,
    plot,
    process,
    run,
    significance,
    stopping,
)
from conker_dask.errors import ConkerError, ConkerWarning

COMMANDS = {
    "run": run,
    "demo": demo,
    "inspect": inspect,
    "plot": plot,
    "ensemble": ensemble,
    "combine": combine,
    "export": export,
    "null": null,
    "significance": significance,
    "calibrate": calibrate,
    "mock": mock,
}
"""Each module has a docstring for the help, `declare(parser)` and `execute(arguments)`."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="conker",
        description="N-point correlation functions of galaxy surveys, boxes and maps, by FFT.",
        epilog="Start with `conker demo`. `conker COMMAND --help` lists a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"conker-dask {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a flag is added
            add_help=False,  # whoever reads the help needs no section on how to get it
        )
        command.add_argument("-h", "--help", action="help", help=argparse.SUPPRESS)
        module.declare(command)
    return parser


def call(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    parser = build_parser()
    if "_ARGCOMPLETE" in os.environ:
        import argcomplete

        argcomplete.autocomplete(parser, print_suppressed=True)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConkerWarning)
            warnings.showwarning = _show_warning
            return COMMANDS[arguments.command].execute(arguments) or 0
    except ConkerError as error:
        return _fail(str(error))
    except BrokenPipeError:  # whoever read the output has seen enough
        return 128 + signal.SIGPIPE
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space" if full else "Put that right"
        return _fail(f"{error}\n{way_out} and repeat the command: finished work is kept.")
    except MemoryError:
        return _fail("The machine ran out of memory. Repeat the command with a lower --memory.")
    except KeyboardInterrupt as stop:  # seen only by callers in Python: see `stopping`
        print("\nStopped. Repeat the command to carry on from here.", file=sys.stderr)
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)


def main() -> NoReturn:
    process.prepare()
    try:
        process.leave(call())
    finally:
        stopping.leave_if_stopped()
