"""Factorised randoms: R as the product of an angular and a radial distribution.

The product is integrated once, in blocks that do not depend on the resources, and spilled like a
catalog with one row per cell. Its sum and its bounds are then exact before any field is written.
"""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import cartesian
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Box, boxes_of, chunks_of, hull, shape_of, shift
from conker_dask.geometry.lattice import Placement, check_size
from conker_dask.inputs.catalogs import Catalog
from conker_dask.inputs.maps.healpix import SkyMap, read_healpix
from conker_dask.mapping.description import Factors
from conker_dask.mapping.randoms import Found, Smooth
from conker_dask.mapping.routing import route
from conker_dask.mapping.spill import SAMPLE_ROWS, Partition, Spill, SpillFile, map_partitions
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, execute, gather
from conker_dask.selection.angular import Angular, Counts, Regions, order_for, resample
from conker_dask.selection.cuts import Cut
from conker_dask.selection.density import Product
from conker_dask.selection.radial import (
    STEPS_PER_CELL,
    RedshiftTable,
    binned_density,
    read_nz,
    shell_volumes,
)

BLOCK = (16, 128, 256)
BYTES_PER_CELL = 130
TOLERATED_OUTSIDE = 0.001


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
    regions: Regions

    @classmethod
    def of(cls, factors: Factors, where: str | None) -> Factorization:
        """`where` is the data's cut: what it says of positions holds for the factors too."""
        strict = factors.footprint_where is not None
        text = factors.footprint_where if strict else where
        cut = Cut.of(
            text, ("ra", "dec"), "--footprint-where" if strict else "--where", strict=strict
        )
        footprint, labels = (
            None if source is None else read_healpix(source)
            for source in (factors.footprint, factors.nz_regions)
        )
        regions, nz = Regions.of(labels), None
        if factors.nz is not None:
            nz = read_nz(factors.nz, Cut.of(where, ("redshift",), "--where", strict=False))
            if len(nz.values) != len(regions):
                raise ConkerError(
                    f"{nz.label} has {len(nz.values)} columns of n(z) for {len(regions)} regions "
                    "of the sky.\nGive one column per label of --nz-regions, in rising order."
                )
        return cls(footprint, cut, nz, regions)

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
        placement: Placement,
        cosmology: Cosmology,
        scratch: Location | None,
        resources: Resources,
    ) -> tuple[Found, Product]:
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
        sample = np.vstack([product.sample(SAMPLE_ROWS) * cell_size, np.ones(SAMPLE_ROWS)])
        return Found(Smooth(spill), box, occupied, attrs, sample), product

    def _product(
        self,
        catalog: Catalog | None,
        known: Found | None,
        placement: Placement,
        cosmology: Cosmology,
        resources: Resources,
    ) -> Product:
        cell_size, regions, counted = placement.cell_size, self.regions, None
        if catalog and not (self.footprint and self.nz):
            order = order_for(known.reach, cell_size) if known and not self.footprint else None
            arguments = placement, regions, order, catalog.label
            options: dict[str, Any] = {"name": "factorising", "resources": resources, "merge": _sum}
            (counted,) = map_partitions(catalog, _count, *arguments, **options)
        if self.nz:
            density = self.nz.density(cosmology.distances(), cell_size / STEPS_PER_CELL)
        else:
            assert counted
            density = binned_density(counted.radial)
        if footprint := self.footprint:
            far = (np.flatnonzero(density.any(axis=0))[-1] + 1) / STEPS_PER_CELL
            counts = resample(footprint, self.cut, order_for(far, 1))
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

    def doubts(self, product: Product, data: Found) -> list[str]:
        """What may be wrong with these randoms for these data."""
        assert data.sample is not None
        doubts, weight = [], data.attrs["data_weight"]
        if self.footprint:
            outside = np.mean(product.angular.at(data.sample[:3].T)[0] == 0)
            if outside > TOLERATED_OUTSIDE:
                doubts.append(
                    f"{outside:.1%} of the data lie outside the footprint {self.footprint.label}, "
                    "where nothing is expected. Cut them or widen it, or the result will be biased."
                )
        if self.nz and any(word in weight.lower() for word in ("fkp", "nz", "nbar")):
            doubts.append(
                f"The data's weight ({weight}) changes with redshift. {self.nz.label} must give "
                "the weighted density; if it does not, leave out --nz."
            )
        return doubts


def _count(
    partition: Partition,
    number: int,
    placement: Placement,
    regions: Regions,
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
    slots = resources.slots(BYTES_PER_CELL * math.prod(BLOCK), "to factorise the randoms")
    found = execute(gather(graph, units, slots * resources.workers), "smooth randoms", slots)
    blocks = [found[number] for number in sorted(found) if found[number]]
    if not blocks:
        raise ConkerError(
            f"The survey is too thin to factorise in cells of {cell_size:g}. Lower --cell-size."
        )
    files, totals, boxes, counts = zip(*blocks, strict=True)
    return Spill(tuple(filter(None, files)), math.fsum(totals)), hull(boxes), sum(counts)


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
