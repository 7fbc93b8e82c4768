"""Content is not repeated: not in a catalog's rows or columns, nor in data and randoms."""

from __future__ import annotations

import math

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.mapping.audit.evidence import Evidence, Flag, count_of, cubes

LEAST = 20  # fewer coincidences may be genuine
TOLERATED = 0.005  # a region that is counted twice adds about its share to xi2
CROWDING = 1000  # clustering makes neighbours at most this much more likely than chance
SWAPPED = 3


def in_columns(catalog: Evidence, columns_flag: str) -> None:
    if catalog.equal and catalog.rows >= LEAST:
        first, second = catalog.equal[0]
        if np.ptp(catalog.sample[:3], axis=1).all():  # not a plane or a line along an axis
            raise ConkerError(
                f"{catalog.label}: {first} and {second} hold the same values in all "
                f"{catalog.rows:,} rows.\nWas one column saved twice? Mend the file, or name "
                f"other columns with {columns_flag}."
            )


def in_rows(catalog: Evidence, where_flag: str) -> list[str]:
    points = catalog.picked[:3]
    if points.shape[1] < LEAST:
        return []
    grain = float(np.ptp(points, axis=1).max()) * 1e-7 or 1.0
    repeats = points.shape[1] - count_of(cubes(points, grain))
    share = repeats / points.shape[1]
    if repeats < LEAST or share < TOLERATED or share < _by_chance(catalog):
        return []
    return [
        f"{catalog.label}: {share:.1%} of the rows repeat the position of another, and count "
        "twice.\nDo the files overlap, or did a join multiply rows? Name each object once, or cut "
        f"with {where_flag}."
    ]


def between(data: Evidence, randoms: Evidence, cell_size: float, flag: Flag) -> list[str]:
    """Refuses a copy of the data, and doubts randoms that hold the data or are far fewer."""
    found = []
    if data.rows > SWAPPED * randoms.rows:
        found.append(
            f"The data ({data.label}) have {data.rows:,} rows, and the randoms ({randoms.label}) "
            f"only {randoms.rows:,}. Are the two swapped?\nIf not, give more {flag('randoms')}, "
            f"or smooth them with {flag('factorize')}."
        )
    # Coarse enough to know a copy that was written with fewer digits.
    ours, theirs = (cubes(rows, cell_size / 128) for rows in (data.picked, randoms.drawn))
    common = count_of(ours) + count_of(theirs) - count_of(np.concatenate([ours, theirs]))
    share = common / max(count_of(ours), 1) * randoms.rows / len(theirs)
    if common < LEAST / 4 or share < 0.5:
        return found
    _, i, j = np.intersect1d(ours, theirs, return_indices=True)
    ratio = data.picked[3, i] / randoms.drawn[3, j]
    same = data.rows == randoms.rows and np.isclose(ratio, np.median(ratio), 1e-3, 0).mean() > 0.9
    if same and (share > 0.99 or _by_chance(randoms) < 1):
        raise ConkerError(
            f"The randoms ({randoms.label}) are a copy of the data ({data.label}), so every "
            f"correlation would be zero.\nGive a catalog of unclustered points as "
            f"{flag('randoms')}."
        )
    if common >= LEAST and _by_chance(randoms) < share:
        found.append(
            f"The data ({data.label}) are among the randoms ({randoms.label}), which takes away "
            f"part of their clustering.\nUnless you mean that, narrow the pattern of "
            f"{flag('randoms')}, or cut with {flag('randoms_where')}."
        )
    return found


def _by_chance(catalog: Evidence) -> float:
    """The largest share of rows that could coincide because positions lie on a lattice."""
    points = catalog.sample[:3]
    values = [count_of(axis) for axis in points]
    if 2 * max(values) > count_of(cubes(points, 1e-7 * np.ptp(points) or 1.0)):
        return 0.0
    return CROWDING * catalog.rows / math.prod(values)
