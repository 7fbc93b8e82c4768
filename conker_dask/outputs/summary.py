"""The few lines that close a run."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import xarray as xr

from conker_dask.geometry.grid import Grid
from conker_dask.geometry.lattice import show_sides
from conker_dask.mapping.fields import has_clouds
from conker_dask.outputs.conventions import length_unit
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import show_bytes

MOST_ROWS = 40
CONTENTS = {
    "result.nc": "every statistic, for xarray.open_dataset",
    "report.html": "the results and checks, for a browser",
    "run.toml": "these settings, for conker run --config",
    "ensemble.toml": "these settings, for conker ensemble --config",
    "fields.zarr": "the grids D, R and N",
    "cross.zarr": "the second tracer's grids",
    "density.zarr": "the smoothed density, by which cells are split",
    "cube.zarr": "the cube of W and B",
    "cubes": "the cube of each mock",
}


def facts_of(attrs: Mapping[str, Any], role: str) -> list[str]:
    """A catalog or map: its name with the rows used, and then how it was weighted and cut."""
    facts = [attrs[f"{role}_name"]]
    if f"{role}_rows" in attrs and f"{role}_rows_read" in attrs:
        used, read = attrs[f"{role}_rows"], attrs[f"{role}_rows_read"]
        lost = {"cut": attrs[f"{role}_rows_cut"], "invalid": attrs[f"{role}_rows_dropped"]}
        lost["of weight 0"] = read - used - sum(lost.values())
        why = ", ".join(f"{count:,} {reason}" for reason, count in lost.items() if count)
        facts[0] += f": {used:,} rows used" + (f" of {read:,} ({why})" if why else "")
    if f"{role}_catalog" in attrs:
        how = json.loads(attrs[f"{role}_catalog"])
        facts += [f"weight {how['weight']} ({how['weight_reason']})", *how["notes"]]
        facts += [f"where {how['where']}"] * bool(how["where"])
    elif f"{role}_weight" in attrs:
        facts.append(f"weight {attrs[f'{role}_weight']}")
    return facts


def inputs(attrs: Mapping[str, Any]) -> list[str]:
    titles = {"data": "Data", "randoms": "Randoms", "shifted": "Shifted"}
    titles |= {"cross_data": "Cross", "cross_randoms": "Cross randoms"}
    titles |= {"cross_shifted": "Cross shifted"}
    return [
        f"{'' if n else title:<15}{fact}"
        for role, title in titles.items()
        if f"{role}_name" in attrs
        for n, fact in enumerate(facts_of(attrs, role))
    ]


def plan_summary(plan: xr.Dataset) -> str:
    attrs = plan.attrs
    tile = " x ".join(map(str, attrs["tile"]))
    facts = {
        "Grid": Grid.of(plan),
        "Tiles": f"{attrs['tiles']:,} of {tile} cells, {attrs['concurrent_tasks']} tasks at a time",
        "Memory": f"{show_bytes(attrs['memory_predicted'])} at most, "
        f"of {show_bytes(attrs['memory_budget'])}",
        "Disk": f"{show_bytes(attrs['disk_predicted'])} at most, "
        f"in about {attrs['files_predicted']:,} files",
    }
    if "mocks" in attrs:
        facts["Mocks"] = f"{attrs['mocks']:,}, each planned like the first"
    return "\n".join([*inputs(attrs), *(f"{name:<15}{fact}" for name, fact in facts.items())])


def xi2_columns(result: xr.Dataset) -> list[str]:
    names = ["s_low", "s_high", "s_mean", "xi2", "xi2_mean", "xi2_error", "xi2_std"]
    return [name for name in names if name in result and result[name].dims == ("s1",)]


def xi2_table(result: xr.Dataset) -> list[str]:
    names = xi2_columns(result)
    styles = [".5e" if name.startswith("xi") else ".5g" for name in names]
    widths = [14 if name.startswith("xi") else 9 for name in names]
    rows = list(zip(*(result[name].values for name in names), strict=True))
    lines = ["".join(f"{name:>{width}}" for name, width in zip(names, widths, strict=True))]
    for row in rows[:MOST_ROWS]:
        lines.append("".join(f"{v:>{w}{s}}" for v, w, s in zip(row, widths, styles, strict=True)))
    if len(rows) > MOST_ROWS:
        lines.append(f"  ... and {len(rows) - MOST_ROWS} more in xi2.csv")
    return lines


def grid_of(result: xr.Dataset) -> str:
    attrs = result.attrs
    sides = " x ".join(map(str, attrs.get("grid_shape", ())))
    size = show_sides(attrs.get("cell_sizes", [attrs["cell_size"]]))
    cells = f"{sides} cells of {size} {length_unit(result)}".strip()
    cells += ", periodic" * ("box_size" in attrs) + ", with clouds" * has_clouds(result)
    if "grid_error" not in attrs:
        return cells
    return f"{cells}; its error in xi2 is about {attrs['grid_error']:g} of the statistical error"


def summary(result: xr.Dataset, out: Location) -> str:
    attrs = result.attrs
    lines = inputs(attrs)
    if "grid_shape" in attrs:
        lines.append(f"{'Grid':<15}{grid_of(result)}")
    remarks = {"Null test": attrs.get("null_test"), "Errors": attrs.get("errors_from")}
    if "paired" in result.coords:
        remarks["Paired"] = f"{result['paired'].values[0]}, and so on"
    lines += [f"{title:<15}{remark}" for title, remark in remarks.items() if remark]
    names = out.names()
    lines += ["", *xi2_table(result), "", f"Files in {out}:"]
    lines += [f"  {name:<15}{text}" for name, text in CONTENTS.items() if name in names]
    groups = ([name for name in names if name.endswith(kind)] for kind in (".csv", ".png"))
    lines += ["  " + ", ".join(group) for group in groups if group]
    return "\n".join(lines)


def calibration_summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    names = ("s_low", "s_high", "s_mean", "measured_mean", "s_rms", "measured_rms")
    lines = [
        f"{attrs['points']:,} points of {attrs['data_name']}; kernel {attrs['kernel']}, cells of "
        f"{attrs['cell_size']:g} {length_unit(result)}",
        "",
        "".join(f"{name:>14}" for name in (*names, "pairs")),
    ]
    columns = (result[name].values for name in names)
    for *row, pairs in zip(*columns, result["pairs"].values.sum(axis=1), strict=True):
        lines.append("".join(f"{value:>14.5g}" for value in row) + f"{pairs:>14,.0f}")
    return "\n".join(lines)


def significance_summary(tested: xr.Dataset) -> str:
    attrs, mocks = tested.attrs, tested["chi2_mocks"].values
    found = {name: value.item() for name, value in tested.items() if not value.dims}
    odd, lost = attrs["part"] == "odd", attrs["bins_left_out"]
    facts = {
        "Tested": ("the odd multipoles" if odd else "the even multipoles of the connected part")
        + f", in {attrs['bins']:,} bins"
        + f"; {lost:,} more are NaN or constant, and left out" * bool(lost),
        "Covariance": attrs["method"] + " The mocks' mean is removed, which costs one." * (not odd),
        "Chi-square": f"{found['chi2']:,.1f}; the mocks have {mocks.mean():,.1f} "
        f"± {mocks.std(ddof=1):,.1f}",
        "Rank": f"{found['rank'] - 1:,} of {len(mocks):,} mocks are at or above it: "
        f"p = {found['p_value']:.3g}"
        + ", the least that so many mocks can show"
        * (found["rank"] == 1),
        "Noise": f"{found['noise_ratio']:.2f} times the mocks', in the other parity"
        if math.isfinite(found["noise_ratio"])
        else "not compared with the mocks': there are no bins of the other parity",
        "Cross": "none: it needs several runs, or one with --jackknife or --regions",
    }
    if "cross" in found:
        facts["Cross"] = (
            f"{found['cross']:,.1f} ± {found['cross_error']:,.1f} between {attrs['patches']:,} "
            f"{attrs['patches_are']}: {found['cross_sigma']:.1f} sigma"
        ) + ". Regions that touch share noise near their borders." * (
            attrs["patches_are"] == "regions"
        )
    wrap = textwrap.TextWrapper(100, subsequent_indent=" " * 15).fill
    return "\n".join(wrap(f"{name:<15}{fact}") for name, fact in facts.items())
