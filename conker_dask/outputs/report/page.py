"""The report: one self-contained page of a run's results, inputs, warnings, settings and times."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.outputs.conventions import caption, length_unit
from conker_dask.outputs.report import measurements
from conker_dask.outputs.report.markup import document, table, tag
from conker_dask.outputs.report.sky import View
from conker_dask.outputs.report.svg import Axis, Series, curves, image
from conker_dask.outputs.result_files import warnings_of
from conker_dask.outputs.summary import facts_of, grid_of

ROLES = {"data": "Data", "randoms": "Randoms"}
MOST_CHARACTERS = 20_000
Samples = Mapping[str, np.ndarray]


def render(
    result: xr.Dataset, name: str, samples: Mapping[str, Samples], cosmology: Any = None
) -> str:
    """`samples` holds each tracer's rows, under the prefix of its attributes: "" or "cross_"."""
    attrs, unit = result.attrs, length_unit(result)
    coverage = []
    for prefix, rows in samples.items():
        own = {key.removeprefix(prefix): v for key, v in attrs.items() if key.startswith(prefix)}
        if rows := {role: sample for role, sample in rows.items() if sample.size}:
            coverage += _coverage(View.of(rows, own, unit, cosmology), rows, bool(prefix))
    warnings = warnings_of(result)
    sections = {
        "Warnings": [tag("p", message, "warning") for message in warnings[:100]],
        "Data and randoms": coverage,
        "Inputs": [table(_inputs(result))],
        "Two-point function": measurements.two_point(result),
        "Three-point function": measurements.three_point(result),
        "Equal radii": measurements.diagonals(result),
        "Multipoles": measurements.multipoles(result),
        "Wedges": measurements.wedges(result),
        "Density splits": measurements.splits(result),
        "Four-point function": measurements.four_point(result),
        "Covariance": measurements.covariance(result),
        "Time": _times(json.loads(attrs.get("seconds", "{}"))),
        "Settings": [tag("pre", _cut(attrs["settings"]))] if "settings" in attrs else [],
    }
    for parts in sections.values():
        if any(part.startswith("<svg") for part in parts):
            parts.append(tag("p", caption(result), "caption"))
    count = f"{len(warnings) or 'No'} warning{'s' * (len(warnings) != 1)}"
    subtitle = f"{_kind(result)}, by conker-dask {attrs.get('conker_version', '')}. {count}."
    return document(name, subtitle, sections)


def _kind(result: xr.Dataset) -> str:
    if "null_test" in result.attrs:
        return "A null test, in which there is no clustering to find"
    if "mock" in result.dims:
        return f"An ensemble of {result.sizes['mock']:,} mocks"
    crossed = any(key.startswith("cross_") for key in result.attrs)
    return "Cross-correlation functions" if crossed else "Correlation functions"


def _inputs(result: xr.Dataset) -> list[tuple[str, str]]:
    attrs, rows = result.attrs, []
    for role in (key.removesuffix("_name") for key in attrs if key.endswith("_name")):
        facts = [_cut(fact) for fact in facts_of(attrs, role)]
        if described := attrs.get(f"{role}_catalog"):
            facts.append("columns " + ", ".join(json.loads(described)["columns"].values()))
        rows.append((role.replace("_", " ").capitalize(), "; ".join(facts)))
    if "cell_size" in attrs:
        rows.append(("Grid", grid_of(result)))
    if "s_low" in result.coords:
        low, high = result["s_low"].values[0], result["s_high"].values[-1]
        rows.append(
            ("Shells", f"{result.sizes['s1']}, from {low:g} to {high:g} {length_unit(result)}")
        )
    if "combined_from" in attrs:
        parts = json.loads(attrs["combined_from"])
        rows.append(("Combined from", _cut(", ".join(part["name"] for part in parts))))
    others = ("kernel", "cosmology", "errors_from", "null_test")
    rows += [(k.replace("_", " ").capitalize(), _cut(attrs[k])) for k in others if k in attrs]
    return rows


def _coverage(view: View, samples: Samples, second: bool) -> list[str]:
    counts = " and ".join(f"{rows.shape[1]:,} rows of the {role}" for role, rows in samples.items())
    text = "The second tracer. " * second + f"Weighted density over its mean, from {counts}."
    if len(samples) > 1:
        text += " They should cover the same area and depth; a patch of one colour in their"
        text += " difference points to a mask or a weight that only one of them has."
    x, y = (Axis.between(view.labels[n], *view.edges[n][[0, -1]]) for n in (0, 1))
    across = dict(view.across)
    if view.on_sky:  # east is to the left
        x = replace(x, low=x.high, high=x.low, ticks={at: f"{at % 360:.5g}" for at in x.ticks})
        across = {role: values[:, ::-1] for role, values in across.items()}
    charts = [image(ROLES[role], x, y, values, 0, 2) for role, values in across.items()]
    if len(across) > 1:
        charts.append(image("Data minus randoms", x, y, across["data"] - across["randoms"], -1, 1))
    depth = np.repeat(view.edges[2], 2)[1:-1]
    series = [Series(k, depth, np.repeat(v, 2), style="line") for k, v in view.along.items()]
    along = curves("In depth", view.labels[2], "share of weight per unit", series, wide=True)
    return [tag("p", text), *charts, along]


def _times(seconds: Mapping[str, float]) -> list[str]:
    if not seconds:
        return []
    total = sum(seconds.values())
    rows = [
        (stage, f"{time:,.2f} s", "█" * round(30 * time / (total or 1)))
        for stage, time in seconds.items()
    ]
    text = "Stages that an earlier run had finished took no time in this one."
    return [table([*rows, ("all stages", f"{total:,.2f} s", "")]), tag("p", text)]


def _cut(value: object) -> str:
    text = str(value)
    return text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]} ..."
