"""Running our code and a peer on the same case, each as a process of its own."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits

from benchmarks.common import Bench, Usage, timed


@dataclass(frozen=True)
class Case:
    bench: Bench
    files: tuple[Path, Path]  # galaxies and randoms
    edges: range
    cell_size: float
    weights: tuple[str, ...] = ("--survey", "boss")

    def ours(self, *flags: object) -> tuple[Usage, xr.Dataset]:
        command = (
            *("run", self.files[0], "--randoms", self.files[1], *self.weights),
            *("--edges", ",".join(map(str, self.edges)), "--cell-size", self.cell_size),
            *("--no-cube", "--no-report", *flags),
        )
        usage = self.bench.typical(lambda: self.bench.conker(*command)[0])
        return usage, xr.load_dataset(self.bench.work / "out" / "result.nc")

    def peer(self, program: str, **options: Any) -> tuple[Usage, dict[str, np.ndarray]]:
        """Run a function of `programs`."""
        out = self.bench.work / "peer.npz"
        words = json.dumps({"edges": list(self.edges), **options})
        command = (
            sys.executable,
            "-m",
            "benchmarks.peers.programs",
            program,
            *self.files,
            words,
            out,
        )
        usage = self.bench.typical(lambda: timed(command))
        with np.load(out, allow_pickle=False) as arrays:
            return usage, dict(arrays)

    def catalogs(self) -> str:
        galaxies, randoms = (fits.getval(file, "NAXIS2", 1) for file in self.files)
        edges = f"{self.edges[0]}:{self.edges[-1]}:{self.edges.step}"
        return f"{galaxies:,} galaxies, {randoms:,} randoms, edges {edges}"


def installed(package: str) -> str | None:
    """The peer's name and version; if it is missing, say so and return None."""
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        print(
            f"\nSkipped {package}, which is not installed. Install the peers with "
            "`./dev uv pip install --group peers`; Corrfunc needs a C compiler and GSL "
            "(libgsl-dev)."
        )
        return None
