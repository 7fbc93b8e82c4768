"""The report's sections on what was measured. Each is empty if the result lacks its subject."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr

from conker_dask.outputs.conventions import length_unit
from conker_dask.outputs.report import quantities
from conker_dask.outputs.report.markup import folded, table, tag
from conker_dask.outputs.report.quantities import ELL, Measured
from conker_dask.outputs.report.svg import Axis, Series, curves, image
from conker_dask.outputs.summary import xi2_columns

MOST_PANELS = 9
MOST_ROWS = 200
PIXELS = 224
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
SELF_PAIRS = {
    "keep": "Self-pairs are kept, as in the paper: where radii are equal, one neighbour can count "
    "as two. That adds about ξ₂ / (density times shell volume) to the diagonal of ξ₃. "
    "--self-pairs remove takes those terms out.",
    "remove": "Self-pairs are removed: every term counts distinct neighbours, so equal radii "
    "carry no extra shot noise.",
}


def two_point(result: xr.Dataset) -> list[str]:
    names = xi2_columns(result)
    columns = [[f"{v:.5g}" for v in result[name].values[:MOST_ROWS]] for name in names]
    more = f" (the first {MOST_ROWS})" * (result.sizes["s1"] > MOST_ROWS)
    return [
        tag("p", f"Each shell is drawn at the mean separation of its pairs. {_errors(result)}"),
        _chart(result, "Monopole", 2, [_series(result, 2)], wide=True),
        folded(f"The numbers{more}", table(zip(*columns, strict=True), names)),
    ]


def three_point(result: xr.Dataset) -> list[str]:
    if "xi3" not in result:
        return []
    measured, unit = quantities.square(result), _in_units(result)
    limit = quantities.square_limit(measured.value)
    what = "Mean of " * ("mock" in result.dims)
    text = "The colour scale is set off the diagonal, and larger values saturate. Grey is NaN."
    parts = [tag("p", text), _square(result, f"{what}s₁ s₂ ξ₃ {unit}", measured.value, -limit)]
    if measured.spread is not None:
        what = quantities.spread_title(result)
        largest = quantities.square_limit(measured.spread)
        parts.append(_square(result, f"{what} {unit}", measured.spread, 0, largest))
    return parts


def diagonals(result: xr.Dataset) -> list[str]:
    orders = quantities.orders_in(result)[1:]
    if not orders:
        return []
    text = SELF_PAIRS[result.attrs.get("self_pairs", "keep")]
    if orders[-1] > 3:
        text += " Orders above 3 include their disconnected terms."
    if len(orders) > MOST_PANELS:
        text += f" Orders up to {orders[-1]} are in result.nc."
    charts = (_chart(result, f"Order {n}", n, [_series(result, n)]) for n in orders[:MOST_PANELS])
    return [tag("p", text), *charts]


def multipoles(result: xr.Dataset) -> list[str]:
    if not (ells := quantities.ells_in(result, 2)):
        return []
    series, about = [_series(result, 2, ell) for ell in ells], _sight(result)
    parts = [
        tag("p", f"Legendre multipoles, corrected for the edges. Those of ξ₂ are about {about}."),
        _chart(result, "Two-point multipoles", 2, series, wide=True),
        "<br>",
    ]
    for ell in quantities.ells_in(result, 3):
        values = quantities.square(result, ell=ell).value
        title = f"s₁ s₂ ξ₃, {ELL} = {ell} {_in_units(result)}"
        parts.append(_square(result, title, values, -quantities.square_limit(values)))
    return parts


def wedges(result: xr.Dataset) -> list[str]:
    if "xi2_wedges" not in result:
        return []
    text = (
        f"μ is the cosine of a pair's angle to {_sight(result)}. In the plane, rings would mean "
        f"that direction does not matter; grey was not measured. {_errors(result)}"
    )
    reach, values = quantities.plane(result, PIXELS)
    limit, unit = quantities.colour_limit(values), length_unit(result)
    x, y = (
        Axis.between(f"{name} s [{unit}]", -reach, reach) for name in ("transverse", "parallel")
    )
    return [
        tag("p", text),
        _chart(result, "Wedges", 2, _labelled(result, quantities.wedges(result)), wide=True),
        image(f"s² ξ₂ {_in_units(result)}", x, y, values, -limit, limit),
    ]


def splits(result: xr.Dataset) -> list[str]:
    if "xi2_split" not in result:
        return []
    text = f"Each quantile of the smoothed density, from the emptiest up. {_errors(result)}"
    charts = (
        _chart(result, title, 2, _labelled(result, quantities.splits(result, **which)))
        for title, which in quantities.split_panels(result).items()
    )
    return [tag("p", text), *charts]


def four_point(result: xr.Dataset) -> list[str]:
    if "xi4_poles" not in result:
        return []
    text = (
        "The lowest multipoles of the connected part, and of the odd part, which is zero on "
        f"average if mirror images are equally common. {_errors(result)} To test them all against "
        "mocks, use conker significance."
    )
    parts, style = [tag("p", text)], _style(result)
    for part in ("connected", "odd"):
        for triple in quantities.lowest_triples(result, part, 3):
            found = quantities.trios(result, part, triple)
            series = Series("", np.arange(len(found.s)), found.value, found.spread, style)
            title, label = (
                f"{part.capitalize()}, {ELL} = {triple}",
                f"s₁ s₂ s₃ ζ {_in_units(result, '³')}",
            )
            parts.append(curves(title, "bin index", label, [series], wide=True))
    index, names = np.arange(len(found.s)), ("s₁", "s₂", "s₃")
    radii = [Series(name, index, found.s[:, n], style="line") for n, name in enumerate(names)]
    label = f"s [{length_unit(result)}]"
    return [*parts, curves("The radii of each bin", "bin index", label, radii, wide=True)]


def covariance(result: xr.Dataset) -> list[str]:
    if not (source := quantities.error_source(result)):
        return []
    matrix = quantities.correlation(result["xi2_covariance"].values)
    chart = _square(result, "Correlation matrix of ξ₂", matrix, -1, names=("s", "s"))
    if "region" not in result.dims or "mock" in result.dims:
        return [tag("p", f"From the scatter of {source}."), chart]
    pairs = np.nansum(result["denominator2_regions"].transpose("region", ...).values, axis=1)
    share = Series("", np.arange(len(pairs)), 100 * pairs / (pairs.sum() or 1))
    text = (
        f"From {source}. A realisation deletes one region's centres, "
        "and keeps its objects as neighbours. The errors assume regions of about equal weight."
    )
    weights = curves("Regions", "region, in order", "random pairs [%]", [share], wide=False)
    return [tag("p", text), chart, weights]


def _errors(result: xr.Dataset) -> str:
    if "mock" in result.dims:
        return f"The line is the mean of {result.sizes['mock']:,} mocks, the band their scatter."
    source = quantities.error_source(result)
    return f"The bars are errors from {source}." if source else "For error bars, add --jackknife N."


def _sight(result: xr.Dataset) -> str:
    los = result.attrs.get("los", "local")
    return "the local line of sight" if los == "local" else f"the {los} axis"


def _labelled(result: xr.Dataset, found: dict[str, Measured]) -> list[Series]:
    return [Series(k, v.s, v.value, v.spread, _style(result)) for k, v in found.items()]


def _in_units(result: xr.Dataset, power: str = "²") -> str:
    unit = length_unit(result)
    return f"[{unit}{power}]" if unit.isalpha() else f"[({unit}){power}]"


def _style(result: xr.Dataset) -> Literal["band", "points"]:
    return "band" if "mock" in result.dims else "points"


def _series(result: xr.Dataset, order: int, ell: int | None = None) -> Series:
    found = quantities.diagonal(result, order, ell=ell)
    label = "" if ell is None else f"{ELL} = {ell}"
    return Series(label, found.s, found.value, found.spread, _style(result))


def _chart(
    result: xr.Dataset, title: str, order: int, series: list[Series], *, wide: bool = False
) -> str:
    y_label = f"s² ξ{str(order).translate(SUBSCRIPTS)} {_in_units(result)}"
    return curves(title, f"s [{length_unit(result)}]", y_label, series, wide=wide)


def _square(
    result: xr.Dataset,
    title: str,
    values: np.ndarray,
    low: float,
    high: float | None = None,
    *,
    names: tuple[str, str] = ("s₁", "s₂"),
) -> str:
    unit, centres = length_unit(result), result["s1"].values
    x, y = (Axis.of_bins(f"{name} [{unit}]", centres) for name in names)
    return image(title, x, y, values, low, high or -low)
