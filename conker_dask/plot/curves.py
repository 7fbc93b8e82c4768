"""Correlation functions against separation."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from conker_dask.errors import ConkerError
from conker_dask.outputs.report import quantities
from conker_dask.outputs.report.quantities import Measured
from conker_dask.plot import style
from conker_dask.plot.reference import read_reference
from conker_dask.plot.style import Results
from conker_dask.runtime.location import PathLike

Reference = xr.Dataset | PathLike


def two_point(
    data: Results = None,
    *,
    mocks: Results = None,
    randoms: Results = None,
    reference: Reference | None = None,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 xi_2, with error bars from the jackknife, or else from the scatter of the mocks.

    Args:
        data: A result, or several in a dict by label.
        mocks: An ensemble, drawn as its mean and a band of one standard deviation.
        randoms: A null test.
        reference: A table's path, or what `read_reference` returns.
        power: The power of s that multiplies the function.
        ax: By default, those of a new figure.
    """
    ax = diagonal(data, order=2, mocks=mocks, randoms=randoms, power=power, ax=ax)
    if reference is not None:
        table = _table(
            reference, [r for role in _roles(data, mocks, randoms) for r in role.values()]
        )
        found = quantities.diagonal(table, 2, power=power)
        low, high = ax.get_xlim()
        room = 0.1 * (high - low)  # a longer table must not squeeze the measurement
        shown = (found.s >= low - room) & (found.s <= high + room)
        spread = None if found.spread is None else found.spread[shown]
        label = table.attrs.get("name", "reference")
        _points(
            ax, Measured(found.s[shown], found.value[shown], spread), label, "black", "d", mfc="w"
        )
        style.legend(ax)
    return ax


