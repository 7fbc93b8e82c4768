"""Several regions as one: add numerators, add denominators, then divide."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.analysis.pairing import partners, some
from conker_dask.analysis.stacking import stack
from conker_dask.digests import to_json
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.outputs.result_files import open_result, warnings_of
from conker_dask.pipeline.delivery import deliver
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime.identity import check_format, differences
from conker_dask.runtime.location import Location, PathLike
from conker_dask.summation.doubts import warn_of_gaps
from conker_dask.summation.grid_error import note_grid_error
from conker_dask.summation.labels import arrange, unique_entries
from conker_dask.summation.result import Outline, totals_of
from conker_dask.summation.scatter import stored_covariances
from conker_dask.summation.statistics import estimates_in
from conker_dask.summation.statistics.interface import LATER
from conker_dask.summation.totals import Sums, Totals, common_exponent, merge

Parts = Mapping[str, xr.Dataset]
SETTINGS = (
    *("cell_size", "cosmology", "kernel", "smooth", "ap"),
    *("order", "diagonal", "self_pairs", "los", *LATER),
)
ADDED = ("rows", "rows_read", "rows_cut", "rows_dropped", "weight_sum")
JUDGED_ANEW = ("to invert", "The grid's error")
NOT_INHERITED = ("settings", "seconds", "errors_from", "failed_mocks")


def combine(
    *results: PathLike | xr.Dataset,
    errors: PathLike | xr.Dataset | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    no_report: bool = False,
) -> xr.Dataset:
    """Add the numerators and the denominators of separate regions, and divide anew.

    Jackknife regions are kept side by side, and ensembles are combined mock by mock.

    Args:
        *results: Run directories, `result.nc` files, or results.
        errors: An ensemble, whose scatter and covariance become the error bars. With this, one
            result is enough.
        out: A directory for the combined result. By default nothing is written.
        overwrite: Replace what was combined there from other results.
        no_report: Do not write report.html.
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    if len(results) < (1 if errors is not None else 2):
        raise ConkerError("Give two results or more to combine, or one with --errors ENSEMBLE.")
    parts: dict[str, xr.Dataset] = {}
    for number, source in enumerate(results, 1):
        name, result = _opened(source, f"result {number}")
        if name in parts:
            raise _twice(name, name)
        parts[name] = result
    with recording_warnings() as warnings:
        _check_alike(parts, _kind)
        sources = _sources(parts)
        _warn_of_overlap(parts)
        attrs = _attrs(parts) | {"combined_from": to_json(sources)}
        outline = dataclasses.replace(Outline.of(result), attrs=attrs)
        if outline.regions is not None:
            count = sum(part.sizes["region"] for part in parts.values())
            outline = dataclasses.replace(outline, regions=np.arange(count))
        result = (_add_mocks if "mock" in result.dims else _add)(parts, outline)
        if outline.regions is not None:
            owners = [name for name, part in parts.items() for _ in part["region"]]
            labels = np.concatenate([part["region"].values for part in parts.values()])
            result = result.assign_coords(
                region_of=("region", owners), region_label=("region", labels)
            )
        if errors is not None:
            result = _with_errors(result, *_opened(errors, "the ensemble"))
    earlier = [text for part in parts.values() for text in warnings_of(part)]
    earlier = [text for text in earlier if not any(words in text for words in JUDGED_ANEW)]
    result.attrs["warnings"] = json.dumps(list(dict.fromkeys(earlier + warnings)))
    if out is not None:
        reads = [str(r) for r in (*results, errors) if not isinstance(r, xr.Dataset | None)]
        _write(result, Location.of(out), list(parts), reads, overwrite, no_report=no_report)
    return result


def _opened(source: PathLike | xr.Dataset, title: str) -> tuple[str, xr.Dataset]:
    if not isinstance(source, xr.Dataset):
        return Location.of(source).url.removesuffix("/result.nc"), open_result(source)
    if source.attrs.get("content") != "result":
        raise ConkerError(f"{title.capitalize()} is not a result of conker-dask.")
    check_format(source.attrs, title)
    return title, source.compute()


