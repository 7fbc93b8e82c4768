"""Sliders through a cube, for notebooks."""

from __future__ import annotations

from typing import Any

import xarray as xr

from conker_dask.analysis.local import settled
from conker_dask.errors import require
from conker_dask.outputs.conventions import caption, length_unit
from conker_dask.outputs.report.quantities import colour_limit
from conker_dask.plot.slices import plane_axes
from conker_dask.runtime.resources import Resources


def explore(array: xr.DataArray, *, axis: str = "X", limit: float | None = None) -> Any:
    """An image with sliders for radius and slice. Each move reads only the chunks in view.

    It needs the `explore` extra, and a live notebook.

    Args:
        array: Such as `cube.W`, or `local_correlation(cube)`, whose mean is taken once, now.
        axis: The axis that is cut. A stored cube is read fastest across "X".
        limit: The colours run from -limit to limit. By default 98% of each view's values fit.

    Returns:
        A HoloViews `DynamicMap`.
    """
    x, y = plane_axes(array, axis)
    require("hvplot.xarray", "explore")
    holoviews, unit = require("holoviews", "explore"), length_unit(array)
    array = settled(array, Resources.detect().threads)
    array = array.reset_coords(drop=True).rename(array.name or "value")
    sliders = [dim for dim in ("radius", axis) if dim in array.dims]

    def view(*place: float) -> Any:
        plane = array.sel(dict(zip(sliders, place, strict=True)), drop=True).compute()
        end = limit or colour_limit(plane.values, percentile=98)
        image = plane.hvplot.image(x=x, y=y, cmap="RdBu_r", clim=(-end, end), data_aspect=1)
        return image.opts(
            xlabel=f"{x} [{unit}]",
            ylabel=f"{y} [{unit}]",
            clabel=str(array.attrs.get("long_name", array.name)),
            clipping_colors={"NaN": "#d0d0d0"},
            title="{dimensions}\n" + caption(array),
            framewise=True,
        )

    dimensions = [
        holoviews.Dimension(dim, unit=unit, values=places, default=places[len(places) // 2])
        for dim in sliders
        for places in [array[dim].values.tolist()]
    ]
    return holoviews.DynamicMap(view, kdims=dimensions, cache_size=8)
