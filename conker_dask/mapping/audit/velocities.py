"""Velocities are plausible in km/s, and point along the line of sight."""

from __future__ import annotations

import re

from conker_dask.mapping.audit.evidence import Evidence, Flag

FASTEST = 5000.0  # km/s; galaxies in the richest clusters scatter by 1,500
_NAMED = re.compile(
    r"(?<![a-z])(?:pec)?v(?:el(?:ocity)?|pec)?_?([xyz])(?![a-z])|(?<![a-z])([xyz])_?vel"
)
_INDEXED = re.compile(r"(?:vel\w*|(?<![a-z])v)\[\s*([012])\s*\]")


def doubts(data: Evidence, velocity: str, los: str, flag: Flag) -> list[str]:
    found, text = [], velocity.lower()
    if data.speed > FASTEST:
        found.append(
            f"{data.label}: the velocities ({velocity}) are typically {data.speed:,.0f}, and are "
            f"read as km/s.\nIf they are in m/s, give {flag('velocity')} '({velocity}) / 1000'."
        )
    axes = {before or after for before, after in _NAMED.findall(text)}
    axes |= {"xyz"[int(index)] for index in _INDEXED.findall(text)}
    if len(axes) == 1 and los not in axes:
        (axis,) = axes
        found.append(
            f"{flag('velocity')} {velocity} seems to point along {axis}, but moves the objects "
            f"along {los}.\nGive --los {axis}, or the velocity along {los}."
        )
    return found
