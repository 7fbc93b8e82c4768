"""Density splits: the smoothed density, its quantiles, and a field for each of them."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from conker_dask.convolution.cube import fingerprints, lazy_array
from conker_dask.convolution.tiles import window
from conker_dask.digests import to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Box, Grid, Shape, boxes_of, chunks_of, overlap, widen
from conker_dask.geometry.kernels import Weighting
from conker_dask.geometry.ranking import Cuts, contrast, gaussian_taps, histogram, tracer
from conker_dask.mapping.fields import layouts
from conker_dask.runtime.location import Location
from conker_dask.runtime.recipes import attach_recipes, recipe_of
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import (
    Graph,
    add,
    check_workers_see,
    execute,
    gather,
    graph_of,
    in_lanes,
)
from conker_dask.runtime.store import Layout, Store
from conker_dask.runtime.store_attrs import read_attrs

BYTES_PER_CELL = 40
MOST_CELLS = 2**23
UNEQUAL = 0.1
"""Refuse quantiles that ties keep further than this from their share of the weight."""


@dataclass(frozen=True)
class Splitting:
    grid: Grid
    count: int
    radius: float

    @property
    def taps(self) -> list[np.ndarray]:
        return gaussian_taps(self.radius, self.grid.steps)

    @property
    def reach(self) -> int:
        return len(self.taps[0]) // 2

    def plan(self, resources: Resources) -> tuple[Layout, Shape]:
        """How the density is stored, and the box of whole chunks that a task smooths."""
        grid, reach = self.grid, self.reach
        if reach > min(grid.shape) if grid.periodic else reach > max(grid.shape):
            raise ConkerError(f"--split-radius {self.radius:g} is too wide for {grid}. Lower it.")
        chunk = layouts(grid, 1)["R"].chunk
        cells = min(resources.room // resources.threads // BYTES_PER_CELL, MOST_CELLS)
        planes = cells // math.prod(n + 2 * reach for n in chunk[1:]) - 2 * reach
        box = (min(max(planes // chunk[0], 1) * chunk[0], grid.shape[0]), *chunk[1:])
        self._slots(box, resources)
        return Layout(AXES, grid.shape, chunk, not grid.periodic, "smoothed density contrast"), box

    def _slots(self, chunk: Any, resources: Resources) -> int:
        each = BYTES_PER_CELL * math.prod(n + 2 * self.reach for n in chunk)
        return resources.slots(each, f"to smooth the density by {self.radius:g}")

    def of(self, fields: xr.Dataset, where: Location, resources: Resources) -> xr.Dataset:
        """`fields`, with each quantile's `tracer` as `N_quantile0` and so on."""
        delta = self._density(fields, where, resources)
        randoms = lazy_array(fields, "R").rechunk(delta.chunks)
        slots = self._slots(delta.chunksize, resources)

        def weigh(*within: Any) -> np.ndarray:
            graph = graph_of(delta, randoms)
            units = [
                add(
                    graph,
                    "weigh",
                    histogram,
                    *(TaskRef((a.name, *at)) for a in (delta, randoms)),
                    *within,
                )
                for at in np.ndindex(delta.numblocks)
            ]
            job = in_lanes(graph, units, slots, operator.add, 0, resources)
            return execute(job, "finding the quantiles", slots)

        cuts = Cuts.of(weigh, self.count)
        if np.abs(cuts.shares * self.count - 1).max() > UNEQUAL:
            raise ConkerError(
                f"The cells cannot be split into {self.count} equal parts: too many have the same "
                f"density, and the parts hold {np.round(cuts.shares, 2).tolist()} of the weight.\n"
                "Raise --split-radius, or lower --split."
            )
        recipes = {str(name): recipe_of(fields, str(name)) for name in fields}
        split = fields.assign_attrs(
            quantiles=self.count, split_radius=self.radius, quantile_edges=cuts.edges[1:-1].tolist()
        )
        for q, share in enumerate(cuts.shares):
            values = da.map_blocks(
                tracer,
                delta,
                randoms,
                *cuts.edges[q : q + 2],
                share,
                dtype=np.float32,
                meta=np.empty((0, 0, 0), np.float32),
            )
            split["N" + Weighting(quantile=q).field_suffix] = (AXES, values)
        split.encoding = dict(fields.encoding)
        return attach_recipes(split, recipes)

    def _density(self, fields: xr.Dataset, where: Location, resources: Resources) -> da.Array:
        grid, identity = self.grid, {"fields": fingerprints(fields), "radius": self.radius}
        identity["grid"] = repr(grid)
        stale = read_attrs(where).get("identity") != to_json(identity)
        store = Store.claim(where, "density", identity, overwrite=stale)
        if not store.is_whole():
            check_workers_see([store.location])
            layout, step = self.plan(resources)
            store.declare({"delta": layout}, grid.coords())
            done, chunks = store.written("delta"), boxes_of(chunks_of(grid.shape, layout.chunk))
            missing = [box for index, box in chunks if index not in done]
            arrays = [lazy_array(fields, name) for name in "NR"]
            graph: Graph = graph_of(*arrays)
            units = []
            for _, box in boxes_of(chunks_of(grid.shape, step)):
                if any(overlap(box, gap) for gap in missing):
                    tiles = (
                        window(a, widen(box, self.reach), grid.periodic, graph) for a in arrays
                    )
                    units.append(add(graph, "smooth", _write, store, box, self.taps, *tiles))
            slots = self._slots(step, resources)
            execute(gather(graph, units, slots, resources), "smoothing", slots)
            store.finish(grid.attrs() | {"split_radius": self.radius})
        return store.dataset()["delta"].data


def _write(store: Store, box: Box, taps: list[np.ndarray], n: np.ndarray, r: np.ndarray) -> None:
    store.write("delta", box, contrast(n, r, taps))
