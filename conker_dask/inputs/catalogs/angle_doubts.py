"""Whether angles without a unit look like radians, or RA like hours."""

from dataclasses import dataclass, field

import numpy as np

from conker_dask.inputs.catalogs.recipe import Recipe
from conker_dask.inputs.catalogs.sky_frames import is_equatorial
from conker_dask.inputs.table import Block, reals


@dataclass
class Extent:
    """Where on the sky some rows lie, before any cut, with their angles taken as degrees."""

    rows: int = 0
    west: float = np.inf
    east: float = -np.inf
    south: float = np.inf
    north: float = -np.inf
    tenths: set[int] = field(default_factory=set)  # of a degree of RA, that hold a row
    equatorial: bool = True

    def include(self, recipe: Recipe, block: Block) -> None:
        lon, lat = recipe.outputs[:2]
        ra, dec = (reals(output.expression.refs[0].stored(block)) for output in (lon, lat))
        valid = ~(lon.faults(ra)[0] | lat.faults(dec)[0])
        ra, dec = ra[valid], dec[valid]
        self.rows += len(ra)
        self.west, self.east = ra.min(initial=self.west), ra.max(initial=self.east)
        self.south, self.north = dec.min(initial=self.south), dec.max(initial=self.north)
        self.tenths.update(np.unique(ra[ra <= 24] // 0.1).tolist())
        self.equatorial &= is_equatorial(lon.expression.refs[0].frame)

    def doubt(self, flag: str) -> str | None:
        """A warning, if another unit makes more sense of these numbers than degrees do."""
        reach = max(self.east, -self.west, 4 * self.north, -4 * self.south)
        if self.rows and reach <= 2 * np.pi + 4e-6:
            doubt, unit = "the angles look like radians", "rad"
        elif self.rows >= 50 and self.equatorial and self._fits_hours():
            doubt, unit = "RA may be in hours", "hourangle"
        else:
            return None
        return (
            f"{doubt} (RA {self.west:.3g} to {self.east:.3g}, Dec {self.south:.3g} to "
            f"{self.north:.3g}), but no unit is declared, so degrees are assumed.\n"
            f"Say which with {flag} {unit} or {flag} deg."
        )

    def _fits_hours(self) -> bool:
        # Fields are seldom much taller than wide, unless cut from a wider one as by RA < 15.
        width = (self.east - self.west) * np.cos(np.radians((self.south + self.north) / 2))
        tall = width < (0.3 if 0 in self.tenths else 0.55) * (self.north - self.south)
        wraps = {0, 239} <= self.tenths and self.tenths.isdisjoint(range(100, 140))
        return self.west >= 0 and self.east <= 24 and (tall or wraps)
