"""Redshift to comoving distance from H(z), tabulated so that a billion rows are cheap."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError, warn

SPEED_OF_LIGHT = 299_792.458  # km/s
MAX_REDSHIFT = 20
NODES_PER_UNIT = 128
REFINEMENT = 128
"""Cubic steps between the nodes, then linear steps between those: good to 1e-6 Mpc."""
BOOLE = np.array([7, 32, 12, 32, 7]) / 90
"""Boole's rule integrates each step from five points."""


@dataclass(frozen=True)
class Cosmology:
    """Lambda-CDM without radiation from three numbers, or else any astropy `model`."""

    omega_m: float = 0.307
    omega_k: float = 0.0
    h0: float = 100.0
    model: Any = None

    def __post_init__(self) -> None:
        if self.model is not None:
            if isinstance(self.model, type) or not hasattr(self.model, "inv_efunc"):
                raise ConkerError(f"cosmology is {self.model!r}; give an astropy cosmology.")
            if (self.omega_m, self.omega_k, self.h0) != (0.307, 0.0, 100.0):
                raise ConkerError("Give either a cosmology or omega_m, omega_k and h0, not both.")
        elif not (0 <= self.omega_m < math.inf and math.isfinite(self.omega_k)):
            raise ConkerError(
                f"--omega-m is {self.omega_m} and --omega-k {self.omega_k}; both must be finite, "
                "and the first not negative."
            )
        elif not 10 <= self.h0 <= 1000:
            raise ConkerError(
                f"--h0 is {self.h0}; it is in km/s/Mpc. Use 100 for lengths in Mpc/h, "
                "or a value such as 67.7 for Mpc."
            )
        elif self.omega_m > 1:
            warn(f"--omega-m is {self.omega_m:g}. It is a fraction, such as 0.307: is that meant?")

    @property
    def h(self) -> float:
        return float(self.h0 if self.model is None else self.model.H0.value) / 100

    @property
    def unit(self) -> str:
        return "Mpc/h" if self.h == 1 else "Mpc"

    def describe(self) -> str:
        if self.model is not None:
            return repr(self.model)
        return f"omega_m={self.omega_m:.10g}, omega_k={self.omega_k:.10g}, h0={self.h0:.10g}"

    def hubble_rate(self, z: Any) -> Any:
        """H(z) in km/s/Mpc. Three numbers need no astropy, whose import outlasts a short run."""
        if self.model is not None:
            return 100 * self.h / np.asarray(self.model.inv_efunc(z), dtype=float)
        dark = 1 - self.omega_m - self.omega_k
        return self.h0 * np.sqrt((self.omega_m * (1 + z) + self.omega_k) * (1 + z) ** 2 + dark)

    def distances(self) -> Distances:
        return self._distances

    @functools.cached_property
    def _distances(self) -> Distances:
        """The distance, and its derivative c / H(z), at the nodes.

        Astropy's own `comoving_distance` uses a closed form for Lambda-CDM that is wrong, or NaN,
        in open models whose Omega_Lambda is below zero, if only by round-off (seen in 8.0).
        """
        z = np.arange(4 * MAX_REDSHIFT * NODES_PER_UNIT + 1) / (4 * NODES_PER_UNIT)
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = SPEED_OF_LIGHT / self.hubble_rate(z)
        if not np.isfinite(slope).all():
            raise ConkerError(
                f"The cosmology ({self.describe()}) has no big bang: its expansion stops at "
                f"z = {z[~np.isfinite(slope)][0]:.2f}. Check --omega-m and --omega-k."
            )
        steps = np.lib.stride_tricks.sliding_window_view(slope, 5)[::4] @ BOOLE / NODES_PER_UNIT
        return Distances(np.append(0, steps.cumsum()), slope[::4])

    def displacement_per_velocity(self, redshift: float) -> float:
        """The redshift-space shift, (1 + z) / H(z), of 1 km/s."""
        return (1 + redshift) / float(self.hubble_rate(redshift))


@dataclass(frozen=True, eq=False)
class Distances:
    """Line-of-sight comoving distance and its derivative, at evenly spaced redshifts."""

    distance: np.ndarray
    slope: np.ndarray

    def __getstate__(self) -> dict[str, Any]:
        return {"distance": self.distance, "slope": self.slope}

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        t = np.arange(REFINEMENT) / REFINEMENT
        hermite = np.array(
            [(1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2, t**2 * (3 - 2 * t), t**2 * (t - 1)]
        )
        r, step = self.distance, self.slope / NODES_PER_UNIT
        ends = np.stack([r[:-1], step[:-1], r[1:], step[1:]], axis=1)
        table = np.append((ends @ hermite).ravel(), r[-1])
        return table, np.diff(table, append=table[-1])

    def __call__(self, redshift: np.ndarray) -> np.ndarray:
        if redshift.size and redshift.max() > MAX_REDSHIFT:
            raise ConkerError(
                f"A redshift of {redshift.max():g} is beyond the limit of {MAX_REDSHIFT}. "
                "Cut such rows with --where."
            )
        table, rise = self._table
        position = redshift * (NODES_PER_UNIT * REFINEMENT)
        index = position.astype(np.intp)
        position -= index
        position *= rise.take(index, mode="clip")
        position += table.take(index, mode="clip")
        return position
