"""Pictures of the cube: a slice, the distribution of its values, and the jackknife regions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from conker_dask.analysis.local import region_map
from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import to_sky
from conker_dask.geometry.grid import AXES
from conker_dask.outputs.conventions import length_unit
from conker_dask.outputs.report.quantities import COLOURS, colour_limit
from conker_dask.outputs.report.sky import unwrapped
from conker_dask.plot import style
from conker_dask.plot.choosing import cut_at
from conker_dask.summation.reduction import is_survey

Counts = xr.DataArray | Mapping[str, xr.DataArray] | None
LOCAL = "W0 W / <B0 B>"
MOST_CELLS = 1_000_000
MOST_NUMBERS = 60


def local_slice(
    local: xr.DataArray,
    *,
    radius: float | None = None,
    axis: str = "X",
    at: float | None = None,
    width: float | None = None,
    galaxies: xr.Dataset | None = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One plane of W0 W / <B0 B>, with the galaxies on top. Grey cells hold no data or randoms.

    Args:
        local: From `local_correlation`, or any other array of a cube or of fields.
        radius: The shell that holds it is shown; by default the middle one.
        axis: The axis that is cut. A stored cube is read fastest across "X".
        at: Where it is cut. By default through the most galaxies, or else the middle.
        width: Show only a square of this side, from the middle of the footprint.
        galaxies: The fields. Each cell of the plane that holds data gets a dot, sized by weight.
        limit: The colours run from -limit to limit. By default 98% of the values fit.
        ax: By default, those of a new figure.
    """
    across = plane_axes(local, axis)
    if at is None and galaxies is not None:
        counts = (galaxies["D"] != 0).sum(across).compute()
        at = float(counts.sel({axis: slice(*local[axis].values[[0, -1]])}).idxmax())
    plane = cut_at(cut_at(local, "radius", radius), axis, at).transpose(*across[::-1])
    plane = _window(plane.compute(), width)
    x, y = (plane[name].values for name in across)
    limit, unit = limit or colour_limit(plane.values, percentile=98), length_unit(local)
    ax = style.single(ax)
    image = ax.pcolormesh(
        x, y, plane, cmap=style.DIVERGING, vmin=-limit, vmax=limit, rasterized=True
    )
    style.colour_bar(
        image, ax, _value_label(plane.attrs.get("long_name", plane.name)), plane.values
    )
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), aspect=1)
    if galaxies is not None:
        here = {name: plane[name].values for name in AXES}
        weight = galaxies["D"].sel(here, method="nearest").transpose(*across[::-1]).values
        if (held := weight > 0).any():
            rows, columns = np.nonzero(held)
            relative = np.minimum(weight[held] / weight[held].mean(), 3)
            sizes = min(6, 9000 / max(plane.shape) ** 2) * relative
            ax.scatter(x[columns], y[rows], sizes, "black", linewidths=0, label="galaxies")
    title = f"${axis}$ = {float(plane[axis]):g}"
    if "radius" in plane.coords:
        s = float(plane["radius"])
        title = f"$s$ = {s:g}, {title}"
        ring = x.mean() + 1j * y.mean() + s * np.exp(2j * np.pi * np.linspace(0, 1, 100))
        ax.plot(
            ring.real, ring.imag, color="black", linestyle="--", lw=1, label="size of the shell"
        )
    ax.set_title(f"{title} {style.plain(unit)}")
    style.state_conventions(ax, {"": local if galaxies is None else galaxies})
    x_label, y_label = (f"${name}$ {style.raised(unit, 1)}" for name in across)
    return style.finish(
        ax, x_label, y_label, zero=False, frameon=True, loc="upper right", markerscale=2
    )


def plane_axes(array: xr.DataArray, axis: str) -> list[str]:
    """The two axes that a cut across `axis` leaves."""
    if not isinstance(array, xr.DataArray) or set(array.dims) - {"radius"} != set(AXES):
        raise ConkerError(
            "Give one array on (X, Y, Z) or (radius, X, Y, Z), such as cube.W or "
            "local_correlation(cube)."
        )
    if axis not in AXES:
        raise ConkerError(f"axis is {axis!r}; it must be X, Y or Z.")
    return [name for name in AXES if name != axis]


