"""The convolution stage's options: which kernels there are, and what their tiles must hold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from conker_dask.geometry.grid import Grid
from conker_dask.geometry.kernels import Weighting
from conker_dask.geometry.shells import Shells, ball
from conker_dask.runtime.memory import Workload


@dataclass(frozen=True)
class Needs:
    """What the statistics will ask of the cube."""

    weightings: tuple[Weighting, ...] = (Weighting(),)
    rows: int = 1  # convolutions per shell that are held at once
    spectra: int = 1  # and the transformed fields that they come from
    tables: int = 0  # bytes of sums per task, where those are many
    linear: bool = False  # whether maps of lags give every sum, unless the cube is stored

    @property
    def powers(self) -> int:
        return max(weighting.power for weighting in self.weightings)

    @property
    def largest_ell(self) -> int:
        return max(
            w.harmonic[0] if w.harmonic and "_lm" in w.suffix else 0 for w in self.weightings
        )

    def variables(self, side: str) -> dict[str, Weighting]:
        """The cube's variables on side W or B, each with one of the weightings that it holds."""
        return {side + w.suffix: w for w in self.weightings if side == "W" or w.quantile is None}

    def workload(self, grid: Grid, halo: int, shells: int, occupied: int, stored: bool) -> Workload:
        rows = shells * self.rows * (stored or not self.linear)
        return Workload(grid, halo, rows, occupied, self.spectra, self.tables)


@dataclass(frozen=True)
class KernelSet:
    shells: Shells
    smooth: float | None = None
    needs: Needs = Needs()

    def grid(self, centres: Grid) -> Grid:
        """The cube's: that of the centres, with room for them to spread if they are smoothed."""
        return centres.widened(ball(self.smooth, centres.cell_size).reach if self.smooth else 0)

    def workload(self, centres: Grid, occupied: int, stored: bool) -> Workload:
        grid = self.grid(centres)
        self.shells.check_fit(grid)
        work = self.needs.workload(grid, self.shells.halo, len(self.shells), occupied, stored)
        if not self.smooth:
            return work
        # The centres are then a convolution too, and are nowhere exactly zero.
        halo = max(work.halo, math.ceil(self.smooth / min(grid.steps)))
        return replace(work, halo=halo, occupied=grid.cells, fields=work.fields + 1)
