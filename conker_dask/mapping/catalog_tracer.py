"""A catalog and its randoms, as the blueprint of D, R and N."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from conker_dask.digests import to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.clouds import MARGIN
from conker_dask.geometry.coordinates import cartesian
from conker_dask.geometry.grid import Box, Shape, hull, shape_of, shift, widen
from conker_dask.geometry.lattice import Placement, check_size
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.audit import displacement, repeats, velocities, verdicts
from conker_dask.mapping.bounds import check_in_box, lattice_box
from conker_dask.mapping.description import tracer_flag
from conker_dask.mapping.fields import FLOAT32_ROOM, Blueprint, power_name
from conker_dask.mapping.randoms import Found, Painted, Source, Uniform
from conker_dask.mapping.spacing import Lattice
from conker_dask.mapping.spill import Census, spill_catalog
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import Resources

if TYPE_CHECKING:
    from conker_dask.mapping.factorized import Factorization


@dataclass(frozen=True)
class RedshiftSpace:
    """Move a box's objects along an axis by their velocity, as seen at `redshift`."""

    los: str
    redshift: float


@dataclass(frozen=True)
class Difference:
    """Fills D, R and N. Without data, as when randoms are painted for reuse, D is zero.

    After a reconstruction N is D less the shifted randoms, and R is still the randoms.
    """

    data: Source | None
    randoms: Source
    total: float  # the weight to which randoms are scaled
    corner: Shape
    powers: int
    shifted: Source | None = None

    def __call__(self, box: Box) -> dict[str, np.ndarray]:
        box, powers = shift(box, self.corner), range(1, self.powers + 1)
        data = (
            self.data.sums(box, powers) if self.data else [np.zeros(shape_of(box)) for _ in powers]
        )
        grids: dict[str, np.ndarray] = {"D": data[0].astype(np.float32)}
        randoms = self._scaled(self.shifted or self.randoms, box, powers)
        for power in powers:  # a random weighs -scale * w
            d = grids[power_name("N", power)] = data[power - 1]
            (np.subtract if power % 2 else np.add)(d, randoms[power - 1], out=d)
        if self.shifted:
            del randoms  # so that it takes no more memory
            randoms = self._scaled(self.randoms, box, powers)
        return grids | {power_name("R", power): randoms[power - 1] for power in powers}

    def _scaled(self, randoms: Source, box: Box, powers: range) -> list[np.ndarray]:
        sums = randoms.sums(box, powers)
        for power, values in zip(powers, sums, strict=True):
            values *= (self.total / randoms.total) ** power
        return sums


