"""The factors of smooth randoms cover the data, and come from enough randoms."""

from __future__ import annotations

import math

import numpy as np

from conker_dask.mapping.audit.evidence import Evidence, Flag, View
from conker_dask.selection.angular import Angular
from conker_dask.selection.sky_pixels import solid_angle

TOLERATED_OUTSIDE = 0.001
TOLERATED_NOISE, NEGLIGIBLE_NOISE = 0.01, 0.001  # in xi2


def outside(data: Evidence, sky: Angular, footprint: str, flag: Flag) -> list[str]:
    if (share := np.mean(sky.at(data.directions)[0] == 0)) <= TOLERATED_OUTSIDE:
        return []
    return [
        f"{share:.1%} of the data lie outside the footprint {footprint}, where nothing is "
        f"expected.\nCut them with {flag('where')}, or widen it."
    ]


def noise(randoms: Evidence, near: float, unit: str, flag: Flag, *, radial: bool) -> list[str]:
    """Each random becomes a ray and, if it gives the `radial` factor, a shell.

    These pair with themselves, which raises xi2 at the separation `near`.
    """
    seen = View.of(randoms.sample)
    count = randoms.rows / (len(seen.weight) * np.sum(seen.weight**2))
    rays = solid_angle(randoms.directions) * np.mean(seen.along**2) / (2 * math.pi * count)
    shells = radial * math.sqrt(12) * seen.along.std() / (2 * count)
    if (excess := rays / near**2 + shells / near) <= TOLERATED_NOISE:
        return []
    valid = np.roots([NEGLIGIBLE_NOISE, -shells, -rays]).max()
    return [
        f"{randoms.label}: {randoms.rows:,} randoms are too few to factorise. Their noise adds "
        f"about {excess:.2g} to xi2 at {near:g} {unit}, and under {NEGLIGIBLE_NOISE} only beyond "
        f"{valid:.0f}.\nGive more {flag('randoms')} or a {flag('footprint')}, or do not factorise."
    ]
