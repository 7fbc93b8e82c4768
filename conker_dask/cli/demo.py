"""Make a small mock survey, measure its correlation functions and draw them, with no download."""

from __future__ import annotations

import argparse
import os
import shlex
import shutil
import sys
import sysconfig
from typing import TYPE_CHECKING

from conker_dask.errors import ConkerError, require
from conker_dask.pipeline.settings import Settings, flag

if TYPE_CHECKING:
    from conker_dask.runtime.location import Location

GALAXIES, RANDOMS, SEED = 200_000, 800_000, 3
RUN = {"edges": "20:150:10", "cell_size": 7.5, "assignment": "cic", "diagonal": 5, "jackknife": 150}
"""There are more regions than bins, so that the covariance can be inverted."""


def declare(parser: argparse.ArgumentParser) -> None:
    text = "the run directory (default: %(default)s)"
    parser.add_argument("--out", metavar="DIR", default="conker-demo", help=text)


def execute(arguments: argparse.Namespace) -> None:
    from conker_dask.outputs.summary import summary
    from conker_dask.pipeline.run import perform
    from conker_dask.runtime.location import Location

    out = Location.of(arguments.out)
    data, randoms = _survey(out)
    settings = Settings.of(data=data.url, randoms=randoms.url, out=out.url, **RUN)
    result = perform(settings, progress=True)
    missing = _draw(out)
    print(summary(result, out))

    def path(name: str) -> str:
        return shlex.quote(os.path.normpath(os.path.join(arguments.out, name)))

    conker = os.environ.get("CONKER_COMMAND") or _own_command()
    flags = " ".join(f"{flag(name)} {value}" for name, value in RUN.items())
    print("\nThe bump in xi2 near 105 Mpc/h is the mock's BAO peak.")
    print(f"Open {path('report.html')} in a browser to see it.")
    if missing:
        print(
            f"\nNo PNG figures were drawn. {missing}\nThen draw them with: {conker} plot {path('')}"
        )
    print("\nTo do the same by hand, or with your own files:")
    print(f"  {conker} run {path('mock/galaxies.fits')} --randoms {path('mock/randoms.fits')} \\")
    print(f"      --out mine {flags}\n  {conker} plot mine")


def _own_command() -> str:
    """What to type for this program, whose environment may not be activated."""
    found = shutil.which("conker")
    if found and os.path.samefile(os.path.dirname(found), sysconfig.get_path("scripts")):
        return "conker"
    return f"{shlex.quote(sys.executable)} -m conker_dask"


def _survey(out: Location) -> tuple[Location, Location]:
    """The mock's galaxies and randoms, made unless an earlier demo left them."""
    from conker_dask.mocks import mock
    from conker_dask.pipeline.directory import RunDirectory

    if not out.is_local:
        raise ConkerError(f"The demo writes its mock to a local folder, which {out} is not.")
    directory, folder = RunDirectory(out), out / "mock"
    directory.check_ours()
    mark = directory.private / "demo"
    if directory.written() and not mark.exists():
        raise ConkerError(f"{out} holds another run, so it is left alone. Choose a new --out.")
    data, randoms = folder / "galaxies.fits", folder / "randoms.fits"
    if not (data.exists() and randoms.exists()):
        print(f"Making a mock survey of {GALAXIES:,} galaxies in {folder}", flush=True)
        mark.write(b"")
        mock(folder.url, galaxies=GALAXIES, randoms=RANDOMS, seed=SEED, overwrite=True)
    return data, randoms


def _draw(out: Location) -> str | None:
    """Save the figures, or return how to get what they need."""
    try:
        require("matplotlib", "plot")
    except ConkerError as error:
        return str(error)
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.saving import save_figures

    print("Drawing the figures", flush=True)
    save_figures(open_sources([out.url]))
    return None
