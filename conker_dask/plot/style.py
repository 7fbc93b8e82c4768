"""What the figures share: axes, colours, labels and the caption."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conker_dask.errors import ConkerError, expect_dataset
from conker_dask.outputs.conventions import caption, length_unit
from conker_dask.outputs.report.quantities import COLOURS

T = TypeVar("T")
Results = xr.Dataset | Mapping[str, xr.Dataset] | None
"""One result, or several by their labels."""

DIVERGING = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.86")
MARKERS = "os^Dv<>"
GREY = "0.4"
SINGLE, PANEL = (6.4, 4.4), (4.2, 3.6)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """Shapes differ along with colours, for print in grey."""
    return MARKERS[index % len(MARKERS)]


def lay_out(figure: Figure, count: int, columns: int = 0) -> list[Axes]:
    """Fill `figure` with `count` panels, and size it to fit."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure.set_size_inches(SINGLE if count == 1 else (PANEL[0] * columns, PANEL[1] * rows))
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def panels(axes: Sequence[Axes] | np.ndarray | None, count: int) -> list[Axes]:
    """The user's axes, or those of a new figure."""
    if axes is None:
        from matplotlib import pyplot

        return lay_out(pyplot.figure(), count)
    given = list(np.ravel(axes))  # type: ignore[arg-type]
    if len(given) != count:
        raise ConkerError(f"This figure has {count} panels, and {len(given)} axes were given.")
    return given


def single(ax: Axes | None) -> Axes:
    return ax if ax is not None else panels(None, 1)[0]


def labelled(given: T | Mapping[str, T] | None, label: str) -> dict[str, T]:
    if given is None:
        return {}
    several = isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
    return dict(given) if several else {label: given}  # type: ignore[arg-type, dict-item]


def common_unit(results: Sequence[xr.Dataset]) -> str:
    for result in results:
        expect_dataset(result, "What is to be drawn", "run(), ensemble() or open_result()")
    units = sorted({length_unit(result) for result in results})
    if not units:
        raise ConkerError("There is nothing to plot: give data, mocks or randoms.")
    if len(units) > 1:
        raise ConkerError(
            f"These results are in {' and in '.join(units)}, and cannot share an axis. "
            "Measure them with the same --h0."
        )
    return units[0]


def plain(text: object) -> str:
    """Names stay text: matplotlib would read $...$ as a formula, and hide a leading underscore."""
    escaped = str(text).encode(errors="backslashreplace").decode().replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def raised(unit: str, power: int) -> str:
    """The bracket that ends an axis label."""
    if power == 0:
        return "[dimensionless]"
    base = plain(unit if unit.isalpha() or power == 1 else f"({unit})")
    return f"[{base}]" if power == 1 else f"[{base}$^{{{power}}}$]"


def scaled(symbol: str, unit: str, power: int) -> str:
    """The label of s^power times `symbol`."""
    factor = {0: "", 1: r"s\,"}.get(power, rf"s^{{{power}}}\,")
    return f"${factor}{symbol}$ {raised(unit, power)}"


def finish(ax: Axes, x_label: str, y_label: str, *, zero: bool = True, **look: Any) -> Axes:
    if zero:
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set(xlabel=x_label, ylabel=y_label)
    legend(ax, **look)
    return ax


def state_conventions(ax: Axes, drawn: Mapping[str, Any]) -> None:
    """Add the unit and cosmology of what is drawn, by label, to the foot of the figure."""
    figure = ax.figure
    ours = [text.get_text() for text in figure.texts if text.get_gid() == "conventions"]
    if figure.get_supxlabel() and not ours:
        return  # the user's own words are there
    captions = {label: caption(item) for label, item in drawn.items() if item is not None}
    differ = len(set(captions.values())) > 1
    foot = "".join(ours)
    for label, text in captions.items():
        if (line := plain(textwrap.fill(f"{label}: " * differ + text, 110))) not in foot:
            foot = f"{foot}\n{line}".strip()
    figure.supxlabel(foot, x=0.99, ha="right", fontsize="x-small", color=GREY, gid="conventions")


def legend(ax: Axes, **look: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"frameon": False, "fontsize": "small"} | look)


def colour_bar(image: Any, axes: Axes | Sequence[Axes], label: str, values: np.ndarray) -> None:
    """A bar whose ends are pointed where values go beyond it."""
    low, high = image.get_clim()
    below, above = bool((values < low).any()), bool((values > high).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    image.axes.figure.colorbar(image, ax=axes, label=label, extend=extend)
