"""The summation's Dask graph: one unit of work per tile, sweep and side. It knows no statistic."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from conker_dask.convolution.chunks import gather
from conker_dask.convolution.lags import pair_sums
from conker_dask.digests import digest
from conker_dask.geometry.grid import Box, Shape
from conker_dask.runtime.scheduling import Job, add, add_task, fold
from conker_dask.summation.centre_cells import find_centres, reweighed, sum_share
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.statistics.interface import SIDES, Sweep
from conker_dask.summation.tiled_cube import TiledCube
from conker_dask.summation.totals import Sums, Totals, merge


class SweepGraph:
    """`regions` is None, or a reference to the task that yields their rule."""

    def __init__(self, tiled: TiledCube, sweeps: Sequence[Sweep], regions: Any) -> None:
        self.tiled, self.sweeps, self.regions = tiled, sweeps, regions
        self.graph, self.arrays = tiled.graph()
        harmonics = (tiled.cube[n].values.tolist() for n in "lm" if tiled.needs.largest_ell)
        self.places = {lm: place for place, lm in enumerate(zip(*harmonics, strict=True))}

    def job(self, sides: Iterable[str], ledger: Ledger | None = None) -> Job:
        finished = set(ledger.finished()) if ledger else set()
        units = []
        for index, box in self.tiled.boxes():
            for sweep in self.sweeps:
                for side in sides:
                    name = f"{side}-{digest(repr(box), sweep.name)}.npz"
                    if ledger and name in finished:
                        units.append(add(self.graph, "recall", ledger.recall, name))
                        continue
                    unit = self._unit(sweep, side, index, box)
                    units.append(
                        add(self.graph, "record", ledger.record, name, unit) if ledger else unit
                    )
        return self.tiled.queue(self.graph, units, merge, {})

    def _rows(self, sweep: Sweep, side: str) -> list[tuple[str, Shape]]:
        """The cube's variable, and the index in it, of each convolution."""
        return [
            (SIDES[side] + w.suffix, (self.places[w.harmonic], radius) if w.harmonic else (radius,))
            for w in sweep.weightings
            for radius in range(self.tiled.cube.sizes["radius"])
        ]

    def _unit(self, sweep: Sweep, side: str, index: Shape, box: Box) -> TaskRef:
        graph, recipes, rows = self.graph, self.tiled.recipes, self._rows(sweep, side)
        tiles = [TaskRef((self.arrays[name], *index)) for name in sweep.centres(side)]
        axes, recipe = self.tiled.grid.centres(box), recipes.get(rows[0][0])
        if sweep.is_linear and self.regions is None and recipe and not recipe.checkpoint:
            tile = add(graph, "centres", reweighed, sweep, axes, *tiles)
            kernels = [recipe.kernels[at] for _, at in rows]
            sums = add(graph, "pairs", pair_sums, recipe.spectrum(graph, box), tile, kernels)
            return add(graph, "add", _from_pairs, sweep, side, sums)
        centres = add(graph, "centres", find_centres, sweep, axes, self.regions, *tiles)
        cells = add(graph, "cells", operator.attrgetter("cells"), centres)
        save = sweep == self.sweeps[0]  # each stored chunk has one writer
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


def _from_pairs(sweep: Sweep, side: str, sums: np.ndarray) -> Totals:
    """As the totals of a single region."""
    return {n: Sums(s.values[None], s.exponent) for n, s in sweep.from_pairs(side, sums).items()}
