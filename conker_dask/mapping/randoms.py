"""Where R comes from. Each source sums its weights over any box of the lattice."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.clouds import filtered
from conker_dask.geometry.grid import Box, Grid, overlap, shape_of, shift, slices, widen
from conker_dask.mapping.audit.evidence import Evidence
from conker_dask.mapping.fields import open_fields, power_name, read_samples
from conker_dask.runtime.identity import Identity, differences
from conker_dask.runtime.location import Location
from conker_dask.runtime.recipes import recipe_of
from conker_dask.runtime.store import Store
from conker_dask.runtime.store_attrs import read_attrs


class Source(Protocol):
    """Weights on the lattice. It travels to the workers, so it holds paths and parameters."""

    @property
    def total(self) -> float: ...

    def sums(self, box: Box, powers: Sequence[int]) -> list[np.ndarray]:
        """The sum of weight**power in each cell of `box`, as new float64 arrays."""


@dataclass(frozen=True)
class Found:
    """A source, and what is known about it."""

    source: Source
    box: Box
    occupied: int
    attrs: dict[str, Any] = field(default_factory=dict)
    evidence: Evidence | None = None
    doubts: Sequence[str] = ()  # about this source alone
    reach: float = 0.0  # the distance of a catalog's outermost objects
    heaviest: float = 1.0  # of a catalog's weights


@dataclass(frozen=True)
class Uniform:
    """The same density in every cell. Like any smooth field, it has no self-pairs."""

    total: float

    def sums(self, box: Box, powers: Sequence[int]) -> list[np.ndarray]:
        return [np.full(shape_of(box), float(power == 1)) for power in powers]


@dataclass(frozen=True)
class Smooth:
    """Weights that are shares of a density, and not objects: they have no self-pairs."""

    cells: Source
    clouds: bool

    @property
    def total(self) -> float:
        return self.cells.total

    def sums(self, box: Box, powers: Sequence[int]) -> list[np.ndarray]:
        (means,) = self.cells.sums(widen(box, self.clouds), [1])
        if self.clouds:  # a tent has twice a cell's variance, and these taps add the rest
            means = filtered(means, (1 / 24, 22 / 24, 1 / 24))
        return [means if power == 1 else np.zeros(shape_of(box)) for power in powers]


@dataclass(frozen=True)
class Painted:
    """The R of fields that are already stored."""

    store: Store
    grid: Grid
    box: Box
    total: float

    @classmethod
    def find(cls, source: Any) -> Painted | None:
        """The painted randoms in a fields store or run directory; None for anything else."""
        if hasattr(source, "data_vars") and "R" in source:
            source = _store_behind(source)
        if not isinstance(source, str | os.PathLike | Location):
            return None
        place = Location.of(source)
        for location in (place, place / "fields.zarr"):
            if read_attrs(location).get("content") == "fields":
                store = Store.at(location, "fields")
                fields = store.dataset()
                if "randoms_scale" not in fields.attrs:
                    raise ConkerError(f"{location} holds a map, not painted randoms.")
                grid = Grid.of(fields)
                corner = [round(low / grid.cell_size) for low in grid.origin]
                return cls(store, grid, shift(grid.box, corner), fields.attrs["weight_sum"])
        return None

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.store.location.url,)

    def fingerprint(self) -> Identity:
        return {"painted": json.loads(self.store.attrs["identity"])}

    def companion(self) -> dict[str, np.ndarray] | None:
        """A row with the weight columns of the randoms' survey, which tell BOSS from eBOSS."""
        how = json.loads(self.store.attrs.get("randoms_catalog", "{}"))
        if "survey" not in how.get("weight_reason", ""):
            return None
        return {name: np.ones(1) for name in re.findall(r"[A-Z_]+", how["weight"])}

    def found(self, lattice: Identity, powers: int) -> Found:
        """These randoms, if they were painted with the same `lattice` settings."""
        attrs, where = self.store.attrs, self.store.location
        for name, old, new in differences(json.loads(attrs["identity"])["lattice"], lattice):
            old, new = (value or "ngp" if name == "assignment" else value for value in (old, new))
            raise ConkerError(
                f"The randoms in {where} were painted with {name} {old}, and this run has {new}.\n"
                "Use the same settings, or give the random catalog itself."
            )
        if not self.store.has(power_name("R", powers)):
            raise ConkerError(
                f"The randoms in {where} lack the powers of the weights that removing self-pairs "
                "needs at this order. Give the random catalog itself."
            )
        kept = {key: value for key, value in attrs.items() if key.startswith("randoms_")}
        evidence = None
        if (sample := read_samples(where).get("randoms")) is not None:
            rows = 0 if "randoms_factorized" in attrs else attrs["randoms_rows"]
            evidence = Evidence(where.name, rows, attrs.get("randoms_weight", "1"), sample)
        return Found(self, self.box, attrs["occupied_cells"], kept, evidence)

    def sums(self, box: Box, powers: Sequence[int]) -> list[np.ndarray]:
        sums = [np.zeros(shape_of(box)) for _ in powers]
        if part := overlap(box, self.box):
            stored = shift(part, [-side.start for side in self.box])
            for values, power in zip(sums, powers, strict=True):
                values[slices(part, box)] = self.store.read(power_name("R", power), stored)
        return sums


def _store_behind(fields: Any) -> str:
    """The store that holds exactly the R of `fields`."""
    where = fields.encoding.get("source")
    if where and recipe_of(fields, "R"):
        stored = open_fields(where)
        if (recipe_of(fields, "R"), Grid.of(fields)) == (recipe_of(stored, "R"), Grid.of(stored)):
            return where
    raise ConkerError(
        "Painted randoms are read from their store, so changes to the dataset would be lost.\n"
        "Give the store's path, or the fields just as paint() or open_fields() returns them. "
        "To change R, change the new fields before convolve()."
    )
