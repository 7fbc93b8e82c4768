"""The 4pcf's multipoles against the index of their bins, and the test of their significance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conker_dask.errors import ConkerError, expect_dataset
from conker_dask.outputs.report import quantities
from conker_dask.outputs.report.quantities import Triple
from conker_dask.plot import style


def four_point_poles(
    data: xr.Dataset | None = None,
    *,
    mocks: xr.Dataset | None = None,
    part: str = "connected",
    triples: Sequence[Triple] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> list[Axes]:
    """s1 s2 s3 times multipoles of the 4pcf against the bin index, above each index's radii.

    Args:
        data: A result with `ells4`, drawn with its errors if it has any.
        mocks: An ensemble, drawn as its mean and a band of one standard deviation.
        part: "connected", "disconnected", "full", or "odd" for the odd multipoles of the full one.
        triples: (l1, l2, l3) for each panel. By default the lowest four: even, but for "odd".
        axes: One for each triple and one for the radii. By default, those of a new figure.
    """
    given = {label: r for label, r in (("data", data), ("mocks", mocks)) if r is not None}
    unit = style.common_unit(list(given.values()))
    if triples is None:
        triples = quantities.lowest_triples(next(iter(given.values())), part)
    if not len(triples):
        raise ConkerError(f"There is no triple to draw of the {part} part.")
    drawn = [{k: quantities.trios(r, part, t) for k, r in given.items()} for t in triples]
    radii, *others = (found.s for found in drawn[0].values())
    if others and not np.array_equal(radii, others[0]):
        raise ConkerError("The data and the mocks have different shells. Draw them separately.")
    if axes is None:
        from matplotlib import pyplot

        axes = stacked(pyplot.figure(), len(triples))
    *panels, key = style.panels(axes, len(triples) + 1)
    index = np.arange(len(radii))
    for ax, triple, both in zip(panels, triples, drawn, strict=True):
        for label, found in both.items():
            text = label if ax is panels[0] else ""
            if "mock" not in given[label].dims:
                look = {"color": style.colour(0), "marker": "o", "ms": 2.5, "lw": 0.7, "zorder": 3}
                ax.errorbar(index, found.value, found.spread, label=text, **look)  # type: ignore[arg-type]
                continue
            ax.plot(index, found.value, color=style.colour(1), lw=1, label=text)
            if found.spread is not None:
                low, high = found.value - found.spread, found.value + found.spread
                ax.fill_between(index, low, high, color=style.colour(1), alpha=0.22, lw=0)
        mark = {"connected": r"^\mathrm{c}", "disconnected": r"^\mathrm{d}"}.get(part, "")
        symbol = (
            r"\mathrm{Im}\," * (sum(triple) % 2) + rf"\zeta{mark}_{{{''.join(map(str, triple))}}}"
        )
        style.finish(ax, "", rf"$s_1 s_2 s_3\,{symbol}$" + f"\n{style.raised(unit, 3)}", ncols=2)
    for n, s in enumerate(radii.T):
        key.step(index, s, where="mid", color=style.colour(n + 2), lw=1, label=f"$s_{n + 1}$")
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    style.finish(key, "bin index", f"radius\n{style.raised(unit, 1)}", zero=False, **place)
    style.state_conventions(key, given)
    return [*panels, key]


def stacked(figure: Figure, triples: int) -> list[Axes]:
    """Wide panels above each other, and a lower one for the radii."""
    figure.set_size_inches(9, 1.7 * triples + 1.8)
    figure.set_layout_engine("constrained")
    return list(figure.subplots(triples + 1, sharex=True, height_ratios=[1] * triples + [0.7]))


def significance(tested: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The measurement's chi-square among those of the mocks, from `ck.significance`."""
    expect_dataset(tested, "What is to be drawn", "significance()")
    if "chi2_mocks" not in tested:
        raise ConkerError("This dataset holds no test. Give the one from significance().")
    ax, mocks, ours = style.single(ax), tested["chi2_mocks"].values, float(tested["chi2"])
    if ours > 5 * mocks.max():  # the mocks would shrink to a line
        ax.set_xscale("log")
    counts, edges = np.histogram(mocks, "sqrt")
    ax.stairs(
        counts, edges, fill=True, color=style.colour(1), alpha=0.5, label=f"{len(mocks):,} mocks"
    )
    label = f"data: rank {int(tested['rank']):,}, $p$ = {float(tested['p_value']):.2g}"
    ax.axvline(ours, color=style.colour(0), label=label)
    title = f"The {tested.attrs['part']} part, in {tested.attrs['bins']:,} bins"
    if "cross_sigma" in tested:
        title += rf"; across patches, {float(tested['cross_sigma']):.1f}$\,\sigma$"
    ax.set(title=title, ylim=(0, 1.25 * counts.max()))
    style.state_conventions(ax, {"data": tested})
    return style.finish(ax, r"$\chi^2$", "mocks", zero=False, frameon=True, edgecolor="none")
