"""From edges and a choice of kernel to one profile per shell, with its labels."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conker_dask.digests import digest
from conker_dask.errors import ConkerError
from conker_dask.geometry.clouds import TAIL, Cloud, Overlap
from conker_dask.geometry.grid import CUBIC, Grid
from conker_dask.geometry.harmonics import Pattern
from conker_dask.geometry.kernels import Band, Intersected, Kernel, Profile, Tabulated, Weighting

MAX_SHELLS = 1000
MAX_REACH = 400
NARROWEST = 0.25
RadialProfile = Callable[[np.ndarray, float, float], np.ndarray]
"""The weight at separations `s`, for the shell from `low` to `high`."""


def gaussian(s: np.ndarray, low: float, high: float) -> np.ndarray:
    """A Gaussian about the bin's centre, with the bin's half-width as sigma, cut at 4 sigma."""
    sigmas = (2 * s - low - high) / (high - low)
    return np.exp(-0.5 * sigmas**2) * (np.abs(sigmas) <= 4)


@dataclass(frozen=True)
class Shells:
    edges: tuple[float, ...]
    cell_size: float
    kernel: str
    profiles: tuple[Profile, ...]

    @classmethod
    def of(
        cls,
        edges: Any,
        cell_size: float,
        kernel: str | RadialProfile = "shell",
        clouds: bool = False,
        aspect: tuple[float, ...] = CUBIC,
    ) -> Shells:
        """Validate the settings, at once and with no grid at hand."""
        edges = checked_edges(edges, cell_size)
        make = _cloud if clouds else _profile
        profiles = tuple(
            make(kernel, *ends, cell_size, aspect) for ends in itertools.pairwise(edges)
        )
        name = kernel if isinstance(kernel, str) else f"custom-{digest(repr(profiles))[:12]}"
        shells = cls(edges, cell_size, name, profiles)
        for low, high, cells in zip(edges, edges[1:], shells.moments[:, 0], strict=False):
            if not cells:
                raise ConkerError(
                    f"The shell from {low:g} to {high:g} holds no cell: no two cells of "
                    f"{cell_size:g} lie that far apart.\nWiden it in --edges, or lower --cell-size."
                )
        return shells

    def __len__(self) -> int:
        return len(self.profiles)

    @property
    def halo(self) -> int:
        return max(profile.reach for profile in self.profiles)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        return np.array([profile.moments() for profile in self.profiles])

    def kernels(self, weighting: Weighting, pattern: Pattern | None) -> list[Kernel]:
        """One per shell. With a gap, it is the overlap with the shell that many further out."""
        profiles, gap = self.profiles, weighting.gap
        if gap:
            pairs: Any = zip(profiles, profiles[gap:], strict=False)
            profiles = (*itertools.starmap(Overlap, pairs), *[Band(0, 0)] * min(gap, len(self)))
        return [Kernel(profile, weighting.power, pattern) for profile in profiles]

    def coords(self, dim: str, unit: str) -> dict[str, tuple[Any, ...]]:
        edges = np.array(self.edges)
        weight, first, second = self.moments.T
        mean = first / weight
        columns = {
            dim: ((edges[:-1] + edges[1:]) / 2, "bin centre"),
            "s_low": (edges[:-1], "lower edge, included"),
            "s_high": (edges[1:], "upper edge, excluded"),
            "s_mean": (mean * self.cell_size, "mean true separation"),
            "s_rms": (np.sqrt(second / weight - mean**2) * self.cell_size, "RMS about s_mean"),
        }
        return {
            name: ((dim,), values, {"units": unit, "long_name": text})
            for name, (values, text) in columns.items()
        }

    def check_fit(self, grid: Grid) -> None:
        """In a periodic box, no pair may be counted by two of its images."""
        half = min(grid.sides) / 2
        halo = self.halo - TAIL * isinstance(self.profiles[0], Cloud)  # its ringing may wrap
        reach = halo * min(grid.steps)
        if grid.periodic and max(self.edges[-1] * (1 - 2e-9), reach) > half * (1 - 1e-9):
            reach = max(self.edges[-1], reach)
            raise ConkerError(
                f"The last shell reaches {reach:g}, past half the box's shortest side ({half:g}), "
                "so pairs would be counted twice.\nLower the last of --edges."
            )


def checked_edges(edges: Any, cell_size: float) -> tuple[float, ...]:
    values = np.asarray(edges, dtype=float)
    if values.ndim != 1 or not 2 <= len(values) <= MAX_SHELLS + 1:
        raise ConkerError(
            f"--edges has {values.size:,} values; give from 2 to {MAX_SHELLS + 1:,}, "
            "such as 55:140:5 or 10,20,40."
        )
    if not np.isfinite(values).all() or values[0] < 0:
        raise ConkerError(f"--edges must be finite and not negative; they are {values.tolist()}.")
    for low, high in itertools.pairwise(values):
        if high <= low:
            raise ConkerError(f"--edges must rise, but {high:g} follows {low:g}.")
    if values[-1] > MAX_REACH * cell_size:
        raise ConkerError(
            f"The last edge, {values[-1]:g}, is {values[-1] / cell_size:,.0f} cells of "
            f"{cell_size:g}; the limit is {MAX_REACH}.\nRaise --cell-size, or lower the edge."
        )
    return tuple(values.tolist())


def ball(radius: float, cell_size: float, aspect: tuple[float, ...] = CUBIC) -> Band:
    """The cells closer than `radius`, the central one included."""
    if radius > MAX_REACH * cell_size:
        raise ConkerError(
            f"--smooth is {radius:g}, over the limit of {MAX_REACH} cells of {cell_size:g}."
        )
    return Band(0, _in_cells_squared(radius, cell_size), aspect=aspect)


def _in_cells_squared(length: float, cell_size: float) -> float:
    """Snapped to a whole number if only round-off keeps it from being one."""
    square = (length / cell_size) ** 2
    return round(square) if math.isclose(square, round(square), rel_tol=1e-10) else square


def _profile(
    kernel: Any, low: float, high: float, cell_size: float, aspect: tuple[float, ...]
) -> Profile:
    if kernel in ("shell", "ball"):
        inner = _in_cells_squared(low, cell_size) if kernel == "shell" else 0
        return Band(max(inner, 1e-6), _in_cells_squared(high, cell_size), aspect=aspect)
    if kernel == "intersected":
        if aspect != CUBIC:
            raise ConkerError("--kernel intersected needs cubic cells, and none divide this box.")
        return Intersected(_in_cells_squared(low + high, cell_size))
    if kernel == "gaussian" or callable(kernel):
        table = _tabulate(gaussian if kernel == "gaussian" else kernel, low, high, cell_size)
        return replace(table, aspect=aspect)
    raise ConkerError(
        f"Unknown --kernel {kernel!r}. Use shell, intersected, ball or gaussian, "
        "or from Python a function (s, low, high) -> weight."
    )


def _cloud(
    kernel: Any, low: float, high: float, cell_size: float, aspect: tuple[float, ...]
) -> Profile:
    """The same profile at true separations, for fields that were painted with clouds."""
    if kernel == "intersected":
        raise ConkerError("--kernel intersected is made of whole cells. Use --assignment ngp.")
    if high - low < NARROWEST * cell_size:
        raise ConkerError(
            f"The shell from {low:g} to {high:g} is under {NARROWEST} cells of {cell_size:g} wide, "
            "which clouds cannot resolve.\nWiden it in --edges, or lower --cell-size."
        )
    if kernel in ("shell", "ball"):
        radii = (low / cell_size if kernel == "shell" else 0.0, high / cell_size)
        return Cloud(radii, (0.0, radii[1] - radii[0]), aspect=aspect)
    nodes = np.arange(0, _profile(kernel, low, high, cell_size, CUBIC).reach + 1.01, 1 / 16)
    function = gaussian if kernel == "gaussian" else kernel
    middles = (nodes[1:] + nodes[:-1]) / 2
    values = np.broadcast_to(function(middles * cell_size, low, high), middles.shape)
    return Cloud(tuple(nodes.tolist()), (0.0, *(values.cumsum() / 16).tolist()), aspect=aspect)


def _tabulate(function: RadialProfile, low: float, high: float, cell_size: float) -> Tabulated:
    s = np.sqrt(np.arange(1, MAX_REACH**2 + 1)) * cell_size
    values = np.append(0.0, np.broadcast_to(function(s, low, high), s.shape))
    if not np.isfinite(values).all():
        bad = s[~np.isfinite(values[1:])][0]
        raise ConkerError(f"The kernel of the shell {low:g} to {high:g} is not finite at {bad:g}.")
    felt = np.flatnonzero(np.abs(values) > 1e-7 * np.abs(values).max())  # by float32
    if len(felt) and felt[-1] == len(s):
        raise ConkerError(
            f"The kernel of the shell {low:g} to {high:g} is not yet zero at {s[-1]:g}, the limit "
            f"of {MAX_REACH} cells. Cut it off sooner."
        )
    return Tabulated(tuple(values[: felt.max(initial=0) + 1].tolist()))
