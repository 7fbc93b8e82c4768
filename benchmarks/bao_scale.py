"""The BAO scale of mocks on coarse cells, fitted through the window and without it."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import curve_fit

import conker_dask as ck
from benchmarks.common import STANDARD, Bench, print_table
from conker_dask.mocks import input_correlation

MOCKS, QUICK_MOCKS = 50, 14
RUN = {"survey": "boss", "edges": "50:150:10", "order": 2}
GRIDS = (("cic", 5), ("cic", 10), ("ngp", 10))
"""The first is the reference, whose difference from another is free of cosmic variance."""
Model = Callable[[float], np.ndarray]


def measure(bench: Bench) -> None:
    count = QUICK_MOCKS if bench.quick else MOCKS
    pattern, randoms = bench.standard(count=count, randoms=0)[0], bench.standard()[1]
    scales, covariance = {}, None
    for assignment, cell in GRIDS:
        with warnings.catch_warnings(action="ignore", category=ck.ConkerWarning):
            suite = ck.ensemble(
                str(pattern), randoms=randoms, assignment=assignment, cell_size=cell, **RUN
            )
        if covariance is None:  # one for all, so that its noise cancels too
            covariance = ck.covariance(suite, "xi2").values
        for name, model in _models(suite).items():
            scales[assignment, cell, name] = _scales(suite, model, covariance)
    reference = next(iter(scales.values()))
    print_table(
        f"The BAO scale of {count} mocks of {STANDARD['galaxies']:,} galaxies, in percent",
        ("Assignment", "Cell size", "Model", "From the truth", "From the first row"),
        [(*key, _percent(found - 1), _percent(found - reference)) for key, found in scales.items()],
    )


def _models(suite: xr.Dataset) -> dict[str, Model]:
    window = ck.window(suite)
    matrix, r, s, centres = (a.values for a in (window, window["r"], suite["s_mean"], suite["s1"]))
    return {
        "through the window": lambda alpha: matrix @ input_correlation(alpha * r),
        "at `s_mean`": lambda alpha: input_correlation(alpha * s),
        "at the bins' centres": lambda alpha: input_correlation(alpha * centres),
    }


def _scales(suite: xr.Dataset, model: Model, covariance: np.ndarray) -> np.ndarray:
    """The stretch that fits the mean of the mocks, with each left out in turn."""
    xi, smooth = suite["xi2"].values, np.vander(100 / suite["s1"].values, 3)

    def prediction(_: object, alpha: float, amplitude: float, *broadband: float) -> np.ndarray:
        return amplitude * model(alpha) + smooth @ broadband

    means = (xi.sum(axis=0) - xi) / (len(xi) - 1)
    return np.array([curve_fit(prediction, 0, m, [1, 1, 0, 0, 0], covariance)[0][0] for m in means])


def _percent(values: np.ndarray) -> str:
    return f"{100 * values.mean():+.3f} ± {100 * values.std() * np.sqrt(len(values) - 1):.3f}"
