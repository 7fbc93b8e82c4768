"""The entry points: from a source and the user's options to a catalog."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.assembly import assemble
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, Catalog, catalog_of, origin_of
from conker_dask.inputs.catalogs.options import Columns, Options, Role
from conker_dask.inputs.catalogs.weights import SURVEYS
from conker_dask.inputs.files import File, find_files
from conker_dask.inputs.formats import open_table
from conker_dask.inputs.formats.memory import (
    DaskTable,
    dask_table,
    is_dask_frame,
    memory_table,
)
from conker_dask.inputs.table import Table
from conker_dask.inputs.units import length_scale

if TYPE_CHECKING:
    import dask.dataframe as dd


def read_catalog(
    source: Any,
    *,
    weight: str | None = None,
    where: str | None = None,
    columns: Columns | None = None,
    angle_unit: str | None = None,
    survey: str | None = None,
    randoms: bool = False,
    drop_invalid: bool = False,
    extra: Mapping[str, str] | None = None,
    partition_rows: int = PARTITION_ROWS,
    scratch: str | os.PathLike[str] | None = None,
) -> "dd.DataFrame":
    """Read a catalog as a lazy Dask dataframe of validated positions and weights.

    Args:
        source: A path, URL or glob; an astropy table, pandas or Dask dataframe, structured array
            or dict of arrays; or a list of these. "file.fits[2]" chooses an HDU or dataset.
        weight: A column, or arithmetic on columns. By default a survey's weights if the columns
            match exactly one, else a plain weight column, else 1.
        where: A condition on columns that rows must meet.
        columns: The positions, by name or by number from 1: "RA,DEC,Z", "ra=1,dec=2,cz=3".
        angle_unit: "deg" or "rad". By default what the file declares, else degrees.
        survey: "boss", "eboss", "desi" or "patchy", for that survey's weights.
        randoms: Whether these are randoms, which BOSS weights differently.
        drop_invalid: Drop rows with missing or impossible values, instead of refusing them.
        extra: Further columns to keep, as a mapping from name to expression.
        partition_rows: About how many rows a partition reads.
        scratch: Where compressed files are unpacked; on a cluster, a place all workers see.

    Returns:
        Float64 columns `ra`, `dec` (degrees) and `redshift` or `distance`, or `x`, `y`, `z`;
        then `weight`.
    """
    return open_catalog(
        source,
        role="randoms" if randoms else "data",
        weight=weight,
        where=where,
        columns=columns,
        angle_unit=angle_unit,
        survey=survey,
        drop_invalid=drop_invalid,
        extra=extra,
        partition_rows=partition_rows,
        scratch=scratch,
    ).frame()


def open_catalog(
    source: Any,
    *,
    role: Role = "data",
    weight: str | None = None,
    where: str | None = None,
    columns: Columns | None = None,
    angle_unit: str | None = None,
    length_unit: str | None = None,
    survey: str | None = None,
    drop_invalid: bool = False,
    extra: Mapping[str, str] | None = None,
    h: float = 1.0,
    periodic: bool = False,
    inherited: Collection[str] = (),
    companion: Any = None,
    partition_rows: int = PARTITION_ROWS,
    scratch: str | os.PathLike[str] | None = None,
) -> Catalog:
    """Decide how to read a catalog, from its headers and a sample. See `read_catalog`.

    `role` picks a survey's formula and the flags that messages name. `companion`, the other half
    of a pair of data and randoms, helps to recognise the survey. `h` is H0 / 100: lengths declared
    in Mpc/h are divided by it.
    """
    if isinstance(source, Catalog):
        return source
    options = Options(
        role=role,
        weight=None if weight is None else _text("weight", weight),
        where=None if where is None else _text("where", where),
        columns=columns,
        angle_unit=None if angle_unit is None else str(angle_unit),
        survey=survey.lower() if survey else None,
        drop_invalid=drop_invalid,
        extra=tuple((extra or {}).items()),
        h=float(h),
        length_unit=None if length_unit is None else str(length_unit),
        periodic=periodic,
        inherited=frozenset(inherited),
    )
    _check_options(options, partition_rows)
    if scratch is not None:
        scratch = os.fspath(scratch)
        scratch = scratch if "://" in scratch else os.path.abspath(scratch)

    known = catalog_of(source)
    if known is not None and weight is None and where is None and columns is None:
        known = _reopened(known, options)
        return replace(known, partition_rows=partition_rows, scratch=known.scratch or scratch)
    files, tables = open_tables(source)
    other = None if weight is not None or survey else _companion_table(companion)
    catalog = assemble(_label(source, files, tables), files, tables, other, options, scratch)
    return replace(catalog, partition_rows=partition_rows)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | int | float):
        raise ConkerError(
            f"{name}= takes a column name or an expression, not a {type(value).__name__}.\n"
            "Put the values in a column of the table, and give its name."
        )
    return str(value)


def _check_options(options: Options, partition_rows: int) -> None:
    if options.role not in get_args(Role):
        raise ConkerError(f"Unknown role '{options.role}'. Use {', '.join(get_args(Role))}.")
    if options.survey and options.survey not in SURVEYS:
        raise ConkerError(f"Unknown --survey '{options.survey}'. Use {', '.join(SURVEYS)}.")
    if not options.h > 0:
        raise ConkerError(f"H0 must be above zero, not {100 * options.h:g}.")
    if partition_rows < 1:
        raise ConkerError(f"partition_rows must be at least 1, not {partition_rows}.")


def _reopened(known: Catalog, options: Options) -> Catalog:
    """`known` with the run's length unit and extra columns; its weights stay as they are."""
    extra = tuple((dict(known.options.extra) | dict(options.extra)).items())
    merged = replace(
        known.options,
        extra=extra,
        h=known.options.h if known.kind == "redshift" else options.h,
        drop_invalid=known.options.drop_invalid or options.drop_invalid,
    )
    if merged == known.options:
        return known
    return assemble(known.label, known.files, known.tables, None, merged, known.scratch)


def open_tables(source: Any) -> tuple[list[File], list[Table]]:
    """The files of a source, and its tables, less those of files that are blank."""
    files: list[File] = []
    tables: list[Table] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, str | os.PathLike):
            found = find_files(item)
            files += found
            tables += [table for table in map(open_table, found) if table is not None]
        elif is_dask_frame(item):
            tables.append(_dask_table(item))
        else:
            tables.append(memory_table(item))
    return files, tables


def _dask_table(frame: Any) -> DaskTable:
    if (origin := origin_of(frame)) is None:
        return dask_table(frame, converted_rows=None)
    declared = origin.recipes[0].outputs[2].expression.refs[0].unit
    per_h = origin.options.h == 1 and length_scale(declared)[1]
    return dask_table(frame, converted_rows=origin.rows, length_unit="Mpc/h" if per_h else "")


def _companion_table(companion: Any) -> Table | None:
    if companion is None:
        return None
    known = origin_of(companion) if is_dask_frame(companion) else companion
    if isinstance(known, Catalog):
        return known.tables[0]
    for item in companion if isinstance(companion, list | tuple) else [companion]:
        is_path = isinstance(item, str | os.PathLike)
        for table in map(open_table, find_files(item)) if is_path else open_tables(item)[1]:
            if table is not None and table.rows:
                return table
    return None


def _label(source: Any, files: Sequence[File], tables: Sequence[Table]) -> str:
    if len(files) > 1:
        if isinstance(source, str | os.PathLike):
            return f"{os.path.basename(source)} ({len(files)} files)"
        return f"{files[0].label} and {len(files) - 1} more"
    return files[0].label if files else tables[0].label if tables else "the catalog"
