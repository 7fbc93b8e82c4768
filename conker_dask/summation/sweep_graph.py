"""The summation's Dask graph: one unit of work per tile and side. It knows no statistic."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from conker_dask.convolution.chunks import gather
from conker_dask.convolution.lags import Weights, lag_map, pair_sums
from conker_dask.digests import digest
from conker_dask.geometry.grid import Box, Shape
from conker_dask.geometry.harmonics import Pattern, Wedge
from conker_dask.geometry.kernels import Kernel
from conker_dask.runtime.scheduling import Job, add, add_task, fold
from conker_dask.summation.centre_cells import cells_of, find_centres, seen_along, sum_share
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.statistics.interface import SIDES, Sweep
from conker_dask.summation.tiled_cube import TiledCube
from conker_dask.summation.totals import Sums, Totals, merge


class SweepGraph:
    """`regions` is None, or a reference to the task that yields their rule."""

    def __init__(self, tiled: TiledCube, sweeps: Sequence[Sweep], regions: Any) -> None:
        self.tiled, self.sweeps, self.regions = tiled, sweeps, regions
        centres = {name for sweep in sweeps for side in sweep.sides for name in sweep.centres(side)}
        self.graph, self.arrays = tiled.graph(sorted(centres))
        harmonics = (tiled.cube[n].values.tolist() for n in "lm" if tiled.needs.largest_ell)
        self.places = {lm: place for place, lm in enumerate(zip(*harmonics, strict=True))}
        self.shared: dict[Any, TaskRef] = {}

    def job(self, sides: Iterable[str], ledger: Ledger | None = None) -> Job:
        """The sweeps of the same centres follow each other in a unit, and share what they can."""
        graph, finished = self.graph, set(ledger.finished()) if ledger else set()
        units: dict[Any, Any] = {}
        for (index, box), side, sweep in itertools.product(self.tiled.boxes(), sides, self.sweeps):
            if side not in sweep.sides:
                continue
            name = f"{side}-{digest(repr(box), sweep.name)}.npz"
            unit = (index, side, *sweep.centres(side))
            before = units.get(unit)
            if ledger and name in finished:
                sums = add(graph, "recall", ledger.recall, name)
            else:
                sums = self._sweep(sweep, side, index, box, before)
                sums = add(graph, "record", ledger.record, name, sums) if ledger else sums
            units[unit] = add(graph, "add", merge, before, sums) if before else sums
        return self.tiled.queue(graph, list(units.values()), merge, {})

    def _rows(self, sweep: Sweep, side: str) -> list[tuple[str, Shape]]:
        """The cube's variable, and the index in it, of each convolution."""
        return [
            (SIDES[side] + w.suffix, (self._place(w.harmonic), radius) if w.harmonic else (radius,))
            for w in sweep.weightings
            for radius in range(self.tiled.cube.sizes["radius"])
        ]

    def _place(self, pattern: Pattern) -> int:
        return pattern.part if isinstance(pattern, Wedge) else self.places[pattern]

    def _once(self, key: Any, name: str, function: Any, *args: Any) -> TaskRef:
        if (name, key) not in self.shared:
            self.shared[name, key] = add(self.graph, name, function, *args)
        return self.shared[name, key]

    def _sweep(self, sweep: Sweep, side: str, index: Shape, box: Box, before: Any) -> TaskRef:
        """Nothing large starts until the sums `before` it are done."""
        graph, recipes, rows = self.graph, self.tiled.recipes, self._rows(sweep, side)
        tiles = [TaskRef((self.arrays[name], *index)) for name in sweep.centres(side)]
        axes, recipe = self.tiled.grid.centres(box), recipes.get(rows[0][0])
        which = (index, *sweep.centres(side))
        save = sweep == self.sweeps[0]  # each stored chunk has one writer
        if sweep.is_linear and self.regions is None and recipe and not (save and recipe.checkpoint):
            kernels, spectrum = [recipe.kernels[at] for _, at in rows], recipe.spectrum(graph, box)
            weights = self._once(which, "centres", Weights.of, tiles[-1], axes)
            how = sweep.sight, kernels[0].odd_axes
            lags = self._once((which, spectrum.key, how), "lags", lag_map, spectrum, weights, *how)
            return add(graph, "pairs", _from_pairs, sweep, side, lags, kernels)
        found = self._once(which, "cells", find_centres, axes, self.regions, *tiles)
        centres = add(graph, "centres", seen_along, found, axes, sweep.sight, before)
        cells = add(graph, "cells", cells_of, found, before)
        values = [
            add_task(graph, "shell", recipes[name].task(graph, at, box, cells, save))
            if name in recipes
            else add(graph, "gather", gather, TaskRef((self.arrays[name], *at, *index)), cells)
            for name, at in rows
        ]
        parts = self.tiled.plan.tasks
        shares = [
            add(graph, "sum", sum_share, sweep, side, centres, part, parts, *values)
            for part in range(parts)
        ]
        return add(graph, "add", fold, merge, *shares)


def _from_pairs(sweep: Sweep, side: str, lags: np.ndarray, kernels: Sequence[Kernel]) -> Totals:
    """As the totals of a single region."""
    totals = sweep.from_pairs(side, pair_sums(lags, kernels))
    return {name: Sums(sums.values[None], sums.exponent) for name, sums in totals.items()}
