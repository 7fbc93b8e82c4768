"""Figures. Each function draws on the matplotlib axes given, or on new ones, and returns them."""

# ruff: noqa: E402

from conker_dask.errors import require

require("matplotlib", "plot")

from conker_dask.plot.calibration_curve import calibration
from conker_dask.plot.curves import (
    density_splits,
    diagonal,
    diagonals,
    errors,
    residuals,
    self_pairs,
    two_point,
    two_point_poles,
    wedges,
)
from conker_dask.plot.explorer import explore
from conker_dask.plot.four_point_bins import four_point_poles, significance
from conker_dask.plot.matrices import (
    correlation_matrix,
    separation_plane,
    three_point,
    three_point_poles,
)
from conker_dask.plot.reference import read_reference
from conker_dask.plot.slices import distribution, local_slice, regions

__all__ = [
    "calibration",
    "correlation_matrix",
    "density_splits",
    "diagonal",
    "diagonals",
    "distribution",
    "errors",
    "explore",
    "four_point_poles",
    "local_slice",
    "read_reference",
    "regions",
    "residuals",
    "self_pairs",
    "separation_plane",
    "significance",
    "three_point",
    "three_point_poles",
    "two_point",
    "two_point_poles",
    "wedges",
]