@dataclass(frozen=True)
class CatalogTracer:
    """Objects, and what is expected in their place without clustering."""

    data: Catalog | None
    randoms: Catalog | Painted | None
    lattice: Lattice
    redshift_space: RedshiftSpace | None = None
    factors: Factorization | None = None
    cross: bool = False
    shifted: Catalog | None = None

    def __post_init__(self) -> None:
        factors = self.factors
        if factors and self.lattice.sides:
            raise ConkerError("Factorised randoms are for surveys. A periodic box needs none.")
        if self.randoms is None and not self.lattice.sides and not (factors and factors.footprint):
            raise ConkerError(
                f"A survey needs randoms: give {self.flag('randoms')}, or a HEALPix "
                f"{self.flag('footprint')}.\nFor a periodic box, give --box-size."
            )
        if factors and not (factors.nz or self.data or self.randoms):
            raise ConkerError(
                "A --footprint gives no redshifts. To paint it once for several catalogs, "
                "give an --nz table or --randoms too."
            )
        for catalog in self._catalogs:
            if self.lattice.sides and catalog.kind != "cartesian":
                raise ConkerError(
                    f"{catalog.label} holds sky positions, and a periodic box needs x, y and z.\n"
                    "Drop --box-size, or name the columns with --columns x=...,y=...,z=..."
                )

    def flag(self, name: str) -> str:
        return tracer_flag(name, cross=self.cross)

    @property
    def _catalogs(self) -> list[Catalog]:
        return [
            part for part in (self.data, self.randoms, self.shifted) if isinstance(part, Catalog)
        ]

    @property
    def paths(self) -> tuple[str, ...]:
        parts = self.data, self.randoms, self.shifted
        return tuple(path for part in parts if part for path in part.paths)

    @property
    def cell_size(self) -> float:
        return self.lattice.cell_size

    @property
    def aspect(self) -> tuple[float, ...]:
        return self.lattice.aspect

    def identity(self) -> Identity:
        return {
            "data": self.data and self.data.fingerprint(),
            "randoms": self.randoms and self.randoms.fingerprint(),
            "lattice": self.lattice.identity(),
            "redshift_space": self.redshift_space and vars(self.redshift_space),
            "factorize": self.factors and self.factors.identity(),
        } | ({"shifted": self.shifted.fingerprint()} if self.shifted else {})

    def blueprint(self, scratch: Location | None, resources: Resources, powers: int) -> Blueprint:
        lattice, cosmology = self.lattice, self.lattice.cosmology
        by_redshift = any(catalog.kind == "redshift" for catalog in self._catalogs)
        distances = cosmology.distances() if by_redshift else None
        placement = lattice.placement(distances)
        data = self._read(self.data, "data", placement, scratch, resources) if self.data else None
        if isinstance(self.randoms, Painted):
            randoms = self.randoms.found(lattice.identity(), powers)
        elif self.factors:
            known = None
            if self.randoms:
                known = self._read(self.randoms, "randoms", placement, None, resources)
            randoms = self.factors.found(
                self.randoms or self.data, known, data, placement, cosmology, scratch, resources
            )
        elif self.randoms:
            randoms = self._read(self.randoms, "randoms", placement, scratch, resources)
        else:
            box = tuple(map(range, lattice.period or ()))
            randoms = Found(Uniform(cells := math.prod(shape_of(box))), box, cells)
        shifted = None
        if self.shifted:
            shifted = self._read(self.shifted, "shifted", placement, scratch, resources)
        return self._combine(data, randoms, shifted, powers)

    def _read(
        self,
        catalog: Catalog,
        role: str,
        placement: Placement,
        scratch: Location | None,
        resources: Resources,
    ) -> Found:
        lattice = self.lattice
        if role == "data" and (space := self.redshift_space):
            factor = lattice.cosmology.displacement_per_velocity(space.redshift)
            along = ("xyz".index(space.los), factor)
            placement = replace(placement, shift=along)
        spill, census = spill_catalog(catalog, role, placement, scratch, resources)
        evidence, flag = census.evidence, catalog.options.flag
        repeats.in_columns(evidence, flag("columns"))
        doubts = repeats.in_rows(evidence, flag("where"))
        if role == "data" and space:
            velocity = catalog.describe()["columns"]["velocity"]
            doubts += velocities.doubts(evidence, velocity, space.los, self.flag)
        if lattice.sides and lattice.period:
            check_in_box(census, lattice.sides)
            box = tuple(map(range, lattice.period))
        else:
            box = widen(lattice_box(census, lattice.cell_size), MARGIN * lattice.clouds)
        how, tally = catalog.describe(), census.tally
        facts = {
            "name": catalog.label,
            "weight": how["weight"],
            "weight_sum": census.total,
            "rows": tally["used"],
            "rows_read": tally["read"],
            "rows_cut": tally["cut"],
            "rows_dropped": tally["dropped"],
            "catalog": to_json(how),
        }
        attrs = {f"{role}_{name}": value for name, value in facts.items()}
        reach = _reach(census, placement)
        return Found(spill, box, tally["used"], attrs, evidence, doubts, reach, census.heaviest)

    def _compare(self, data: Found, randoms: Found, shifted: Found | None) -> list[str]:
        """A reconstruction moves the edges of the data, so they are held to the shifted randoms."""
        ours, theirs, sides = data.evidence, randoms.evidence, self.lattice.sides
        assert ours
        doubts = verdicts.against_box(ours, sides, self.flag) if sides and not theirs else []
        factors, flag = self.factors, self.flag
        if shifted and shifted.evidence:
            doubts += displacement.doubts(shifted.evidence, theirs, bool(sides), self.flag)
            theirs, factors = shifted.evidence, None
            flag = lambda name: self.flag(name.replace("randoms", "shifted"))  # noqa: E731
        if not theirs:
            return doubts
        doubts += repeats.between(ours, theirs, self.cell_size, flag) if theirs.rows else []
        survey = verdicts.Survey(
            self.lattice.cosmology.unit,
            flag,
            cartesian=all(catalog.kind == "cartesian" for catalog in self._catalogs),
            sides=sides,
            footprint=bool(factors and factors.footprint),
            nz=bool(factors and factors.nz),
        )
        return doubts + verdicts.against_randoms(ours, theirs, survey)

    def _combine(
        self, data: Found | None, randoms: Found, shifted: Found | None, powers: int
    ) -> Blueprint:
        lattice = self.lattice
        parts = {"data": data, "randoms": randoms, "shifted": shifted}
        found = {role: part for role, part in parts.items() if part}
        box = hull(part.box for part in found.values())
        check_size(box, lattice.cell_size)
        grid = lattice.grid(box)
        # Randoms painted alone are scaled to one per row, which any order can hold.
        total = data.source.total if data else float(randoms.occupied)
        if data:
            _check_range(total / data.occupied, data.heaviest, powers)
        attrs = {name: value for part in found.values() for name, value in part.attrs.items()}
        attrs |= {"weight_sum": total, "randoms_scale": total / randoms.source.total}
        attrs |= lattice.attrs()
        if self.redshift_space:
            attrs |= {"los": self.redshift_space.los, "box_redshift": self.redshift_space.redshift}
        doubts = [doubt for part in found.values() for doubt in part.doubts]
        corner, spread = (
            tuple(side.start for side in box),
            (2 * MARGIN) ** 3 if lattice.clouds else 1,
        )
        source = {role: part.source for role, part in found.items()}.get
        return Blueprint(
            grid,
            Difference(source("data"), randoms.source, total, corner, powers, source("shifted")),
            attrs,
            occupied=min(grid.cells, spread * sum(part.occupied for part in found.values())),
            warnings=doubts + (self._compare(data, randoms, shifted) if data else []),
            samples={role: f.evidence.sample for role, f in found.items() if f.evidence},
        )


def _reach(census: Census, placement: Placement) -> float:
    rows = [extreme["row"] for extreme in census.extremes]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return float(np.linalg.norm(cartesian(columns, placement.distances), axis=0).max())


def _check_range(mean: float, heaviest: float, powers: int) -> None:
    """Refuse now what `fields` would refuse only after an earlier run has been overwritten."""
    for name, weight, margin in (("mean weight of", mean, 1e5), ("weight above", heaviest, 1)):
        if abs(math.log(weight)) * powers > math.log(FLOAT32_ROOM / margin):
            raised = f", raised to the power {powers} to remove self-pairs," if powers > 1 else ""
            raise ConkerError(
                f"The data's {name} {weight:.3g}{raised} is beyond single precision.\n"
                f"Rescale it, which changes no correlation: --weight 'W * {1 / weight:.0e}'."
            )
