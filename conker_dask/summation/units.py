"""The summation's Dask graph: one unit of work per block of the cube, side and harmonic."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import TaskRef

from conker_dask.convolution.lags import pair_sums
from conker_dask.convolution.tiles import at_cells, shell_task
from conker_dask.digests import digest
from conker_dask.geometry.grid import Box, Shape
from conker_dask.geometry.harmonics import Harmonic
from conker_dask.geometry.kernels import Kernel
from conker_dask.mapping.fields import power_name
from conker_dask.runtime.scheduling import Graph, Job, add, fold, graph_of
from conker_dask.summation.blocks import Blocks
from conker_dask.summation.centres import find_centres, on_axis, seen_along
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.reduction import Summation
from conker_dask.summation.statistics import Request
from conker_dask.summation.totals import merge, named

VARIABLES = {"numerator": "W", "denominator": "B"}


@dataclass
class Units:
    """Builds the graph. `regions` is a rule, or a reference to the task that makes one."""

    blocks: Blocks
    request: Request
    harmonics: Sequence[Harmonic]
    los: str
    regions: Any = None
    graph: Graph = field(default_factory=dict)

    def job(self, sides: Sequence[str], ledger: Ledger | None = None) -> Job:
        self.graph.update(graph_of(*self.blocks.arrays.values()))
        finished = set(ledger.finished()) if ledger else set()
        units = []
        for index, box in self.blocks.boxes():
            for number in self._wanted_harmonics():
                for side in sides:
                    name = f"{side}-{digest(repr(box), number)}.npz"
                    if ledger and name in finished:
                        units.append(add(self.graph, "recall", ledger.recall, name))
                        continue
                    unit = self._unit(side, index, box, number)
                    units.append(
                        add(self.graph, "record", ledger.record, name, unit) if ledger else unit
                    )
        return self.blocks.queue(self.graph, units, merge, {})

    def _wanted_harmonics(self) -> list[int | None]:
        """None stands for the plain shells. The 2pcf about an axis needs few of the rest."""
        return [None] + [
            number
            for number, lm in enumerate(self.harmonics)
            if lm[0] in self.request.ells
            and (
                self.request.order > 2 or self.los == "local" or abs(on_axis(lm, self.los)) > 1e-12
            )
        ]

    def _unit(self, side: str, index: Shape, box: Box, number: int | None) -> TaskRef:
        graph, blocks, name = self.graph, self.blocks, VARIABLES[side]
        radii = range(len(blocks.arrays[name]))
        tile = TaskRef(blocks.key(f"{name}0", *index))
        if number is None:
            powers = range(1, self.request.powers + 1)
            chunks = [blocks.key(power_name(name, p), r, *index) for p in powers for r in radii]
            ell, sight = 0, None
        else:
            chunks = [blocks.key(f"{name}_lm", number, r, *index) for r in radii]
            ell = self.harmonics[number][0]
            sight = None if ell % 2 else (self.harmonics[number], self.los)
        if (found := self._spectrum_and_kernels(chunks)) is not None:
            if sight:
                tile = add(graph, "centres", seen_along, tile, blocks.grid, box, sight)
            sums = add(graph, "pairs", pair_sums, found[0], tile, found[1])
            names = [f"{side}2"] * (not ell) + [f"{side}2_poles/{ell}"] * bool(self.request.ells)
            return add(graph, "add", named, names, sums)
        centres = add(graph, "centres", find_centres, tile, blocks.grid, box, self.regions, sight)
        cells = add(graph, "cells", operator.attrgetter("cells"), centres)
        rows = [at_cells(graph, chunk, cells) for chunk in chunks]
        summation, parts = Summation(side, self.request, ell), blocks.plan.tasks
        shares = [add(graph, "sum", summation, centres, n, parts, *rows) for n in range(parts)]
        return add(graph, "add", fold, merge, *shares)

    def _spectrum_and_kernels(self, chunks: list[Any]) -> tuple[TaskRef, list[Kernel]] | None:
        """If only pairs are wanted and no chunk is to be saved, no chunk need be computed."""
        if self.request.highest > 2 or self.regions is not None:
            return None
        tasks = [shell_task(self.graph, chunk) for chunk in chunks]
        shells = [task.args for task in tasks if task and not task.kwargs["save"]]
        if len(shells) < len(chunks) or len({spectrum.key for spectrum, _ in shells}) > 1:
            return None
        return shells[0][0], [kernel for _, kernel in shells]
