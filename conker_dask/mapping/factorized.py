"""Factorised randoms: R as the product of an angular and a radial distribution.

The product is integrated once, in blocks that do not depend on the resources, and spilled like a
catalog with one row per cell. Its sum and its bounds are then exact before any field is written.
"""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.geometry.clouds import MARGIN
from conker_dask.geometry.coordinates import cartesian
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Box, boxes_of, chunks_of, hull, shape_of, shift, widen
from conker_dask.geometry.lattice import Placement, check_size
from conker_dask.inputs.catalogs import Catalog
from conker_dask.inputs.maps.healpix import SkyMap, read_healpix
from conker_dask.inputs.nz import read_nz_columns
from conker_dask.mapping.audit import factor_faults
from conker_dask.mapping.audit.evidence import SAMPLE_ROWS, Evidence, Flag
from conker_dask.mapping.description import Description
from conker_dask.mapping.randoms import Found, Smooth
from conker_dask.mapping.routing import route
from conker_dask.mapping.spill import Partition, Spill, SpillFile, map_partitions
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, execute, gather
from conker_dask.selection.angular import Angular
from conker_dask.selection.cell_integrals import Product
from conker_dask.selection.cuts import Cut
from conker_dask.selection.nz_regions import NzRegions
from conker_dask.selection.radial import (
    STEPS_PER_CELL,
    RedshiftTable,
    binned_density,
    shell_volumes,
)
from conker_dask.selection.sky_pixels import (
    BYTES_KEPT,
    BYTES_PER_PIXEL,
    Counts,
    order_for,
    pixels_near,
    resample,
)

SKY = ("ra", "dec")
BLOCK = (16, 128, 256)
BYTES_PER_CELL = 130


@dataclass(frozen=True)
class Histograms:
    """A catalog's weight on (region, radial step) and, if it is wanted, on the sky."""

    radial: np.ndarray
    sky: Counts | None


@dataclass(frozen=True)
class Factorization:
    """Where the two factors come from. What is not given here comes from a catalog."""

    footprint: SkyMap | None
    cut: Cut
    nz: RedshiftTable | None
    regions: NzRegions
    flag: Flag

    @classmethod
    def of(cls, wanted: Description, catalog: Catalog | None) -> Factorization:
        """What the data's cut says of positions, in the units of `catalog`, holds here too."""
        factors, where = wanted.factors, wanted.data.where
        if factors.footprint_where is not None:
            cut = Cut.of(factors.footprint_where, SKY, wanted.flag("footprint_where"), strict=True)
        else:
            cut = Cut.of(where, SKY, wanted.flag("where"), strict=False)
            if catalog and catalog.kind != "cartesian":
                cut = replace(cut, degrees=tuple(o.scale for o in catalog.recipes[0].outputs[:2]))
        footprint, labels = (
            None if source is None else read_healpix(source)
            for source in (factors.footprint, factors.nz_regions)
        )
        regions, nz = NzRegions.of(labels), None
        if factors.nz is not None:
            depth = Cut.of(where, ("redshift",), wanted.flag("where"), strict=False)
            nz = RedshiftTable(*read_nz_columns(factors.nz), depth)
            if len(nz.values) != len(regions):
                raise ConkerError(
                    f"{nz.label} has {len(nz.values)} columns of n(z) for {len(regions)} regions "
                    "of the sky.\nGive one column per label of --nz-regions, in rising order."
                )
        return cls(footprint, cut, nz, regions, wanted.flag)

    def identity(self) -> Identity:
        return {
            "footprint": self.footprint and [self.footprint.fingerprint(), *self.cut.identity()],
            "nz": self.nz and self.nz.fingerprint(),
            "nz_regions": self.regions.map and self.regions.map.fingerprint(),
        }

    def found(
        self,
        catalog: Catalog | None,
        known: Found | None,
        data: Found | None,
        placement: Placement,
        cosmology: Cosmology,
        scratch: Location | None,
        resources: Resources,
    ) -> Found:
        """`catalog` is the randoms, with what is `known` of them, or else the data."""
        cell_size = placement.cell_size
        product = self._product(catalog, known, placement, cosmology, resources)
        spill, box, occupied = _integrate(product, cell_size, scratch, resources)
        sky, depth = (part or catalog for part in (self.footprint, self.nz))
        assert sky and depth
        name = f"{sky.label} (angles) x {depth.label} (distances)"
        if self.footprint:
            name += "".join(f", where {text}" for text in self.cut.identity())
        if self.regions.map:
            name += f", in {len(self.regions)} regions"
        attrs = (known.attrs if known else {}) | {"randoms_name": name, "randoms_factorized": 1}
        ours, theirs = (part and part.evidence for part in (data, known))
        doubts = list(known.doubts) if known else []
        if self.footprint and ours:
            doubts += factor_faults.outside(ours, product.angular, self.footprint.label, self.flag)
        elif theirs and not self.footprint:
            doubts += factor_faults.noise(
                theirs, 4 * cell_size, cosmology.unit, self.flag, radial=not self.nz
            )
        if theirs and not (self.footprint or self.nz):
            evidence = replace(theirs, rows=0)
        else:
            count = max(SAMPLE_ROWS, 2 * ours.drawn.shape[1] if ours else 0)
            sample = np.vstack([product.sample(count) * cell_size, np.ones(count)])
            evidence = Evidence(name, 0, depth.label, sample)
        box = widen(box, MARGIN * placement.clouds)
        return Found(Smooth(spill, placement.clouds), box, occupied, attrs, evidence, doubts)

    def _product(
        self,
        catalog: Catalog | None,
        known: Found | None,
        placement: Placement,
        cosmology: Cosmology,
        resources: Resources,
    ) -> Product:
        cell_size, regions, counted = placement.cell_size, self.regions, None

        def approve(pixels: int) -> int:
            if (needed := BYTES_PER_PIXEL * pixels) > resources.room:
                purpose = "for the sky tables of factorised randoms"
                raise resources.too_small(needed, purpose, ", or raise --cell-size")
            return needed

        if catalog and not (self.footprint and self.nz):
            order = order_for(known.reach, cell_size) if known and not self.footprint else None
            arguments = placement, regions, order, catalog.label
            options: dict[str, Any] = {"name": "factorising", "resources": resources, "merge": _sum}
            if order and known and known.evidence:
                options["tables"] = approve(pixels_near(known.evidence.directions, order))
            (counted,) = map_partitions(catalog, _count, *arguments, **options)
        if self.nz:
            density = self.nz.density(cosmology.distances(), cell_size / STEPS_PER_CELL)
        else:
            assert counted
            density = binned_density(counted.radial)
        if footprint := self.footprint:
            far = (np.flatnonzero(density.any(axis=0))[-1] + 1) / STEPS_PER_CELL
            counts = resample(footprint, self.cut, order_for(far, 1), approve)
            angular = Angular.of(counts, regions, lambda v: regions.require(v, footprint.label))
        else:
            assert counted and counted.sky
            angular = Angular.of(counted.sky, regions, lambda vectors: None)
        if counted:  # each region keeps the weight that the catalog has there
            have = angular.totals(len(regions)) * (density @ shell_volumes(density.shape[1]))
            wanted = counted.radial.sum(axis=1)
            density *= np.divide(wanted, have, out=np.zeros(len(have)), where=have != 0)[:, None]
        if not density.any():
            raise ConkerError("No region of --nz-regions holds both objects and footprint.")
        return Product(angular, np.pad(density / np.abs(density).max(), [(0, 0), (0, 1)]))


