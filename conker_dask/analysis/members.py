"""One mock of an ensemble: read it, sum it, and keep only its totals."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import operator
import re
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.digests import digest, to_json
from conker_dask.geometry.grid import AXES, Grid, Shape, boxes_of, chunks_of
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.catalog_tracer import CatalogTracer
from conker_dask.mapping.description import Description, Factors, Space
from conker_dask.mapping.fields import Blueprint, layouts, read_tracer
from conker_dask.mapping.randoms import Painted
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import measure
from conker_dask.runtime.damage import discard_damaged
from conker_dask.runtime.identity import Identity, as_first_recorded, key_of
from conker_dask.runtime.location import Location
from conker_dask.runtime.recipes import attach_recipes
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, check_workers_see
from conker_dask.runtime.store import Store
from conker_dask.runtime.store_attrs import read_attrs
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.statistics.interface import SIDES, Request
from conker_dask.summation.totals import Sums, Totals


@dataclass(frozen=True)
class SharedRandoms:
    """Randoms that are painted and convolved once for all mocks."""

    painted: Painted
    grid: Grid
    totals: Totals

    def denominators(self, weight_sum: float) -> Totals:
        """R is scaled to each mock, and a sum of order n holds n of its weights."""
        mantissa, exponent = math.frexp(weight_sum / self.painted.total)
        scaled = {}
        for name, sums in self.totals.items():
            order = int(re.findall(r"\d+", name)[0])
            scaled[name] = Sums(sums.values * mantissa**order, sums.exponent + exponent * order)
        return scaled


@dataclass(frozen=True)
class Bench:
    """What is the same for every mock."""

    directory: RunDirectory
    wanted: Description
    space: Space  # its cosmology keeps the table of distances
    kernels: KernelSet
    request: Request
    resources: Resources
    keep_cubes: bool
    shared: SharedRandoms | None = None

    def question(self) -> Identity:
        return {
            "edges": self.kernels.shells.edges,
            "kernel": self.kernels.shells.kernel,
            "smooth": self.kernels.smooth,
            "statistics": self.request.identity(),
            "los": self.request.los,
        }

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.directory.private / "sums" / digest(self.question()))

    def sharing(self, randoms: CatalogTracer) -> Bench:
        """Paint these randoms where a later run finds them, and sum the denominators."""
        place = self.directory.path("fields.zarr")
        draft = read_tracer(randoms, place, self.resources, powers=self.kernels.needs.powers)
        fields = draft.paint(self.resources)
        work = Convolution(fields, fields, self.kernels)
        _, totals = measure(
            self.directory, work, self.request, self.resources, sides=["denominator"]
        )
        painted = Painted.find(place)
        assert painted is not None
        # Mocks are opened beside the catalog, already open, by which their survey is recognised.
        beside = randoms.randoms if isinstance(randoms.randoms, Catalog) else place.url
        wanted = dataclasses.replace(self.wanted.reading(randoms=beside), factors=Factors())
        shared = SharedRandoms(painted, Grid.of(fields), totals)
        return dataclasses.replace(self, wanted=wanted, shared=shared)

    def member(self, name: str, tracer: CatalogTracer, scratch: Location) -> dict[str, Any]:
        """Measure a mock, unless that was done before. Its totals are in the ledger at `key`."""
        identity = tracer.identity()
        key = f"{key_of(identity)}.npz"
        self._adopt(f"{digest(as_first_recorded(identity))}.npz", key)
        home = self.directory.path("cubes") / _folder(name) if self.keep_cubes else scratch
        record = self._recall(key)
        if record is None or (self.keep_cubes and not _holds_cube(home, record)):
            check_workers_see(tracer.paths)
            totals, record = self._measure(tracer, RunDirectory(home), scratch / key)
            self.ledger.record(key, totals)
            (self.ledger.folder / f"{key}.json").write(to_json(record).encode())
        return record | {"key": key}

    def _adopt(self, old: str, key: str) -> None:
        """Version 0.1.0 filed a mock by the path, size and time of its files."""
        for suffix in ("", ".json"):
            if (file := self.ledger.folder / f"{old}{suffix}").exists():
                file.move(self.ledger.folder / f"{key}{suffix}")

    def _recall(self, key: str) -> dict[str, Any] | None:
        if self.ledger.find(key) is None:
            return None
        try:
            return json.loads((self.ledger.folder / f"{key}.json").read())
        except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
            return None

    def _measure(
        self, tracer: CatalogTracer, home: RunDirectory, scratch: Location
    ) -> tuple[Totals, dict[str, Any]]:
        shared, powers = self.shared, self.kernels.needs.powers
        randoms = shared.painted if shared else tracer.randoms
        tracer = dataclasses.replace(tracer, randoms=randoms)
        blueprint = tracer.blueprint(scratch, self.resources, powers)
        chunks = _chunks(blueprint.grid, shared.grid if shared else blueprint.grid)
        fields = _lazy_fields(blueprint, chunks, powers, key_of(tracer.identity()))
        work, sides = Convolution(fields, fields, self.kernels), ["numerator"] if shared else SIDES
        outline, totals = measure(
            home, work, self.request, self.resources, keep_cube=self.keep_cubes, sides=sides
        )
        if shared:
            totals |= shared.denominators(blueprint.attrs["weight_sum"])
        cube = to_json(work.identity)
        return totals, {"attrs": dict(outline.attrs), "warnings": blueprint.warnings, "cube": cube}


def _folder(name: str) -> str:
    return re.sub(r"[^\w.+-]", "_", name)


def _holds_cube(home: Location, record: dict[str, Any]) -> bool:
    place = home / "cube.zarr"
    if (attrs := read_attrs(place)).get("identity") != record["cube"]:
        return False
    discard_damaged(place)
    return Store(place, attrs["edition"]).is_whole()


def _chunks(grid: Grid, stored: Grid) -> list[Shape]:
    """Chunks of `grid` that each read one chunk of the randoms, which are `stored` within it."""
    inner = chunks_of(stored.shape, layouts(stored, 1)["R"].chunk)
    chunks = []
    for sizes, start, side in zip(inner, stored.offset_in(grid), grid.shape, strict=True):
        step = max(sizes)
        cuts = range(start % step, side, step)
        kept = [cut for cut in cuts if step // 4 < cut < side - step // 4]  # no slivers at the ends
        chunks.append(tuple(b - a for a, b in itertools.pairwise([0, *kept, side])))
    return chunks


def _lazy_fields(blueprint: Blueprint, chunks: list[Shape], powers: int, token: str) -> xr.Dataset:
    """The fields, filled as they are needed: each is used once, so storing them gains nothing."""
    grid, fill = blueprint.grid, f"fill-{token}"
    grids: Graph = {fill: DataNode(fill, blueprint.fill)}
    for index, box in boxes_of(chunks):
        grids[fill, *index] = Task((fill, *index), operator.call, TaskRef(fill), box)
    variables = {}
    for name in layouts(grid, powers):
        key = f"{name}-{token}"
        tasks = {
            (key, *index): Task((key, *index), _single, TaskRef((fill, *index)), name)
            for index, _ in boxes_of(chunks)
        }
        layers = {fill: MaterializedLayer(grids), key: MaterializedLayer(tasks)}
        graph = HighLevelGraph(layers, {fill: set(), key: {fill}})
        variables[name] = (AXES, da.Array(graph, key, tuple(chunks), dtype="float32"))
    attrs = blueprint.attrs | grid.attrs() | {"occupied_cells": blueprint.occupied}
    recipes = {name: f"{name}-{token}" for name in variables}
    return attach_recipes(xr.Dataset(variables, grid.coords(), attrs), recipes)


def _single(grids: dict[str, Any], name: str) -> Any:
    return grids[name].astype("float32", copy=False)