def _write(
    result: xr.Dataset,
    out: Location,
    names: list[str],
    reads: list[str],
    overwrite: bool,
    *,
    no_report: bool,
) -> None:
    if out.url in (Location.of(path).url.removesuffix("/result.nc") for path in reads):
        raise ConkerError(f"--out {out} is one of the inputs. Choose a new directory.")
    inputs = {"combined from": sorted(names)}
    with RunDirectory.claim(out, inputs, overwrite=overwrite, reads=reads) as directory:
        question: dict[str, Any] = {str(name): array.shape for name, array in result.items()}
        question |= {name: result.attrs.get(name) for name in ("combined_from", "errors_from")}
        deliver(directory, result, question, no_report=no_report)


def _settings(result: xr.Dataset) -> dict[str, Any]:
    """What must agree for two results to measure the same thing."""
    attrs = result.attrs
    edges = [*result["s_low"].values, result["s_high"].values[-1]]
    return {name: attrs.get(name) for name in SETTINGS} | {
        "edges": ",".join(f"{edge:.10g}" for edge in edges),
        "lower edges": None if np.allclose(edges[1:], result["s_high"]) else result["s1"].values,
        "assignment": attrs.get("assignment", "ngp"),
        "unit": result["s1"].attrs.get("units"),
        "ells": result["ell"].values if "ell" in result.dims else None,
        "periodic": "box_size" in attrs,
        "shifted": any(name.startswith("shifted_") for name in attrs),
        "cross": any(name.startswith("cross_") for name in attrs),
    }


def _kind(result: xr.Dataset) -> dict[str, Any]:
    return _settings(result) | {
        "jackknife": "region" in result.dims,
        "ensemble": "mock" in result.dims,
        "null_test": "null_test" in result.attrs,
    }


def _check_alike(parts: Parts, facts: Any) -> None:
    (first, ours), *rest = ((n, json.loads(to_json(facts(part)))) for n, part in parts.items())
    for other, theirs in rest:
        if unlike := [f"\n  {name}: {a} and {b}" for name, a, b in differences(ours, theirs)]:
            raise ConkerError(
                f"{first} and {other} were measured with unlike settings:{''.join(unlike)}\n"
                "Repeat one of the runs with the other's settings."
            )


def _sources(parts: Parts) -> list[dict[str, Any]]:
    """Every run that enters, known by its pair counts so that no copy or rerun enters twice."""
    sources = []
    for name, part in parts.items():
        pairs = part["numerator2"].sum("mock") if "mock" in part.dims else part["numerator2"]
        own = to_json([{"name": name, "numerator2": pairs.values}])
        sources += [(name, run) for run in json.loads(part.attrs.get("combined_from", own))]
    for (one, a), (other, b) in itertools.combinations(sources, 2):
        if _same_counts(np.array(a["numerator2"]), np.array(b["numerator2"])):
            raise _twice(one, other)
    return [run for _, run in sources]


def _warn_of_overlap(parts: Parts) -> None:
    """Regions cut from the same files cannot use more rows than those have."""
    used: Counter[tuple[Any, ...]] = Counter()
    for part in parts.values():
        files = json.loads(part.attrs.get("data_catalog", "{}")).get("files")
        if files and not {"null_test", "combined_from"} & part.attrs.keys():
            used[part.attrs["data_rows_read"], *files] += part.attrs["data_rows"]
    for (rows, first, *_), total in used.items():
        if total > rows:
            warn(
                f"The regions overlap: together they use {total:,} rows of {first}, which has "
                f"{rows:,}. What they share is counted twice; cut them apart with --where."
            )


