"""What the grid costs: the expected difference from exact counts, over the statistical error.

The galaxies are taken as a Gaussian field with their own shot noise, and with a typical power
spectrum whose amplitude is fitted to the measured xi2. Painting loses the modes near the size of a
cell, which shifts each bin and adds noise to it. Lengths are in Mpc/h.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from conker_dask.errors import warn
from conker_dask.geometry.clouds import tent_overlaps, tent_transform

TOLERATED = 0.5
DETECTED = 5
"""Below this many sigma of clustering there is only noise, which no grid can bias."""
MOST_SHELLS = 24
_DIRECTIONS = np.array(
    [(0.19, 0.38, 0.905), (0.15, 0.62, 0.77), (0.43, 0.55, 0.716), (0.1, 0.2, 0.975)]
)


def _spectrum(k: np.ndarray) -> np.ndarray:
    """The shape of Bardeen et al. (1986), with acoustic wiggles."""
    q = k / 0.17
    series = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    wiggles = 1 + 0.07 * np.sin(105 * k) * np.exp(-((6 * k) ** 2)) * np.tanh(k / 0.04)
    return k * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(series) * wiggles


def _kept(k: np.ndarray, clouds: bool) -> np.ndarray:
    """How much of a mode a pair of painted objects keeps, over directions. `k` is per cell."""
    along = _DIRECTIONS[..., None] * k
    factors = (
        (tent_transform(along) ** 2 / tent_overlaps(along)) ** 2
        if clouds
        else tent_transform(along)
    )
    return factors.prod(axis=1).mean(axis=0)


@dataclass(frozen=True)
class Sample:
    low: np.ndarray
    high: np.ndarray
    xi: np.ndarray
    volume: np.ndarray  # of the survey, as each shell sees it
    shot: float  # the power of the shot noise, of data and randoms

    def error(self, cell: float, clouds: bool, shift: np.ndarray | float = 0) -> tuple[float, bool]:
        """The RMS over bins, and whether there is clustering. `shift` is that of `s_mean`."""
        step = 1 / self.high.max()
        k = np.arange(step / 2, max(4 * np.pi / cell, 1), step)
        modes, middle = k**2 * step / (2 * np.pi**2), (self.low + self.high)[:, None] / 2
        sizes = 4 * np.pi / 3 * (self.high**3 - self.low**3)
        low, high = (
            np.sin(x) - x * np.cos(x) for x in (np.outer(r, k) for r in (self.low, self.high))
        )
        shell, spectrum = 4 * np.pi * (high - low) / (k**3 * sizes[:, None]), _spectrum(k)
        model, weight = shell @ (modes * spectrum), self.volume * sizes / (2 * self.shot**2)
        amplitude = max(weight @ (model * self.xi) / (weight @ model**2), 0)

        kept, power = _kept(k * cell, clouds), amplitude * spectrum
        slope = (np.cos(k * middle) - np.sinc(k * middle / np.pi)) / middle @ (modes * power * kept)
        bias = shell @ (modes * power * (kept - 1)) + slope * shift
        # Whole cells add as much noise as they lose, where a projection on to clouds only loses.
        beyond, twice = np.maximum(1 / sizes - shell**2 @ modes, 0) * self.shot**2, 2 - clouds
        spread = shell**2 * modes * (power + self.shot) ** 2
        noise, whole = twice * (spread @ (1 - kept) + beyond), spread.sum(axis=1) + beyond
        error = math.sqrt(np.mean((bias**2 * self.volume / 2 + noise) / whole))
        return error, amplitude * math.sqrt(weight @ model**2) > DETECTED


def _sample(result: xr.Dataset, per_unit: float) -> tuple[Sample, np.ndarray] | None:
    """With how far the lattice moves each shell. Maps have no positions within their cells."""
    attrs, second = result.attrs, "cross_" * ("cross_data_name" in result.attrs)
    needed = ("data_rows", f"{second}data_rows", "weight_sum", "cell_size")
    if not set(needed) <= attrs.keys() or attrs.get("kernel") != "shell" or attrs.get("smooth"):
        return None
    usable = np.flatnonzero((result["denominator2"].values > 0) & np.isfinite(result["xi2"].values))
    if not len(usable):
        return None
    some = result.isel(s1=usable[:: math.ceil(len(usable) / MOST_SHELLS)])
    low, high, mean = (some[name].values * per_unit for name in ("s_low", "s_high", "s_mean"))
    rows = math.sqrt(attrs["data_rows"] * attrs[f"{second}data_rows"])
    pairs = (
        some["denominator2"].values / attrs["weight_sum"] / attrs[f"{second}weight_sum"] * rows**2
    )
    pairs /= 4 * np.pi / 3 * (high**3 - low**3)
    density = pairs.max() / rows
    randoms = attrs.get("shifted_rows", attrs.get("randoms_rows", math.inf))
    shot = (1 + attrs["data_rows"] / randoms) / density
    true = 0.75 * (high**4 - low**4) / (high**3 - low**3)
    shift = mean - true - (attrs["cell_size"] * per_unit) ** 2 / (6 * true)
    return Sample(low, high, some["xi2"].values, pairs / density**2, shot), shift


def note_grid_error(result: xr.Dataset, measured: xr.Dataset | None = None) -> None:
    """Record it as an attribute, and warn if it is large. An ensemble gives one member."""
    measured = result if measured is None else measured
    per_unit = 0.7 if measured["s1"].attrs.get("units") == "Mpc" else 1.0
    if not (found := _sample(measured[["xi2", "denominator2"]], per_unit)):
        return
    (sample, shift), cell = found, measured.attrs["cell_size"]
    clouds = measured.attrs.get("assignment") == "cic"
    error, clustered = sample.error(cell * per_unit, clouds, 0 if clouds else shift)
    result.attrs["grid_error"] = round(error, 2)
    if error <= TOLERATED or not clustered:
        return
    for size in (float(f"{cell * share:.2g}") for share in (1, 0.75, 0.5, 0.35, 0.25, 0.15, 0.1)):
        if (better := sample.error(size * per_unit, True)[0]) < 0.8 * TOLERATED:
            break
    flags = ["--assignment cic"] * (not clouds) + [f"--cell-size {size:g}"] * (size < 0.9 * cell)
    warn(
        f"The grid's error in xi2 is about {error:.2f} times the statistical error. With "
        f"{' '.join(flags)} it would be about {better:.2f}; or fit through ck.window(result)."
    )
