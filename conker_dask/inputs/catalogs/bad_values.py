"""Refusals and warnings that come from looking at the values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import SPEED_OF_LIGHT
from conker_dask.inputs.catalogs.recipe import MAX_REDSHIFT, Output, Recipe
from conker_dask.inputs.table import Block, decode, reals


@dataclass
class _Faults:
    invalid: int = 0
    example: str = ""
    implausible: int = 0
    extreme: float = 0.0


def refusal(label: str, recipe: Recipe, blocks: Iterable[Block]) -> ConkerError:
    """Count the bad values in all `blocks` of a table, and say what to do about them."""
    found = {output.name: _Faults() for output in recipe.outputs}
    read = judged = bad_rows = 0
    for block, columns, kept in recipe.unchecked(blocks):
        rows = np.arange(len(next(iter(block.values()))))
        masks = {output.name: output.faults(columns[output.name]) for output in recipe.outputs}
        bad = np.any([invalid for invalid, _ in masks.values()], axis=0)
        for output in recipe.outputs:
            faults, values = found[output.name], columns[output.name]
            invalid, implausible = masks[output.name]
            if invalid.any() and not faults.invalid:
                row = rows[kept][invalid.argmax()]
                shown = _example(output, block, row, values[invalid][0])
                faults.example = f"{shown} in row {read + row + 1:,}"
            faults.invalid += int(invalid.sum())
            if (odd := values[implausible & ~bad]).size:
                faults.implausible += odd.size
                faults.extreme = max(faults.extreme, odd.max(), odd.min(), key=abs)
        read, judged, bad_rows = read + len(rows), judged + len(bad), bad_rows + int(bad.sum())

    inherited = "".join(map(recipe.options.way_out, ("columns", "angle-unit")))
    for output in recipe.outputs:
        if (faults := found[output.name]).implausible:
            return ConkerError(f"{label}: {_misread(output, faults, judged, recipe)}{inherited}")
    lines = [
        f"{label}: {_subject(output)} has {faults.invalid:,} of {judged:,} values that are "
        f"{_INVALID.get(output.name, _NOT_FINITE)} (first: {faults.example})."
        for output, faults in zip(recipe.outputs, found.values(), strict=True)
        if faults.invalid
    ]
    flag = recipe.options.flag
    if bad_rows > judged / 2 and [n for n, faults in found.items() if faults.invalid] == ["weight"]:
        advice = f"Choose another weight with {flag('weight')}, or cut with {flag('where')}."
    elif bad_rows > judged / 2:
        advice = f"Are these the right columns and units? Name the columns with {flag('columns')}."
        if (first := recipe.outputs[0]).name == "ra" and first.scale != 1:
            advice += f" The angles are read in {first.unit}: see {flag('angle-unit')}."
        advice += "\nIf so, cut the rest with " + flag("where") + "." + inherited
    else:
        count = "that row" if bad_rows == 1 else f"those {bad_rows:,} rows"
        advice = f"Drop {count} with --drop-invalid, or cut with {flag('where')}."
    return ConkerError("\n".join([*lines, advice]))


_NOT_FINITE = "missing, not numbers or not finite (or beyond 1e30)"
_INVALID = {
    "ra": f"{_NOT_FINITE}, or outside [-360, 720]",
    "dec": f"{_NOT_FINITE}, or far outside [-90, 90]",
    "redshift": f"{_NOT_FINITE}, or below zero",
    "distance": f"{_NOT_FINITE}, or below zero",
}


def _subject(output: Output) -> str:
    refs = output.expression.refs
    if len(refs) == 1 and refs[0] == output.expression.tree:
        return f"column {refs[0]}"
    return f"the {output.name} {output.expression.text}"


def _example(output: Output, block: Block, row: int, value: float) -> str:
    """The bad value as it stands in the file."""
    refs = output.expression.refs
    for ref in refs:
        cell = ref.stored(block)[row : row + 1]
        if not np.isfinite(reals(cell)).all():
            shown: Any = cell.tolist()[0]
            shown = decode(shown) if isinstance(shown, bytes) else shown
            shown = "NaN or masked" if shown is None or str(shown) == "nan" else repr(shown)
            return shown if ref == output.expression.tree else f"{ref} = {shown}"
    return f"{value / output.scale:g}"


def _misread(output: Output, faults: _Faults, rows: int, recipe: Recipe) -> str:
    flag = recipe.options.flag
    start = f"{_subject(output)} has {faults.implausible:,} of {rows:,} values"
    column = output.expression.text
    if output.name == "dec":
        unit = "" if output.scale == 1 else f" Are they really in {output.unit}?"
        return (
            f"{start} outside [-90, 90] (farthest {faults.extreme:.6g} degrees).\n"
            f"Are RA and Dec swapped?{unit} Name the columns with {flag('columns')}; "
            "Cartesian ones as x=A,y=B,z=C."
        )
    return (
        f"{start} above redshift {MAX_REDSHIFT:g} (largest {faults.extreme:.6g}).\n"
        f"Is it cz in km/s, or a distance? Say so with {flag('columns')} cz={column} or "
        f"distance={column}. If these are placeholders, cut them with {flag('where')}."
    )


def suspicions(recipe: Recipe, samples: Sequence[Block]) -> list[str]:
    """Warnings about a sample of valid rows that may still be misread."""
    sample = {name: np.concatenate([part[name] for part in samples]) for name in samples[0]}
    if not len(sample["weight"]):
        return []
    flag = recipe.options.flag
    found = []
    radial = recipe.outputs[2]
    if radial.role == "cz" and (top := sample["redshift"].max() * SPEED_OF_LIGHT) < MAX_REDSHIFT:
        found.append(
            f"{_subject(radial)} is read as cz, but reaches only {top:.3g} km/s.\n"
            f"If it is a redshift, say {flag('columns')} redshift={radial.expression.text}."
        )
    if (lowest := sample["weight"].min()) <= -99:
        found.append(
            f"{_subject(recipe.outputs[3])} goes down to {lowest:g}, which is used as a weight.\n"
            f"If it is a placeholder, cut it with {flag('where')}."
        )
    return found
