"""Mocks that could be measured, but may not belong in their suite."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.analysis.pairing import some
from conker_dask.errors import warn

FEWEST_MOCKS = 5
DEVIATIONS = 12  # times the median one, as an emulator's mocks differ widely on purpose


def warn_of_members(records: Mapping[str, Any]) -> None:
    """One warning for the suite, where a thousand mocks could each give their own."""
    if doubted := [name for name, record in records.items() if record["warnings"]]:
        warn(f"{some(doubted)}: {' '.join(records[doubted[0]]['warnings'])}")
    weights = {record["attrs"].get("data_weight"): name for name, record in records.items()}
    if len(weights) > 1:
        listed = "; ".join(f"{name} has {weight}" for weight, name in weights.items())
        warn(f"The mocks have different weights: {listed}. Choose one with --weight or --survey.")
    for role in ("data", "cross_data", "randoms", "shifted"):
        rows = {name: record["attrs"].get(f"{role}_rows") for name, record in records.items()}
        if len(rows) >= FEWEST_MOCKS and all(rows.values()):
            _warn_of_sizes(rows, role.replace("_data", ""))


def _warn_of_sizes(rows: Mapping[str, int], role: str) -> None:
    usual = np.median(list(rows.values()))
    apart = np.abs(np.log(list(rows.values()) / usual))
    if odd := list(itertools.compress(rows, apart > max(np.log(2), DEVIATIONS * np.median(apart)))):
        warn(
            f"Most mocks have about {usual:,.0f} rows of {role}, but "
            f"{some([f'{name} has {rows[name]:,}' for name in odd])}. Is a file cut short, or of "
            "another suite? One such mock can outweigh all others in the covariance: leave it out."
        )


def warn_of_copies(result: xr.Dataset) -> None:
    sums, names = result["numerator2"].values, result["mock"].values
    pairs = itertools.pairwise(np.argsort(sums.sum(axis=1), kind="stable"))
    if copies := [
        " and ".join(sorted(names[[a, b]]))
        for a, b in pairs
        if np.abs(sums[a] - sums[b]).max() < 1e-6 * np.abs(sums[a]).max()
    ]:
        warn(f"These mocks give the same counts: {some(copies)}. Leave one of each pair out.")