def _window(plane: xr.DataArray, width: float | None) -> xr.DataArray:
    """The plane without its empty margins, or a square about the footprint's most central cell."""
    inside = np.argwhere(np.isfinite(plane.values))
    if not len(inside):
        return plane
    low, high = inside.min(axis=0), inside.max(axis=0) + 1
    if width and min(plane.shape) > 1:
        cells = max(2, round(width / np.diff(plane[plane.dims[0]].values[:2])[0]))
        centre = inside[np.square(inside - inside.mean(axis=0)).sum(axis=1).argmin()]
        low = np.maximum(low, np.minimum(centre - cells // 2, high - cells))
        high = np.minimum(high, low + cells)
    return plane[low[0] : high[0], low[1] : high[1]]


def _value_label(name: object) -> str:
    if name == LOCAL:
        return r"$W_0 W\,/\,\langle B_0 B\rangle$ [dimensionless]"
    return style.plain(name or "value")


def distribution(
    data: Counts = None,
    *,
    mocks: Counts = None,
    randoms: Counts = None,
    radius: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability density of a cube's values, on a logarithmic scale.

    Args:
        data: Counts from `conker_dask.distribution`, or several in a dict by label.
        mocks: The same for a mock.
        randoms: The same for a null test.
        radius: The shell that holds it is shown; by default the middle one.
        ax: By default, those of a new figure.
    """
    clustered = style.labelled(data, "data") | style.labelled(mocks, "mock")
    nulls = style.labelled(randoms, "randoms")
    if not clustered and not nulls:
        raise ConkerError("There is nothing to plot: give data, mocks or randoms.")
    ax = style.single(ax)
    for n, (label, counts) in enumerate([*clustered.items(), *nulls.items()]):
        if "value_low" not in getattr(counts, "coords", ()):
            raise ConkerError(
                "plot.distribution() draws the counts from conker_dask.distribution()."
            )
        counts = cut_at(counts, "radius", radius)
        edges = np.append(counts["value_low"], counts["value_high"][-1])
        density = counts.values / max(counts.values.sum(), 1) / np.diff(edges)
        colour, dashes = (style.colour(n), "-") if n < len(clustered) else (style.GREY, ":")
        ax.stairs(density, edges, color=colour, linestyle=dashes, lw=1.3, label=style.plain(label))
        if "radius" in counts.coords:
            radius = float(counts["radius"])
            ax.set_title(f"$s$ = {radius:g} {style.plain(counts['radius'].attrs.get('units', ''))}")
    ax.set_yscale("log")
    style.state_conventions(
        ax, {k: v for k, v in (clustered | nulls).items() if "radius" in v.coords}
    )
    x_label = _value_label(counts["value"].attrs.get("long_name"))
    return style.finish(ax, x_label, "probability density [per unit value]", zero=False)


def regions(
    cube: xr.Dataset, *, jackknife: int | None = None, regions: Any = None, ax: Axes | None = None
) -> Axes:
    """The jackknife regions that `correlate` uses with the same arguments.

    A survey is seen on the sky. A box or a map is cut through the middle of X.
    """
    labels = region_map(cube, jackknife=jackknife, regions=regions)
    if on_sky := is_survey(cube.attrs):
        step = math.ceil((labels.size / MOST_CELLS) ** (1 / 3))
        labels = labels[::step, ::step, ::step]
    else:
        labels = labels.isel(X=[labels.sizes["X"] // 2])
    values = labels.values
    index = np.nonzero(values >= 0)
    if not len(index[0]):
        raise ConkerError("No cell of the footprint is in view, so there is no region to draw.")
    x, y, z = (labels[name].values[i] for name, i in zip(AXES, index, strict=True))
    if on_sky:
        ra, dec, distance = to_sky(x, y, z)
        y, z = unwrapped(ra), dec
    names, which, cells = np.unique(values[index], return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(which, place) / cells for place in (y, z)])
    shade, ax = _unlike_neighbours(centres)[which], style.single(ax)
    colours = ListedColormap(COLOURS[:-1])
    look: dict[str, Any] = {"cmap": colours, "vmin": -0.5, "vmax": 5.5, "rasterized": True}
    style.state_conventions(ax, {"": cube})
    if on_sky:
        # Dots as wide as the cells appear, or the lattice would show through as stripes.
        degrees = np.degrees(step * cube.attrs["cell_size"] / np.median(distance))
        scale = 72 / ax.figure.dpi * np.max(ax.bbox.size / (np.ptp([y, z], axis=1) + degrees))
        ax.scatter(y, z, max(2, 1.1 * degrees * scale) ** 2, shade, linewidths=0, **look)
        ax.invert_xaxis()
        ax.xaxis.set_major_formatter(lambda ra, _: f"{ra % 360:g}")
        ax.set(xlabel="RA [deg]", ylabel="Dec [deg]", title="Jackknife regions")
    else:
        picture, unit = np.full(values.shape, np.nan), style.raised(length_unit(labels), 1)
        picture[index] = shade
        ax.pcolormesh(labels["Y"], labels["Z"], picture[0].T, **look)
        title = f"Jackknife regions at $X$ = {x[0]:g} {unit[1:-1]}"
        ax.set(xlabel=f"$Y$ {unit}", ylabel=f"$Z$ {unit}", title=title, aspect=1)
    if len(names) <= MOST_NUMBERS:
        plate = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8, "linewidth": 0}
        for name, (u, v) in zip(names, centres, strict=True):
            ax.text(u, v, str(name), ha="center", va="center", fontsize="x-small", bbox=plate)
    return ax


def _unlike_neighbours(centres: np.ndarray) -> np.ndarray:
    """Give each region in turn the colour whose nearest use is farthest away."""
    nearest = np.full((len(COLOURS) - 1, len(centres)), np.inf)
    shades = np.empty(len(centres), int)
    for n, centre in enumerate(centres):
        shade = shades[n] = nearest[:, n].argmax()
        nearest[shade] = np.minimum(nearest[shade], np.hypot(*(centres - centre).T))
    return shades
