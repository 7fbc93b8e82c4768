"""Where a mock survey looks, and how completely: footprint, n(z) and angular systematics."""

from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.mocks.spectrum import Floats

NODES = 4096  # intervals of the radial tables
LEAST_WEIGHT = 0.85  # no expected completeness weight is lower


def completeness(u: Floats, v: Floats) -> tuple[Floats, Floats, Floats]:
    """WEIGHT_SYSTOT, and the mean numbers of neighbours lost to collisions and to failures.

    `u` and `v` run from 0 to 1 across the footprint, in RA and in sin(Dec).
    """
    systot = 1 + (1 - LEAST_WEIGHT) * np.sin(4 * np.pi * u) * np.cos(2 * np.pi * v)
    return systot, 0.1 * u, 0.04 * v


def expected_weight(u: Floats, v: Floats) -> Floats:
    """The mean of WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1): true galaxies per observed one."""
    systot, collisions, failures = completeness(u, v)
    return systot * (1 + collisions + failures)


def _lookup(table: Floats, fraction: Floats) -> Floats:
    """Interpolate a table that is even over [0, 1], without the search that np.interp makes."""
    position = fraction * (table.size - 1)
    index = np.minimum(position.astype(np.intp), table.size - 2)
    return table[index] + (position - index) * np.diff(table)[index]


def _interval(name: str, value: Any, least: float, most: float) -> tuple[float, float]:
    """Two different numbers in [least, most]. Only RA may fall, which is to cross 0."""
    try:
        low, high = map(float, () if isinstance(value, str) else value)
    except (TypeError, ValueError):
        low = high = np.nan
    first, last = sorted((low, high)) if name == "ra" else (low, high)
    if not least <= first < last <= most:
        raise ConkerError(
            f"{name} is {value!r}. Give two different numbers from {least:g} to {most:g}"
            + ("." if name == "ra" else ", the lower first.")
        )
    return low, high


class Selection:
    """A rectangle in RA and Dec, with a CMASS-like n(z) stretched over a redshift range."""

    def __init__(
        self,
        *,
        ra: tuple[float, float],
        dec: tuple[float, float],
        redshift: tuple[float, float],
        omega_m: float,
    ) -> None:
        self.ra_start, ra_stop = _interval("ra", ra, -360, 720)
        self.ra_span = ra_stop - self.ra_start + (360 if ra_stop < self.ra_start else 0)
        if not 0 < self.ra_span <= 360:
            raise ConkerError(
                f"ra is {ra!r}, which spans {self.ra_span:g} degrees. The span must be above 0 "
                "and at most 360: the whole sky is (0, 360)."
            )
        self.dec = _interval("dec", dec, -90, 90)
        self.redshift = _interval("redshift", redshift, 0, 20)
        self._sin_start, sin_stop = np.sin(np.radians(self.dec))
        self._sin_span = sin_stop - self._sin_start
        if self._sin_span < 1e-12:
            raise ConkerError(f"dec is {dec!r}, which holds no sky. Widen it.")
        if self.redshift[1] - self.redshift[0] < 1e-5 * max(self.redshift[1], 1e-2):
            raise ConkerError(f"redshift is {redshift!r}, too narrow to store. Widen it.")

        from astropy.cosmology import FlatLambdaCDM

        z = np.linspace(*self.redshift, NODES + 1)
        r = FlatLambdaCDM(H0=100, Om0=omega_m, Tcmb0=0).comoving_distance(z).value
        self.distance = (float(r[0]), float(r[-1]))
        shells = self.profile((z[1:] + z[:-1]) / 2) * np.diff(r**3) / 3
        within = np.r_[0, np.cumsum(shells)]
        #: The integral of `profile` over the survey, in (Mpc/h)^3.
        self.volume = float(within[-1] * np.radians(self.ra_span) * self._sin_span)
        even = np.linspace(0, 1, NODES + 1)
        self._z_by_distance = np.interp(even, (r - r[0]) / (r[-1] - r[0]), z)
        # Against the cube root of the quantile, z is smooth even where the survey starts at 0.
        self._z_by_quantile = np.interp(even, np.cbrt(within / within[-1]), z)

    def profile(self, z: Floats) -> Floats:
        """Comoving density relative to its peak: a quick rise and a slow fall, as in CMASS."""
        low, high = self.redshift
        past_peak = (z - low) / (high - low) - 0.3
        return np.exp(-0.5 * (past_peak / np.where(past_peak < 0, 0.16, 0.35)) ** 2)

    def redshift_at_distance(self, r: Floats) -> Floats:
        """Redshifts of comoving distances inside the survey."""
        near, far = self.distance
        return _lookup(self._z_by_distance, (r - near) / (far - near))

    def redshift_at_quantile(self, quantile: Floats) -> Floats:
        """The redshift below which a share `quantile` of an unclustered catalog lies."""
        return _lookup(self._z_by_quantile, np.cbrt(quantile))

    def angles(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """RA in [0, 360) and Dec, in degrees, of equal-area footprint coordinates in [0, 1]."""
        ra = self.ra_start % 360 + self.ra_span * u
        ra -= 360.0 * (ra >= 360)
        return ra, np.degrees(np.arcsin(np.clip(self._sin_start + self._sin_span * v, -1, 1)))

    def footprint_coordinates(self, directions: Floats) -> tuple[Floats, Floats]:
        """(u, v) of unit vectors of shape (3, n); inside the footprint both are in [0, 1]."""
        x, y, z = directions
        u = (np.degrees(np.arctan2(y, x)) - self.ra_start) % 360 / self.ra_span
        return u, (z - self._sin_start) / self._sin_span

    def bounding_box(self) -> tuple[Floats, Floats, Floats]:
        """A tight box about the survey: its axes (as rows), lowest corner and sides."""
        steps = 120  # a multiple of 4, so that the samples include the extremes in RA
        ra, dec = np.meshgrid(
            np.radians(self.ra_start + np.linspace(0, self.ra_span, steps + 1)),
            np.radians(np.linspace(*self.dec, steps + 1)),
        )
        sky = _direction(ra.ravel(), dec.ravel())
        points = np.hstack([r * sky for r in self.distance])
        # The most that the surface can bulge between samples.
        step = np.radians(np.hypot(self.ra_span, self.dec[1] - self.dec[0])) / steps
        margin = self.distance[1] * step**2 / 4

        def box(tilt: float) -> tuple[Floats, Floats, Floats]:
            ahead = _direction(ra[0, steps // 2], tilt)
            up = _direction(ra[0, steps // 2], tilt + np.pi / 2)
            axes = np.array([ahead, np.cross(up, ahead), up])
            turned = axes @ points
            return axes, turned.min(axis=1) - margin, np.ptp(turned, axis=1) + 2 * margin

        # Facing the middle suits a patch; staying upright suits a band or a cap.
        return min(box(dec[steps // 2, 0]), box(0.0), key=lambda found: float(found[2].prod()))


def _direction(ra: Floats | float, dec: Floats | float) -> Floats:
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
