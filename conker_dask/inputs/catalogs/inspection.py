"""The report of `conker inspect`: what a file holds, and how it would be read."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError, ConkerWarning, warn
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, Catalog, all_blocks
from conker_dask.inputs.catalogs.opening import open_catalog, tables_of
from conker_dask.inputs.catalogs.weights import SeveralSurveys
from conker_dask.inputs.table import Block, Table, reals

_MAX_CELLS = 200_000_000  # beyond this, the ranges of the file's columns come from a sample


class _Range:
    def __init__(self) -> None:
        self.low, self.high, self.total, self.bad, self.text = np.inf, -np.inf, 0.0, 0, False

    def add(self, values: np.ndarray) -> None:
        if self.text:
            return
        parsed = reals(values)
        finite = parsed[np.isfinite(parsed)]
        self.text = values.dtype.kind not in "fiub" and not finite.size and self.low > self.high
        self.bad += parsed.size - finite.size
        if finite.size:
            self.low = min(self.low, float(finite.min()))
            self.high = max(self.high, float(finite.max()))
            self.total += float(finite.sum(dtype=np.float64))

    def __str__(self) -> str:
        if self.text:
            return "not numeric"
        parts = [f"{self.low:.7g} to {self.high:.7g}"] if self.low <= self.high else []
        return ", ".join(parts + [f"{self.bad:,} missing or not finite"] * bool(self.bad))


def inspect_catalog(source: Any, **options: Any) -> tuple[str, bool]:
    """Describe a catalog's format, rows, columns and ranges, and say whether it can be read.

    `options` are those of `open_catalog`. A catalog that would be refused is still described,
    with the reason.
    """
    files, tables = tables_of(source, options.get("columns"))
    lines = [f"{len(files)} files; the first with rows is shown."] if len(files) > 1 else []
    for table in [table for table in tables if table.rows][:1] or tables[:1]:
        lines += [*_contents(table, options.get("scratch")), ""]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConkerWarning)
        try:
            reading, readable = _reading(_opened(source, options))
            lines += ["Read as", *reading]
        except ConkerError as error:
            readable = False
            lines += ["Cannot be read with these options", *_indented(str(error))]
    for warning in (warning for warning in caught if warning.category is ConkerWarning):
        lines += ["", "Warning", *_indented(str(warning.message))]
    return "\n".join(lines), readable


def _opened(source: Any, options: dict[str, Any]) -> Catalog:
    try:
        return open_catalog(source, **options)
    except SeveralSurveys as error:
        warn(f"{error}\nA run tells them apart by the randoms. Weight 1 is shown here.")
        options = options | {"weight": "1"}
        return open_catalog(source, **options)


def _indented(text: str) -> list[str]:
    return [f"  {line}" for line in text.splitlines()]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    padded = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return [f"  {line}".rstrip() for line in padded]


def _contents(table: Table, scratch: str | None) -> list[str]:
    names = [column.name for column in table.columns]
    sampled = table.rows * sum(column.size or 1 for column in table.columns) > _MAX_CELLS
    ranges, rows = {name: _Range() for name in names}, 0
    blocks: Iterator[Block]
    if sampled:
        blocks = table.sample(names)
    else:
        blocks = all_blocks(table.seekable(names, PARTITION_ROWS, scratch), names)
    for block in blocks:
        rows += len(block[names[0]])
        for name, values in block.items():
            ranges[name].add(values)
    listing = [("#", "column", "unit", f"range in {rows:,} sampled rows" if sampled else "range")]
    for number, column in enumerate(table.columns, 1):
        name = f"{column.name} ({column.size} values)" if column.size else column.name
        listing.append((str(number), name, column.unit, str(ranges[column.name])))
    count = f"about {table.rows:,}" if sampled else f"{rows:,}"
    return [f"{table.label}: {table.format}, {count} rows", *_aligned(listing)]


def _reading(catalog: Catalog) -> tuple[list[str], bool]:
    """How the catalog is read, and whether any row is usable."""
    outputs = catalog.recipes[0].outputs
    ranges = {output.name: _Range() for output in outputs}
    tally: Counter[str] = Counter()
    for part in catalog.parts() or ():
        columns, counts = part()
        tally.update(counts)
        for name, values in columns.items():
            ranges[name].add(values)
    about = catalog.describe()
    listing = []
    for output in outputs:
        how = about["weight_reason"] if output.name == "weight" else output.unit
        origin = output.expression.text + (f" ({how})" if how else "")
        listing.append((output.name, origin, str(ranges[output.name])))
    lines = _aligned(listing)
    used = tally["read"] - tally["cut"] - tally["dropped"]
    if tally:
        lines.append(
            f"  {used:,} of {tally['read']:,} rows used ({tally['cut']:,} cut, "
            f"{tally['dropped']:,} dropped); their weights sum to {ranges['weight'].total:,.7g}"
        )
    lines += [f"  Note: {note}" for note in catalog.notes]
    usable = not tally or ranges["weight"].total > 0
    problem = "their weights do not sum to more than zero" if used else "no row is usable"
    return lines + [f"  A run would refuse this, as {problem}."] * (not usable), usable