def residuals(
    data: Results,
    reference: Reference,
    *,
    mocks: Results = None,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 (xi_2 - reference), with the data's error bars and the reference's error as a band.

    s^2 xi of the reference is interpolated linearly to the data's separations, within its range.
    `mocks` only lend their scatter to data without errors, as in `two_point`.
    """
    results = style.labelled(data, "data")
    table = _table(reference, list(results.values()))
    unit, theirs = style.common_unit(list(results.values())), quantities.diagonal(table, 2)
    ax = style.single(ax)
    reach: list[float] = []
    for n, (label, result) in enumerate(results.items()):
        ours, _ = _with_errors(result, style.labelled(mocks, "mocks"), 2, power)
        inside = (ours.s >= theirs.s.min() * (1 - 1e-9)) & (ours.s <= theirs.s.max() * (1 + 1e-9))
        if not inside.any():
            raise ConkerError(
                f"The reference spans s = {theirs.s.min():g} to {theirs.s.max():g}, and {label} "
                f"{ours.s.min():g} to {ours.s.max():g} {unit}: they have no separation in common."
            )
        s = ours.s[inside]
        difference = ours.value[inside] - np.interp(s, theirs.s, theirs.value) * s ** (power - 2)
        spread = None if ours.spread is None else ours.spread[inside]
        _points(ax, Measured(s, difference, spread), "", style.colour(n), style.marker(n))
        reach += s.tolist()
    if theirs.spread is not None:
        s = np.unique(reach)
        error = np.interp(s, theirs.s, theirs.spread) * s ** (power - 2)
        ax.fill_between(s, -error, error, color="0.87", lw=0, zorder=-1, label="reference's error")
    style.state_conventions(ax, results)
    y_label = style.scaled(r"\Delta\xi_2", unit, power)
    return style.finish(ax, _s_label(unit), y_label)


def diagonal(
    data: Results = None,
    *,
    order: int = 3,
    mocks: Results = None,
    randoms: Results = None,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 xi_n with all radii equal, for one order. The other arguments are `two_point`'s."""
    roles = _roles(data, mocks, randoms)
    unit = style.common_unit([result for role in roles for result in role.values()])
    surveys, suites, nulls = roles
    ax = style.single(ax)
    for n, (label, result) in enumerate(surveys.items()):
        found, remark = _with_errors(result, suites, order, power)
        _points(ax, found, label + remark, style.colour(n), style.marker(n), zorder=3)
    for n, (label, result) in enumerate(suites.items(), max(len(surveys), 1)):
        _band(ax, quantities.diagonal(result, order, power=power), label, style.colour(n))
    for label, result in nulls.items():
        found = quantities.diagonal(result, order, power=power)
        _points(ax, found, label, style.GREY, "x", linestyle=":")
    style.state_conventions(ax, surveys | suites | nulls)
    symbol = rf"\xi_{{{order}}}" + (r"^\mathrm{diag}" if order > 2 else "")
    return style.finish(ax, _s_label(unit), style.scaled(symbol, unit, power))


def diagonals(
    data: Results = None,
    *,
    mocks: Results = None,
    randoms: Results = None,
    orders: Sequence[int] | None = None,
    power: int = 2,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> list[Axes]:
    """A `diagonal` panel for each of `orders`: by default those from 2 to 5 that were measured."""
    roles = _roles(data, mocks, randoms)
    results = [result for role in roles for result in role.values()]
    style.common_unit(results)
    orders = orders or default_orders(results)
    found = style.panels(axes, len(orders))
    for ax, order in zip(found, orders, strict=True):
        having = [
            {k: r for k, r in role.items() if order in quantities.orders_in(r)} for role in roles
        ]
        surveys, suites, nulls = having if any(having) else roles
        diagonal(surveys, order=order, mocks=suites, randoms=nulls, power=power, ax=ax)
        ax.set_title(f"$n = {order}$")
    # A legend that the next panel repeats goes: higher orders leave more room for it.
    for ax, following in itertools.pairwise(found):
        labels = ax.get_legend_handles_labels()[1]
        if (legend := ax.get_legend()) and labels == following.get_legend_handles_labels()[1]:
            legend.remove()
    return found


def default_orders(results: Sequence[xr.Dataset]) -> list[int]:
    return sorted({n for result in results for n in quantities.orders_in(result) if n <= 5})


def self_pairs(
    kept: xr.Dataset, removed: xr.Dataset, *, order: int = 3, power: int = 2, ax: Axes | None = None
) -> Axes:
    """One order's diagonal with self-pairs kept and removed: the gap is their shot noise."""
    for result, wanted in ((kept, "keep"), (removed, "remove")):
        if (found := result.attrs.get("self_pairs")) != wanted:
            raise ConkerError(
                f"A result with --self-pairs {found} was given where {wanted} belongs. "
                "Give the one that keeps them first."
            )
    both = {"self-pairs kept": kept, "self-pairs removed": removed}
    return diagonal(both, order=order, power=power, ax=ax)


def two_point_poles(
    data: xr.Dataset | None = None,
    *,
    mocks: xr.Dataset | None = None,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 times each even multipole of xi_2: points for the data, and bands for an ensemble."""

    def poles(result: xr.Dataset) -> dict[str, Measured]:
        return {
            rf"$\ell = {ell}$": quantities.diagonal(result, 2, ell=ell, power=power)
            for ell in quantities.ells_in(result, 2) or [0] * (data is None or result is data)
        }

    return _family(poles, data, mocks, r"\xi_{2,\ell}", power, ax)


def wedges(
    data: xr.Dataset | None = None,
    *,
    mocks: xr.Dataset | None = None,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 xi_2 in each wedge of |mu|: points for the data, and bands for an ensemble."""
    return _family(partial(quantities.wedges, power=power), data, mocks, r"\xi_2", power, ax)


def density_splits(
    data: xr.Dataset | None = None,
    *,
    mocks: xr.Dataset | None = None,
    auto: bool = False,
    ell: int = 0,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """s^2 times each density quantile's correlation with the galaxies.

    Args:
        data: A result with `split`, drawn as points.
        mocks: An ensemble, drawn as bands.
        auto: Draw each quantile's correlation with itself instead.
        ell: A multipole. Those above 0 need a result with `ells`.
        power: The power of s that multiplies the function.
        ax: By default, those of a new figure.
    """
    symbol = rf"\xi^\mathrm{{{'qq' if auto else 'qg'}}}" + f"_{{{ell}}}" * bool(ell)
    read = partial(quantities.splits, auto=auto, ell=ell, power=power)
    return _family(read, data, mocks, symbol, power, ax)


def _family(
    read: Callable[[xr.Dataset], dict[str, Measured]],
    data: xr.Dataset | None,
    mocks: xr.Dataset | None,
    symbol: str,
    power: int,
    ax: Axes | None,
) -> Axes:
    """Curves by label. The mocks' are drawn where the data have one of the same label."""
    unit = style.common_unit([result for result in (data, mocks) if result is not None])
    ours, theirs = ({} if result is None else read(result) for result in (data, mocks))
    ax = style.single(ax)
    for n, label in enumerate(ours or theirs):
        if ours:
            _points(ax, ours[label], "", style.colour(n), style.marker(n)).set_label(label)
        if label in theirs:
            _band(ax, theirs[label], "", style.colour(n)).set_label("" if ours else label)
    style.state_conventions(ax, {"data": data, "mocks": mocks})
    return style.finish(ax, _s_label(unit), style.scaled(symbol, unit, power))


def errors(
    data: Results = None,
    *,
    mocks: Results = None,
    order: int = 2,
    power: int = 2,
    ax: Axes | None = None,
) -> Axes:
    """The size of the jackknife error along one order's diagonal, beside the mocks' scatter."""
    results = style.labelled(data, "data") | style.labelled(mocks, "mocks")
    unit, ax = style.common_unit(list(results.values())), style.single(ax)
    for n, (label, result) in enumerate(results.items()):
        found = quantities.diagonal(result, order, power=power)
        if found.spread is None:
            raise ConkerError(f"{label} has no errors. Use --jackknife, or two or more mocks.")
        text = style.plain(f"{label}: from {quantities.error_source(result)}")
        ax.plot(found.s, found.spread, color=style.colour(n), marker=style.marker(n), label=text)
    style.state_conventions(ax, results)
    return style.finish(ax, _s_label(unit), style.scaled(rf"\sigma(\xi_{{{order}}})", unit, power))


def _roles(data: Results, mocks: Results, randoms: Results) -> list[dict[str, xr.Dataset]]:
    given = {"data": data, "mocks": mocks, "randoms": randoms}
    return [style.labelled(results, label) for label, results in given.items()]


def _with_errors(
    result: xr.Dataset, suites: dict[str, xr.Dataset], order: int, power: int
) -> tuple[Measured, str]:
    """Data without errors take the scatter of the one ensemble that measures the same thing."""
    found = quantities.diagonal(result, order, power=power)
    if found.spread is None and len(suites) == 1:
        (suite,) = suites.values()
        theirs = quantities.diagonal(suite, order, power=power)
        alike = order == 2 or suite.attrs.get("self_pairs") == result.attrs.get("self_pairs")
        if alike and theirs.spread is not None and np.array_equal(theirs.s, found.s):
            return Measured(found.s, found.value, theirs.spread), " (errors from the mocks)"
    return found, ""


def _table(reference: Reference, results: Sequence[xr.Dataset]) -> xr.Dataset:
    """A reference that states its length unit must have that of the results."""
    table = reference if isinstance(reference, xr.Dataset) else read_reference(reference)
    if "units" in table["s1"].attrs:
        style.common_unit([*results, table])
    return table


def _s_label(unit: str) -> str:
    return f"$s$ {style.raised(unit, 1)}"


def _points(ax: Axes, found: Measured, label: str, colour: str, marker: str, **more: Any) -> Any:
    joined = "-" if found.spread is None else "none"
    look: dict[str, Any] = {"ms": 4.5, "linewidth": 1, "capsize": 2, "linestyle": joined, **more}
    text = style.plain(label)
    return ax.errorbar(
        found.s, found.value, found.spread, color=colour, marker=marker, label=text, **look
    )


def _band(ax: Axes, found: Measured, label: str, colour: str) -> Any:
    if found.spread is not None:
        low, high = found.value - found.spread, found.value + found.spread
        ax.fill_between(found.s, low, high, color=colour, alpha=0.22, linewidth=0)
    return ax.plot(found.s, found.value, color=colour, label=style.plain(label))[0]
