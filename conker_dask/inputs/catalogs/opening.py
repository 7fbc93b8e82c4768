"""The entry points: from a source and the user's options to a catalog."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.assembly import assemble
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, Catalog
from conker_dask.inputs.catalogs.dataframes import catalog_of, origin_of
from conker_dask.inputs.catalogs.options import Columns, Options
from conker_dask.inputs.catalogs.position_columns import column_items
from conker_dask.inputs.catalogs.weights import SURVEYS, weight_columns
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.in_memory import dask_table
from conker_dask.inputs.formats.sources import each_table, open_tables
from conker_dask.inputs.table import Table
from conker_dask.inputs.units import length_scale, scale_to

if TYPE_CHECKING:
    import dask.dataframe as dd


def read_catalog(
    source: Any,
    *,
    weight: str | None = None,
    where: str | None = None,
    columns: Columns | None = None,
    angle_unit: str | None = None,
    length_unit: str | None = None,
    survey: str | None = None,
    randoms: bool = False,
    drop_invalid: bool = False,
    extra: Mapping[str, str] | None = None,
    partition_rows: int = PARTITION_ROWS,
    scratch: str | os.PathLike[str] | None = None,
) -> "dd.DataFrame":
    """Read a catalog as a lazy Dask dataframe of validated positions and weights.

    Args:
        source: A path, URL or glob; an astropy or pyarrow table, pandas or Dask dataframe,
            structured array, dict of arrays or tuple of three arrays; or a list of these.
            "file.fits[2]" chooses an HDU or dataset.
        weight: A column, or arithmetic on columns. By default a survey's weights if the columns
            match exactly one, else a plain weight column, else 1.
        where: A condition on columns that rows must meet.
        columns: The positions, by name or by number from 1: "RA,DEC,Z", "l=1,b=2,cz=3".
        angle_unit: "deg", "rad", or "hourangle" for RA in hours and Dec in degrees. By default
            what the file declares, else degrees.
        length_unit: The unit of distances or x, y, z, such as "kpc/h". By default what the file
            declares, else they stay as they are.
        survey: "boss", "eboss", "desi" or "patchy", for that survey's weights.
        randoms: Whether these are randoms, which BOSS weights differently.
        drop_invalid: Drop rows with missing or impossible values, instead of refusing them.
        extra: Further columns to keep, as a mapping from name to expression.
        partition_rows: About how many rows a partition reads.
        scratch: Where compressed files are unpacked; on a cluster, a place all workers see.

    Returns:
        Float64 columns `ra`, `dec` (ICRS, degrees) and `redshift` or `distance`, or
        `x`, `y`, `z`; then `weight`.
    """
    return open_catalog(
        source,
        role="randoms" if randoms else "data",
        weight=weight,
        where=where,
        columns=columns,
        angle_unit=angle_unit,
        length_unit=length_unit,
        survey=survey,
        drop_invalid=drop_invalid,
        extra=extra,
        partition_rows=partition_rows,
        scratch=scratch,
    ).frame()


def open_catalog(
    source: Any,
    *,
    companion: Any = None,
    partition_rows: int = PARTITION_ROWS,
    scratch: str | os.PathLike[str] | None = None,
    **choices: Any,
) -> Catalog:
    """Decide how to read a catalog, from its headers and a sample. See `read_catalog`.

    `choices` are `Options`. `companion`, the other half of a pair of data and randoms, helps to
    recognise the survey.
    """
    if isinstance(source, Catalog):
        return source
    options = _options(**choices)
    weight, columns = options.weight, options.columns
    _check_options(options, partition_rows)
    if scratch is not None:
        scratch = os.fspath(scratch)
        scratch = scratch if "://" in scratch else os.path.abspath(scratch)

    known = catalog_of(source)
    if known is not None and weight is None and options.where is None and columns is None:
        known = _reopened(known, options)
        return replace(known, partition_rows=partition_rows, scratch=known.scratch or scratch)
    files, tables = tables_of(source, columns)
    if any(origin and origin["lengths_converted"] for origin in map(origin_of, _items(source))):
        options = replace(options, length_unit=None)
    other = None if weight is not None or options.survey else _weight_columns(companion, columns)
    catalog = assemble(_label(source, files, tables), files, tables, other, options, scratch)
    return replace(catalog, partition_rows=partition_rows)


def _options(survey: str | None = None, extra: Any = None, **choices: Any) -> Options:
    for name in ("weight", "where", "angle_unit", "length_unit"):
        if (value := choices.get(name)) is None:
            continue
        if name in ("weight", "where") and not isinstance(value, str | int | float):
            raise ConkerError(
                f"{name}= takes a column name or an expression, not a {type(value).__name__}.\n"
                "Put the values in a column of the table, and give its name."
            )
        choices[name] = str(value)
    return Options(survey=survey and survey.lower(), extra=tuple((extra or {}).items()), **choices)


def _check_options(options: Options, partition_rows: int) -> None:
    if options.survey and options.survey not in SURVEYS:
        raise ConkerError(
            f"Unknown {options.flag('survey')} '{options.survey}'. Use {', '.join(SURVEYS)}."
        )
    if options.angle_unit and not scale_to(options.angle_unit, "deg"):
        raise ConkerError(
            f"{options.given('angle-unit')} {options.angle_unit} is not a unit for RA and Dec. "
            "Use deg or rad, or hourangle for RA in hours."
        )
    if options.length_unit and not length_scale(options.length_unit)[0]:
        raise ConkerError(
            f"{options.given('length-unit')} {options.length_unit} is not a length. "
            "Use one such as Mpc/h, kpc/h or Mpc."
        )
    if partition_rows < 1:
        raise ConkerError(f"partition_rows must be at least 1, not {partition_rows}.")


def _reopened(known: Catalog, options: Options) -> Catalog:
    """`known` with the run's length unit and extra columns; its weights stay as they are."""
    extra = tuple((dict(known.options.extra) | dict(options.extra)).items())
    merged = replace(
        known.options,
        extra=extra,
        h=known.options.h if known.kind == "redshift" else options.h,
        length_unit=known.options.length_unit
        or (known.kind != "redshift" and options.length_unit)
        or None,
        drop_invalid=known.options.drop_invalid or options.drop_invalid,
    )
    if merged == known.options:
        return known
    return assemble(known.label, known.files, known.tables, None, merged, known.scratch)