def _same_counts(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and np.abs(ours - theirs).max() < 1e-5 * np.abs(ours).max()


def _twice(one: str, other: str) -> ConkerError:
    problem = f"{one} is given twice" if one == other else f"{one} and {other} hold the same run"
    return ConkerError(f"{problem}, which would be counted twice. Give each region once.")


def _attrs(parts: Parts) -> dict[str, Any]:
    """What all parts share, with their row counts added and their names joined."""
    every = [part.attrs for part in parts.values()]
    attrs = {}
    for key in (k for k in every[0] if k not in NOT_INHERITED and all(k in a for a in every)):
        values = [a[key] for a in every]
        if key.endswith(ADDED):
            attrs[key] = sum(values)
        elif all(np.array_equal(value, values[0]) for value in values):
            attrs[key] = values[0]
        elif key.endswith(("_name", "_weight", "null_test")):
            attrs[key] = (" + " if key.endswith("_name") else " | ").join(map(str, values))
            if key.endswith("_weight"):
                warn(
                    f"The regions have different weights ({attrs[key]}). Each counts in "
                    "proportion to its weights, so make sure that they share one scale."
                )
    return attrs


def _add(parts: Parts, outline: Outline) -> xr.Dataset:
    result = outline.result(_joined([totals_of(part) for part in parts.values()], outline))
    warn_of_gaps(result)
    note_grid_error(result)
    return result


def _joined(totals: Sequence[Totals], outline: Outline) -> Totals:
    if outline.regions is None:
        return functools.reduce(merge, totals)
    return {name: _side_by_side([own[name] for own in totals]) for name in totals[0]}


def _side_by_side(sums: Sequence[Sums]) -> Sums:
    exponent = common_exponent(*sums)
    return Sums(np.vstack([part.at(exponent) for part in sums]), exponent)


def _add_mocks(parts: Parts, outline: Outline) -> xr.Dataset:
    names = {title: [str(name) for name in part["mock"].values] for title, part in parts.items()}
    first, ours = next(iter(names.items()))
    pairs = {}
    for title, theirs in names.items():
        pairs[title] = partners(ours, theirs) or {}
        if not pairs[title]:
            raise ConkerError(
                f"The mocks of {first} ({some(ours)}) cannot be paired with those of {title} "
                f"({some(theirs)}).\nPartners need the same name, or the same number in it. In "
                "Python, rename them with .assign_coords(mock=...)."
            )
    kept = [name for name in ours if all(name in found for found in pairs.values())]
    if not kept:
        raise ConkerError(f"No mock is in all of {', '.join(parts)}.")
    for title, theirs in names.items():
        if alone := sorted(set(theirs) - {pairs[title][name] for name in kept}):
            warn(f"Left out of {title}, for want of a partner in every region: {some(alone)}.")
    for one, other in itertools.combinations(parts, 2):  # one suite may be a part of the other
        firsts = (_member(parts[t], pairs[t][kept[0]])["numerator2"] for t in (one, other))
        if _same_counts(*(sums.values.sum(axis=0) for sums in firsts)):
            raise _twice(one, other)
    members = (
        _joined([_member(part, pairs[t][name]) for t, part in parts.items()], outline)
        for name in kept
    )
    paired = [" + ".join(found[name] for found in pairs.values()) for name in kept]
    return stack(outline, kept, members).assign_coords(paired=("mock", paired))


def _member(ensemble: xr.Dataset, name: str) -> Totals:
    return totals_of(ensemble.isel(mock=list(map(str, ensemble["mock"].values)).index(name)))


def _with_errors(result: xr.Dataset, title: str, ensemble: xr.Dataset) -> xr.Dataset:
    if "mock" in result.dims:
        raise ConkerError("--errors is for single results; an ensemble has its own scatter.")
    if (mocks := ensemble.sizes.get("mock", 0)) < 2:
        raise ConkerError(
            f"--errors needs an ensemble of two mocks or more, and {title} has {mocks}. "
            "Give the --out of `conker ensemble`."
        )
    _check_alike({"The data": result, title: ensemble}, _settings)
    result = result.drop_dims(["region", "bin", "bin_other", "s1_other"], errors="ignore")
    # From the members, and not the stored scatter: some mocks may have been dropped since.
    for name, quantity in estimates_in(result).items():
        values = unique_entries(ensemble[name].transpose("mock", ...), quantity, result.sizes["s1"])
        scatter = values.std(axis=0, ddof=1).reshape(-1, values.shape[-1])
        result[f"{name}_error"] = arrange(scatter, quantity, result["s1"])
    result = result.assign(stored_covariances(ensemble))
    return result.assign_attrs(errors_from=f"{mocks} mocks of {title}")
