"""The rows of a mock survey and of its randoms, piece by piece."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from conker_dask.errors import ConkerError, warn
from conker_dask.mocks.footprint import LEAST_WEIGHT, Selection, completeness, expected_weight
from conker_dask.mocks.lognormal import GaussianFields, LognormalPoints
from conker_dask.mocks.spectrum import CELL_SIZE, Floats, log_correlation

Rows = NDArray[np.void]

_COMMON = [("RA", ">f8"), ("DEC", ">f8"), ("Z", ">f4"), ("WEIGHT_FKP", ">f4")]
_COMPLETENESS = [("WEIGHT_SYSTOT", ">f4"), ("WEIGHT_CP", ">f4"), ("WEIGHT_NOZ", ">f4")]
GALAXY_ROW = np.dtype([*_COMMON, *_COMPLETENESS, ("NZ", ">f4")])
RANDOM_ROW = np.dtype([*_COMMON, ("NZ", ">f4")])

PIECE = 2**15  # points drawn at a time: few enough to stay in cache
FKP_POWER = 1e4  # (Mpc/h)^3, as in BOSS
PADDING = 150.0  # Mpc/h between opposite faces of the survey, across the periodic boundary
LEAST_PERIOD = 600.0  # Mpc/h; xi is cut at half of this, where it has all but vanished
MOST_CELLS = 320**3  # bounds memory; a larger survey sees the field repeat


def field_shape(sides: Floats) -> tuple[int, ...]:
    """Cells of the periodic field for a survey in a box with these sides."""
    from ducc0.fft import good_size

    wanted = np.ceil(np.maximum(sides + PADDING, LEAST_PERIOD) / CELL_SIZE)
    longest = wanted.max()
    while np.minimum(wanted, longest).prod() > MOST_CELLS:
        longest -= 1
    return tuple(good_size(int(size), True) for size in np.minimum(wanted, longest))


class Survey:
    """What the members of a suite share: selection, mean density and clustering."""

    def __init__(self, selection: Selection, *, galaxies: int, bias: float, omega_m: float) -> None:
        self._selection = selection
        self._galaxies = galaxies
        self._axes, self._corner, self._sides = selection.bounding_box()
        filled = selection.volume / self._sides.prod()
        if filled < 1e-3 and galaxies / filled > 1e9:
            raise ConkerError(
                f"The survey fills only {filled:.1g} of the box around it: too thin a sheet to "
                f"draw {galaxies:,} galaxies in. Widen redshift, ra or dec, or ask for fewer."
            )
        # An unclustered survey needs no more than one cell, of any size.
        self._shape = field_shape(self._sides) if bias else (1, 1, 1)
        self._cell_size = CELL_SIZE if bias else float(self._sides.max())
        self._period = self._cell_size * np.array(self._shape)
        if np.any(repeats := self._sides > self._period):
            warn(
                f"The survey is {self._sides.max():,.0f} Mpc/h across, so its density field "
                f"repeats every {self._period[repeats].min():,.0f} Mpc/h. Correlation functions "
                "are unbiased, but scatter more between mocks than this volume would."
            )
        correlation = partial(log_correlation, bias=bias, omega_m=omega_m)
        self._fields = GaussianFields(self._shape, self._cell_size, correlation)
        middles = (np.arange(64) + 0.5) / 64
        observed_share = np.mean(1 / expected_weight(middles[:, None], middles))
        self._peak_density = galaxies / observed_share / selection.volume

    def randoms(self, count: int, rng: np.random.Generator) -> Iterator[Rows]:
        """`count` unclustered rows, in random order."""
        for start in range(0, count, PIECE):
            u, v, quantile = rng.random((min(PIECE, count - start), 3)).T
            yield self._rows(RANDOM_ROW, u, v, self._selection.redshift_at_quantile(quantile))

    def galaxies(self, rng: np.random.Generator) -> Iterator[Rows]:
        """The galaxies of one realisation, in random order."""
        # A random phase keeps the cells from lining up with those of an analysis.
        phase = self._cell_size * rng.random(3)
        copies = np.ceil((self._sides + phase) / self._period).astype(int)
        edges = [self._edges(axis, phase[axis], copies[axis]) for axis in range(3)]
        source = LognormalPoints(self._fields.draw(rng), edges)
        missing = self._galaxies
        while missing:
            points = source.draw(PIECE, rng)
            for axis in np.flatnonzero(copies > 1):
                points[axis] += self._period[axis] * rng.integers(copies[axis], size=PIECE)
            rows = self._observe(points + (self._corner - phase)[:, None], rng)[:missing]
            missing -= rows.size
            yield rows

    def _edges(self, axis: int, phase: float, copies: int) -> Floats:
        """Cell edges along an axis, trimmed to the survey's box unless the field repeats."""
        edges = self._cell_size * np.arange(self._shape[axis] + 1, dtype=np.float64)
        return edges if copies > 1 else np.unique(edges.clip(phase, phase + self._sides[axis]))

    def _observe(self, points: Floats, rng: np.random.Generator) -> Rows:
        """Thin points, given along the box's axes, by the selection, and weight those left."""
        selection = self._selection
        r = np.sqrt(np.einsum("ij,ij->j", points, points))
        inside = np.flatnonzero((r > selection.distance[0]) & (r < selection.distance[1]))
        r = r[inside]
        directions = np.einsum("ij,ik->jk", self._axes, points.take(inside, axis=1) / r)
        u, v = selection.footprint_coordinates(directions)
        z = selection.redshift_at_distance(r)
        inside = np.flatnonzero((u <= 1) & (v >= 0) & (v <= 1))
        u, v, z = u[inside], v[inside], z[inside]
        chance = selection.profile(z) * LEAST_WEIGHT / expected_weight(u, v)
        seen = rng.permutation(np.flatnonzero(rng.random(z.size) < chance))
        rows = self._rows(GALAXY_ROW, u[seen], v[seen], z[seen])
        rows["WEIGHT_SYSTOT"], collisions, failures = completeness(u[seen], v[seen])
        rows["WEIGHT_CP"] = 1 + rng.poisson(collisions)
        rows["WEIGHT_NOZ"] = 1 + rng.poisson(failures)
        return rows

    def _rows(self, dtype: np.dtype[np.void], u: Floats, v: Floats, z: Floats) -> Rows:
        rows = np.empty(z.size, dtype)
        rows["RA"], rows["DEC"] = self._selection.angles(u, v)
        # Rounding to float32 must not carry a row out of the range, where a user's cut drops it.
        low, high = np.array(self._selection.redshift, np.float32)
        rows["Z"] = z.clip(np.nextafter(low, high), np.nextafter(high, low))
        rows["NZ"] = density = self._peak_density * self._selection.profile(z)
        rows["WEIGHT_FKP"] = 1 / (1 + FKP_POWER * density)
        return rows
