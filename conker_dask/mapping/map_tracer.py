"""A continuous map, with its mask and its expected values, as the blueprint of D, R and N."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import Cosmology
from conker_dask.geometry.grid import Box, Grid, boxes_of, chunks_of
from conker_dask.inputs.maps.axes import grid_of
from conker_dask.inputs.maps.images import Image, open_image
from conker_dask.mapping.audit import map_mean
from conker_dask.mapping.description import tracer_flag
from conker_dask.mapping.fields import Blueprint, power_name
from conker_dask.runtime.identity import Identity
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import Resources

PROBE = (64, 64, 64)


@dataclass(frozen=True)
class Contrast:
    """Fills N = m delta, R = m and D = N + R. For self-pairs, each cell is one object."""

    images: dict[str, Image]  # "data", and perhaps "mask" and "expected"
    powers: int = 1

    def __call__(self, box: Box) -> dict[str, np.ndarray]:
        delta = self.images["data"].read(box)
        weight = self.images["mask"].read(box) if "mask" in self.images else np.ones_like(delta)
        self._refuse("mask", box, weight, (weight < 0) | np.isinf(weight))
        kept = (weight > 0) & ~np.isnan(delta)
        if "expected" in self.images:
            expected = self.images["expected"].read(box)
            kept &= expected > 0
            self._refuse("expected", box, expected, kept & np.isinf(expected))
            np.subtract(delta, expected, out=delta, where=kept)
            np.divide(delta, expected, out=delta, where=kept)
            del expected
        self._refuse("data", box, delta, kept & np.isinf(delta))
        delta[~kept], weight[~kept] = 0, 0
        delta *= weight
        grids = {"D": delta + weight, "N": delta, "R": weight}
        for power in range(2, self.powers + 1):
            grids |= {power_name(name, power): grids[name] ** power for name in "NR"}
        return grids

    def _refuse(self, role: str, box: Box, values: np.ndarray, bad: np.ndarray) -> None:
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            cell = tuple(side[i] for side, i in zip(box, index, strict=True))
            wanted = "Weights must be finite and not negative. " * (role == "mask")
            raise ConkerError(
                f"{self.images[role].label}: cell {cell} along X, Y and Z holds {values[index]:g}."
                f"\n{wanted}Set such cells to NaN to leave them out."
            )


@dataclass(frozen=True)
class MapTracer:
    images: dict[str, Image]
    grid: Grid
    cross: bool = False

    @classmethod
    def of(
        cls,
        sources: dict[str, Any],
        *,
        cell_size: float | None,
        box_size: Any,
        cosmology: Cosmology,
        cross: bool = False,
    ) -> MapTracer:
        """`sources` has the "data", and may have a "mask" and an "expected" map."""

        def place(image: Image, cell_size: float | None) -> Grid:
            sizes = {"cell_size": cell_size, "box_size": box_size}
            return grid_of(image.label, image.shape, image.axes, cosmology=cosmology, **sizes)

        images = {role: open_image(item) for role, item in sources.items() if item is not None}
        data = images["data"]
        grid = place(data, cell_size)
        for role in images.keys() - {"data"}:
            images[role] = image = _laid_like(images[role], data)
            if image.shape != data.shape:
                raise ConkerError(
                    f"{image.label} has {image.shape} cells along X, Y and Z, and the map "
                    f"{data.label} has {data.shape}. Give both on one grid."
                )
            if data.is_placed and any(place(image, cell_size).offset_in(grid)):
                raise ConkerError(
                    f"{image.label} starts at {place(image, cell_size).origin}, and the map "
                    f"{data.label} at {grid.origin}. Give both on one grid."
                )
        return cls(images, grid, cross)

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(path for image in self.images.values() for path in image.paths)

    @property
    def cell_size(self) -> float:
        return self.grid.cell_size

    @property
    def aspect(self) -> tuple[float, ...]:
        return self.grid.aspect

    def identity(self) -> Identity:
        maps = {
            role: {
                "content": image.content,
                "axis_order": image.order,
                "reversed": [axis.falls for axis in image.axes],
            }
            for role, image in self.images.items()
        }
        return {"map": maps, "grid": {k: v for k, v in vars(self.grid).items() if k != "aspect"}}

    def blueprint(self, scratch: Location | None, resources: Resources, powers: int) -> Blueprint:
        attrs = {f"{role}_name": image.label for role, image in self.images.items()}
        fill = Contrast(self.images, powers)
        if scratch:
            images = {
                r: replace(i, array=i.array.seekable(scratch.url)) for r, i in fill.images.items()
            }
            fill = Contrast(images, powers)
        doubts = self._doubts(Contrast(fill.images))
        along_x = self.images["data"].order[0] == 2
        return Blueprint(self.grid, fill, attrs, self.grid.cells, doubts, along_x=along_x)

    def _doubts(self, fill: Contrast) -> list[str]:
        expected, seen = fill.images.get("expected"), []
        for box in map_mean.probes(self.grid.shape):
            grids = fill(box)
            if (kept := grids["R"] > 0).any():
                scale = np.where(kept, expected.read(box), 0) if expected else 1
                seen.append((grids["N"] / np.where(kept, grids["R"], 1), grids["R"] * scale))
        if not seen:
            self._check_unmasked(fill)
        flag = partial(tracer_flag, cross=self.cross)
        labels = {role: image.label for role, image in self.images.items()}
        return map_mean.doubts(seen, labels["data"], labels.get("expected"), flag)

    def _check_unmasked(self, fill: Contrast) -> None:
        """Look from the middle outwards, where a small survey is likely to lie."""
        boxes = [box for _, box in boxes_of(chunks_of(self.grid.shape, PROBE))]
        middle = [n / 2 for n in self.grid.shape]
        boxes.sort(key=lambda box: math.dist([side[len(side) // 2] for side in box], middle))
        if not any(fill(box)["R"].any() for box in boxes):
            raise ConkerError(
                f"{self.images['data'].label}: every cell is masked. A cell counts only if the map "
                "is not NaN there,\nand the mask and the expected map are above zero."
            )


def _laid_like(image: Image, data: Image) -> Image:
    """Whatever `image` does not say of its axes is as in the map, index for index."""
    names, wanted = ([axis.name for axis in axes] for axes in (image.stored_axes, data.axes))
    if len(set(names)) == 3 and set(names) == set(wanted):
        image = replace(image, default_order=tuple(map(names.index, wanted)))
    elif not image.is_placed:
        image = replace(image, default_order=data.order)
    if image.is_placed:
        return image
    axes = [data.axes[image.order.index(place)] for place in range(3)]
    return replace(image, stored_axes=axes, default_order=image.order)