def _count(
    partition: Partition,
    number: int,
    placement: Placement,
    regions: NzRegions,
    order: int | None,
    label: str,
) -> Histograms | None:
    kept = partition[0]["weight"] != 0
    if not kept.any():
        return None
    columns = partition[0] if kept.all() else {k: v[kept] for k, v in partition[0].items()}
    vectors = np.stack(cartesian(columns, placement.distances), axis=-1)
    distance = np.sqrt(np.einsum("ik,ik->i", vectors, vectors))
    vectors[distance == 0] = 1  # any direction will do
    steps = (distance * (STEPS_PER_CELL / placement.cell_size)).astype(np.intp)
    width = steps.max() + 1
    if width > 2**20 * STEPS_PER_CELL / len(regions):
        raise ConkerError(
            f"{label} lies {distance.max():g} from the origin, where --factorize puts the "
            "observer. That is too many cells away: check the positions, or raise --cell-size."
        )
    steps += width * regions.require(vectors, label)
    radial = np.bincount(steps, columns["weight"], width * len(regions)).reshape(-1, width)
    return Histograms(radial, Counts.of(vectors, columns["weight"], order) if order else None)


def _sum(a: Histograms | None, b: Histograms | None) -> Histograms | None:
    if a is None or b is None:
        return a or b
    short, long = sorted((a.radial, b.radial), key=np.size)
    radial = long.copy()
    radial[:, : short.shape[1]] += short
    return Histograms(radial, a.sky + b.sky if a.sky and b.sky else None)


def _integrate(
    product: Product, cell_size: float, scratch: Location | None, resources: Resources
) -> tuple[Spill, Box, int]:
    """The cells' weights, the box that they span, and their number."""
    bounds = product.bounds()
    check_size(bounds, cell_size)
    corner = [side.start for side in bounds]
    shared = f"product-{uuid.uuid4().hex}"
    graph: Graph = {shared: DataNode(shared, product)}
    units = []
    for number, (_, box) in enumerate(boxes_of(chunks_of(shape_of(bounds), BLOCK))):
        place = scratch and scratch / "factorized" / f"{number}.bin"
        units.append(add(graph, "integrate", _block, TaskRef(shared), shift(box, corner), place))
    needed = BYTES_PER_CELL * math.prod(BLOCK) + BYTES_KEPT * product.angular.weight.size
    slots = resources.slots(needed, "to factorise the randoms")
    found = execute(gather(graph, units, slots, resources), "smooth randoms", slots)
    blocks = [found[number] for number in sorted(found) if found[number]]
    if not blocks:
        raise ConkerError(
            f"The survey is too thin to factorise in cells of {cell_size:g}. Lower --cell-size."
        )
    files, totals, boxes, counts = zip(*blocks, strict=True)
    return (
        Spill(tuple(filter(None, files)), math.fsum(totals), Placement(1.0)),
        hull(boxes),
        sum(counts),
    )


def _block(
    product: Product, box: Box, place: Location | None
) -> tuple[SpillFile | None, float, Box, int] | None:
    centres, weight = product.cells(box)
    if not len(weight):
        return None
    routed = route(dict(zip("xyz", centres.T, strict=True), weight=weight), Placement(1.0))
    ends = [math.floor(extreme["position"]) for extreme in routed.extremes]
    filled = tuple(range(low, high + 1) for low, high in zip(ends[::2], ends[1::2], strict=True))
    if place:
        place.write(routed.starts.data, routed.records.view("u1").data)
    file = SpillFile(place, filled[0], routed.weight_unit) if place else None
    return file, float(weight.sum()), filled, len(weight)
