"""One mock of an ensemble: read it, sum it, and keep only its totals."""

from __future__ import annotations

import itertools
import json
import math
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from conker_dask.convolution.cube import Convolution
from conker_dask.convolution.kernel_set import KernelSet
from conker_dask.digests import digest, to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Grid, Shape, boxes_of, chunks_of
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.catalog_tracer import CatalogTracer
from conker_dask.mapping.description import Description, Factors, Space
from conker_dask.mapping.fields import CHUNK_CELLS, Blueprint, Tracer, layouts, read_tracer
from conker_dask.mapping.randoms import Painted
from conker_dask.mapping.rereading import same_census
from conker_dask.mapping.tracers import open_tracers
from conker_dask.pipeline.denominators import borrowed, lend, scaled
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.pipeline.measuring import measure
from conker_dask.pipeline.run import FIELD_STORES
from conker_dask.runtime.damage import discard_damaged
from conker_dask.runtime.identity import Identity, as_first_recorded, key_of
from conker_dask.runtime.location import Location
from conker_dask.runtime.memory import make_plan
from conker_dask.runtime.recipes import attach_recipes
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, check_workers_see, execute
from conker_dask.runtime.store import Store
from conker_dask.runtime.store_attrs import read_attrs
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.reduction import Reduction
from conker_dask.summation.statistics.interface import SIDES, Request
from conker_dask.summation.totals import Totals


