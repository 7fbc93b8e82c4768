"""Shifted randoms have moved from the randoms, and by little beside the size of the survey."""

from __future__ import annotations

import numpy as np

from conker_dask.mapping.audit.evidence import LEAST_ROWS, Evidence, Flag

MOST_MOVED = 30
"""In Mpc/h, a few times the usual displacement. Randoms that fit agree far better than this."""
CHANCE = 5  # standard errors


def doubts(shifted: Evidence, randoms: Evidence | None, periodic: bool, flag: Flag) -> list[str]:
    if not randoms:
        return []
    samples = shifted.sample[:3], randoms.sample[:3]
    if np.array_equal(*samples):
        return [
            f"The shifted randoms ({shifted.label}) lie exactly where the randoms do.\nGive "
            f"{flag('randoms')} the positions before the reconstruction and {flag('shifted')} "
            f"those after it; in one file, name them with {flag('shifted_columns')}."
        ]
    if periodic or (rows := min(sample.shape[1] for sample in samples)) < LEAST_ROWS:
        return []
    ours, theirs = (np.array([sample.mean(axis=1), sample.std(axis=1)]) for sample in samples)
    apart = np.abs(ours - theirs)
    if (apart < MOST_MOVED + CHANCE * theirs[1] * np.sqrt(2 / rows)).all():
        return []
    return [
        f"The shifted randoms ({shifted.label}) and the randoms ({randoms.label}) fill different "
        f"volumes: their centres or widths differ by {apart.max():.0f}.\nAre they of one region, "
        f"with one cut? See {flag('randoms_where')} and {flag('shifted_where')}."
    ]
