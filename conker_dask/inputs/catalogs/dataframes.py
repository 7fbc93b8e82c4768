"""Catalogs as Dask dataframes, and how to know such a dataframe again.

An unchanged one is known by its token, and read straight from its files. A changed one still has
the pandas `attrs` that say its rows are converted. Neither goes into any saved identity.
"""

import weakref
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from conker_dask.inputs.catalogs.catalog import Catalog, Part
from conker_dask.inputs.catalogs.recipe import Recipe, Tally
from conker_dask.inputs.catalogs.weights import weight_columns
from conker_dask.inputs.formats.in_memory import DaskTable, is_dask_frame, memory_table
from conker_dask.inputs.table import Block
from conker_dask.inputs.units import length_scale

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd

_HANDED_OUT: dict[int, tuple[str, Catalog]] = {}  # by the id of each dataframe still alive


def as_dataframe(catalog: Catalog) -> "dd.DataFrame":
    from dask.tokenize import tokenize

    frame = _lazy_rows(catalog, _origin(catalog))
    _HANDED_OUT[id(frame)] = tokenize(frame), catalog
    weakref.finalize(frame, _HANDED_OUT.pop, id(frame))
    return frame


def catalog_of(source: Any) -> Catalog | None:
    """The catalog behind a dataframe from `read_catalog`; None if it was changed since."""
    if not is_dask_frame(source):
        return None
    from dask.tokenize import tokenize

    return dict(list(_HANDED_OUT.values())).get(tokenize(source))


def origin_of(source: Any) -> dict[str, Any] | None:
    """What is known of the catalog from which a Dask dataframe derives, if it does."""
    if not is_dask_frame(source):
        return None
    from dask.dataframe.utils import make_meta

    return make_meta(source).attrs.get("conker")


def _origin(catalog: Catalog) -> dict[str, Any]:
    """In plain values, as Parquet files store `attrs`."""
    last, options = catalog.recipes[0].outputs[2], catalog.options
    unit = options.length_unit or last.expression.refs[0].unit
    scale, per_h = length_scale(unit)
    return {
        "rows": catalog.rows,
        "weight_columns": sorted(weight_columns(catalog.tables[0])),
        "lengths_converted": bool(scale),
        "length_unit": "Mpc/h" if per_h and options.h == 1 else "",
    }


def _lazy_rows(catalog: Catalog, origin: dict[str, Any]) -> "dd.DataFrame":
    import dask
    import dask.dataframe as dd

    table, recipe = catalog.tables[0], catalog.recipes[0]
    options = {"meta": _as_pandas(recipe.empty(), conker=origin), "enforce_metadata": False}
    if (parts := catalog.parts()) is not None:
        with dask.config.set({"dataframe.convert-string": False}):  # a needless pass
            return dd.from_map(_read_part, parts, label="read-catalog", **options)
    if isinstance(table, DaskTable) and len(catalog.tables) == 1:
        return table.select(recipe.needed).map_partitions(_convert_partition, recipe, **options)
    pairs = zip(catalog.tables, catalog.recipes, strict=True)
    singles = (replace(catalog, tables=(table,), recipes=(recipe,)) for table, recipe in pairs)
    return dd.concat([_lazy_rows(single, origin) for single in singles])


def _as_pandas(columns: Block, **attrs: Tally | dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(columns, copy=False)
    frame.attrs.update(attrs)
    return frame


def _read_part(part: Part) -> "pd.DataFrame":
    columns, tally = part()
    return _as_pandas(columns, tally=tally)


def _convert_partition(partition: "pd.DataFrame", recipe: Recipe) -> "pd.DataFrame":
    table = replace(memory_table(partition), label="one partition of the Dask dataframe")
    return _read_part(Part(table, recipe, (0, table.rows)))