@dataclass(frozen=True)
class Bench:
    """What is the same for every mock."""

    directory: RunDirectory
    wanted: Sequence[Description]  # one tracer, or two
    space: Space  # its cosmology keeps the table of distances
    kernels: KernelSet
    request: Request
    resources: Resources
    keep_cubes: bool
    question: Identity
    painted: Sequence[Painted | None] = (None, None)  # each tracer's randoms, if mocks share them
    denominators: Totals | None = None  # if every tracer has such randoms, or is a box with none
    weights: Sequence[float] = ()  # of each tracer's R in those denominators

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.directory.private / "sums" / digest(self.question))

    def sharing(self, randoms: Sequence[CatalogTracer | None], plain: KernelSet) -> Bench:
        """Paint these randoms where a later run finds them, and sum the denominators.

        `plain` are the kernels without density splits, which have no denominator of their own.
        """
        wanted, painted, fields = list(self.wanted), list(self.painted), []
        for n, (tracer, powers) in enumerate(zip(randoms, self._powers, strict=True)):
            if tracer:
                place = self.directory.path(FIELD_STORES[n])
                draft = read_tracer(tracer, place, self.resources, powers=powers)
                fields.append(draft.paint(self.resources))
                painted[n] = Painted.find(place)
                # Mocks are opened beside the open catalog, by which their survey is recognised.
                beside = tracer.randoms if isinstance(tracer.randoms, Catalog) else place.url
                wanted[n] = replace(wanted[n].reading(randoms=beside), factors=Factors())
        bench = replace(self, wanted=wanted, painted=painted)
        return bench._summing([*filter(None, randoms)], fields, plain) if all(randoms) else bench

    def in_boxes(self, tracers: Sequence[Tracer], plain: KernelSet) -> Bench:
        """Boxes without randoms share the denominators of a uniform R."""
        fields = []
        for tracer, powers in zip(tracers, self._powers, strict=True):
            if not isinstance(tracer, CatalogTracer) or tracer.randoms or tracer.factors:
                return self
            empty = replace(tracer, data=None, shifted=None)
            blueprint = empty.blueprint(None, self.resources, powers)
            fields.append(_lazy_fields(blueprint, None, powers, key_of(empty.identity())))
        return self._summing(tracers, fields, plain)

    def _summing(
        self, tracers: Sequence[Tracer], fields: Sequence[xr.Dataset], plain: KernelSet
    ) -> Bench:
        randoms = Convolution(fields[0], fields[-1], plain)
        request, use = replace(self.request, split=None, split_radius=None), self.resources
        regions = None
        if request.jackknife or request.regions is not None:  # every mock must have the same
            plan = make_plan(randoms.workload(), use)
            job = Reduction.of(randoms.cube(plan), request, use).regions_job()
            regions = execute(job, "finding the regions", plan.tasks)
        request, own = (
            replace(r, jackknife=None, regions=regions) for r in (request, self.request)
        )
        if not (totals := borrowed(tracers, randoms, request)):
            _, totals = measure(self.directory, randoms, request, use, sides=["denominator"])
        lend(self.directory, randoms, request, totals)
        weights = [one.attrs["weight_sum"] for one in fields]
        return replace(self, request=own, denominators=totals, weights=weights)

    @property
    def _powers(self) -> list[int]:
        """The last tracer gives the neighbours, whose powers may be needed."""
        return [1] * (len(self.wanted) - 1) + [self.kernels.needs.powers]

    def member(self, name: str, own: Mapping[str, Any], scratch: Location) -> dict[str, Any]:
        """Measure a mock, unless that was done before. Its totals are in the ledger at `key`."""
        wanted = [_reading(one, own) for one in self.wanted]
        tracers = open_tracers(wanted, self.space, self.resources, scratch)
        first, *second = (tracer.identity() for tracer in tracers)
        identity = {"": first, "cross": second[0]} if second else first
        key = f"{key_of(identity)}.npz"
        pairs = zip(tracers, self.painted, strict=False)
        tracers = [
            replace(t, randoms=p) if p and isinstance(t, CatalogTracer) else t for t, p in pairs
        ]
        self._adopt(f"{digest(as_first_recorded(identity))}.npz", key, tracers[0])
        home = self.directory.path("cubes") / _folder(name) if self.keep_cubes else scratch
        self._check_cells(tracers[0])
        record = self._recall(key)
        if record is None or (self.keep_cubes and not _holds_cube(home, record)):
            check_workers_see([path for tracer in tracers for path in tracer.paths])
            totals, record = self._measure(tracers, RunDirectory(home), scratch)
            self.ledger.record(key, totals)
            (self.ledger.folder / f"{key}.json").write(to_json(record).encode())
        return record | {"key": key}

    def _check_cells(self, tracer: Tracer) -> None:
        """A map brings its own."""
        if not math.isclose(tracer.cell_size, first := self.kernels.shells.cell_size, rel_tol=1e-6):
            raise ConkerError(
                f"Its cells measure {tracer.cell_size:g}, and the first mock's {first:g}. "
                "Resample it, or measure it apart."
            )

    def _adopt(self, old: str, key: str, tracer: Tracer) -> None:
        """Version 0.1.0 filed a mock by the path, size and time of its files, and misread some."""
        if old == key or (record := self._recall(old)) is None:
            return
        now = tracer.blueprint(None, self.resources, 1)
        if not same_census(record["attrs"], now.attrs | now.grid.attrs()):
            return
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
        self, tracers: Sequence[Tracer], home: RunDirectory, scratch: Location
    ) -> tuple[Totals, dict[str, Any]]:
        fields, warnings = [], []
        for tracer, painted, powers in zip(tracers, self.painted, self._powers, strict=False):
            token = key_of(tracer.identity())
            blueprint = tracer.blueprint(scratch / token, self.resources, powers)
            fields.append(_lazy_fields(blueprint, painted, powers, token))
            warnings += blueprint.warnings
        work = Convolution(fields[0], fields[-1], self.kernels)
        sides = ["numerator"] if self.denominators else SIDES
        outline, totals = measure(
            home, work, self.request, self.resources, keep_cube=self.keep_cubes, sides=sides
        )
        if self.denominators:
            shares = zip(fields, self.weights, strict=True)
            scales = [own.attrs["weight_sum"] / weight for own, weight in shares]
            totals |= scaled(self.denominators, scales[0], scales[-1])
        record: dict[str, Any] = {"attrs": dict(outline.attrs), "warnings": warnings}
        record |= {"cube": to_json(work.identity), "unit": work.grid.unit}
        return totals, record | ({} if outline.regions is None else {"regions": outline.regions})


def _reading(wanted: Description, own: Mapping[str, Any]) -> Description:
    """A tracer with a mock's files, which are given by the names of their settings."""
    prefix = "cross_" * wanted.cross
    names = {"data": "cross" if wanted.cross else "map" if wanted.maps else "data"}
    names |= {role: prefix + role for role in ("randoms", "shifted")}
    return wanted.reading(**{role: own[name] for role, name in names.items() if name in own})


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


def _lazy_fields(
    blueprint: Blueprint, painted: Painted | None, powers: int, token: str
) -> xr.Dataset:
    """The fields, filled as they are needed: each is used once, so storing them gains nothing."""
    grid, fill = blueprint.grid, f"fill-{token}"
    chunks = _chunks(grid, painted.grid if painted else grid)
    # A chunk reads all the rows of a catalog in its planes.
    if (
        not blueprint.along_x
        and not painted
        and (planes := CHUNK_CELLS // math.prod(grid.shape[1:])) > 3
    ):
        chunks = list(chunks_of(grid.shape, (planes, *grid.shape[1:])))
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