def _items(source: Any) -> Sequence[Any]:
    return source if isinstance(source, list | tuple) else [source]


def tables_of(source: Any, columns: Columns | None) -> tuple[list[File], list[Table]]:
    """The files and tables of a source. Those derived from `read_catalog` are marked as such."""
    items = list(_items(source))
    for number, origin in enumerate(map(origin_of, items)):
        if origin:
            rows, unit = origin["rows"], origin["length_unit"]
            items[number] = dask_table(items[number], converted_rows=rows, length_unit=unit)
    wanted = [name for _, name in column_items(columns)]
    return open_tables(tuple(items) if isinstance(source, tuple) else items, wanted)


def _weight_columns(source: Any, columns: Columns | None) -> Collection[str] | None:
    if source is None:
        return None
    if origin := origin_of(_items(source)[0]):
        return origin["weight_columns"]
    wanted = [name for _, name in column_items(columns)]
    with suppress(ConkerError):  # to be raised when it is opened with its own options
        tables = source.tables if isinstance(source, Catalog) else each_table(source, wanted)
        return next((weight_columns(table) for table in tables if table.rows), None)
    return None


def _label(source: Any, files: Sequence[File], tables: Sequence[Table]) -> str:
    if len(files) > 1:
        if isinstance(source, str | os.PathLike):
            return f"{os.path.basename(source)} ({len(files)} files)"
        return f"{files[0].label} and {len(files) - 1} more"
    return files[0].label if files else tables[0].label if tables else "the catalog"
