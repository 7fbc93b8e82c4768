"""Functions of two separations, and correlation matrices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from conker_dask.errors import ConkerError
from conker_dask.outputs.conventions import length_unit
from conker_dask.outputs.report import quantities
from conker_dask.plot import style
from conker_dask.summation.scatter import covariance_matrix

PIXELS = 800


def three_point(
    data: xr.Dataset | None = None,
    *,
    mocks: xr.Dataset | None = None,
    randoms: xr.Dataset | None = None,
    limit: float | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> list[Axes]:
    """s1 s2 xi_3 for the data, the mocks' mean, the randoms and the scatter, on one colour scale.

    There is a panel for each result given, and one for the mocks' scatter or, without mocks, the
    data's jackknife error.

    Args:
        data: A result.
        mocks: An ensemble.
        randoms: A null test.
        limit: The colours run from -limit to limit. By default 95% of the bins off the diagonal
            fit, in every panel.
        axes: One for each panel. By default, those of a new figure.
    """
    unit = style.common_unit([result for result in (data, mocks, randoms) if result is not None])
    squares = three_point_panels(data, mocks, randoms)
    limit = limit or quantities.square_limit(*(values for _, values in squares.values()))
    found = style.panels(axes, len(squares))
    for ax, (title, (result, values)) in zip(found, squares.items(), strict=True):
        image = _square(ax, result, values, limit, title)
    drawn = np.concatenate([values.ravel() for _, values in squares.values()])
    style.colour_bar(image, found, rf"$s_1 s_2\,\xi_3$ {style.raised(unit, 2)}", drawn)
    style.state_conventions(ax, {"data": data, "mocks": mocks, "randoms": randoms})
    return found


def three_point_panels(
    data: xr.Dataset | None, mocks: xr.Dataset | None, randoms: xr.Dataset | None
) -> dict[str, tuple[xr.Dataset, np.ndarray]]:
    given = {"Data": data, "Mean of the mocks": mocks, "Randoms": randoms}
    squares = {k: (r, quantities.square(r).value) for k, r in given.items() if r is not None}
    for result in (mocks, data):
        if result is not None and (spread := quantities.square(result).spread) is not None:
            return squares | {quantities.spread_title(result): (result, spread)}
    return squares


def three_point_poles(
    result: xr.Dataset,
    *,
    ells: Sequence[int] | None = None,
    limit: float | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> list[Axes]:
    """s1 s2 times the multipoles of xi_3. Without a `limit`, each has its own colour scale."""
    wanted = ells or quantities.ells_in(result, 3) or [0]
    squares = [quantities.square(result, ell=ell).value for ell in wanted]
    label = rf"$s_1 s_2\,\xi_{{3,\ell}}$ {style.raised(length_unit(result), 2)}"
    found = style.panels(axes, len(squares))
    for ax, ell, values in zip(found, wanted, squares, strict=True):
        end = limit or quantities.square_limit(values)
        style.colour_bar(_square(ax, result, values, end, rf"$\ell = {ell}$"), ax, label, values)
    style.state_conventions(ax, {"": result})
    return found


def separation_plane(
    result: xr.Dataset, *, power: int = 2, limit: float | None = None, ax: Axes | None = None
) -> Axes:
    """s^2 xi_2 in the plane of transverse and parallel separation, from the wedges.

    Each bin of s and |mu| is drawn where it lies, in all four quadrants. An ensemble shows its
    mean. The colours run from -limit to limit, by default the largest value.
    """
    unit = style.common_unit([result])
    reach, values = quantities.plane(result, PIXELS, power=power)
    ax, end = style.single(ax), limit or quantities.colour_limit(values)
    look: dict[str, Any] = {"cmap": style.DIVERGING, "vmin": -end, "vmax": end}
    image = ax.imshow(values, origin="lower", extent=(-reach, reach, -reach, reach), **look)
    style.colour_bar(image, ax, style.scaled(r"\xi_2", unit, power), values)
    style.state_conventions(ax, {"": result})
    labels = (rf"$s_\{name}$ {style.raised(unit, 1)}" for name in ("perp", "parallel"))
    return style.finish(ax, next(labels), next(labels), zero=False)


def correlation_matrix(
    result: xr.Dataset, *, statistics: str | Sequence[str] = "xi2", ax: Axes | None = None
) -> Axes:
    """The correlation between bins, from jackknife regions or mocks.

    `statistics` are names as for `covariance`. Several, or one with more than one radius, are
    drawn in blocks, bin by bin.
    """
    if not len(statistics):
        raise ConkerError("Name at least one statistic, such as 'xi2'.")
    matrix = _covariance(result, [statistics] if isinstance(statistics, str) else statistics)
    values, ax = quantities.correlation(matrix.values), style.single(ax)
    blocks = list(zip(matrix["bin_statistic"].values, matrix["bin_ell"].values, strict=True))
    sizes = {block: len(list(bins)) for block, bins in itertools.groupby(blocks)}
    if len(sizes) == 1 and len(values) == result.sizes["s1"]:
        image = _square(ax, result, values, 1, _symbol(*blocks[0]), names=("s", "s'"))
    else:
        image = ax.imshow(values, origin="lower", cmap=style.DIVERGING, vmin=-1, vmax=1)
        ends = np.cumsum(list(sizes.values())) - 0.5
        for end in ends[:-1]:
            ax.axhline(end, color="black", linewidth=0.5)
            ax.axvline(end, color="black", linewidth=0.5)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(ends - np.array([*sizes.values()]) / 2, [_symbol(*b) for b in sizes])
            axis.set_label_text("bins, by rising separation")
    ax.figure.colorbar(image, ax=ax, label="correlation coefficient")
    style.state_conventions(ax, {"": result})
    return ax


def _covariance(result: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    """A result that took its errors from an ensemble has the matrix, but not the mocks."""
    if "errors_from" in result.attrs and set(names) <= set(result["bin_statistic"].values):
        bins = np.concatenate([np.flatnonzero(result["bin_statistic"] == name) for name in names])
        return result["covariance"].isel(bin=bins, bin_other=bins)
    return covariance_matrix(result, names)


def _symbol(name: str, ell: int) -> str:
    order, _, kind = name.removeprefix("xi").partition("_")
    if kind == "poles":
        return rf"$\xi_{{{order},{ell}}}$"
    return rf"$\xi_{{{order}}}" + (r"^\mathrm{diag}$" if kind else "$")


def _square(
    ax: Axes,
    result: xr.Dataset,
    values: np.ndarray,
    limit: float,
    title: str,
    names: tuple[str, str] = ("s_1", "s_2"),
) -> Any:
    edges, unit = _edges(result), style.raised(length_unit(result), 1)
    image = ax.pcolormesh(edges, edges, values, cmap=style.DIVERGING, vmin=-limit, vmax=limit)
    ax.set(xlabel=f"${names[0]}$ {unit}", ylabel=f"${names[1]}$ {unit}", title=title, aspect=1)
    ax.locator_params(nbins=6)
    return image


def _edges(result: xr.Dataset) -> np.ndarray:
    """The shells' edges or, where shells overlap or leave gaps, the points halfway between them."""
    low, high, centres = (result[name].values for name in ("s_low", "s_high", "s1"))
    inner = high[:-1] if np.allclose(low[1:], high[:-1]) else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([low[:1], inner, high[-1:]])
