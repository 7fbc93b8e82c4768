"""From opened tables to a catalog: plan each table, and check a sample of its rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.inputs.catalogs.angle_doubts import Extent
from conker_dask.inputs.catalogs.bad_values import refusal, suspicions
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, Catalog, all_blocks
from conker_dask.inputs.catalogs.options import Options, Remarks
from conker_dask.inputs.catalogs.planning import plan
from conker_dask.inputs.catalogs.recipe import BadRows, Recipe
from conker_dask.inputs.catalogs.sky_frames import sexagesimal_cells
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.in_memory import DaskTable, MemoryTable
from conker_dask.inputs.table import SAMPLE_ROWS, Block, Table
from conker_dask.inputs.units import is_blank


def assemble(
    label: str,
    files: Sequence[File],
    tables: Sequence[Table],
    companion: Collection[str] | None,
    options: Options,
    scratch: str | None,
) -> Catalog:
    """Plan and check every table, issuing each warning once."""
    tables = [table for table in tables if table.rows]
    if not tables:
        raise ConkerError(f"{label}: there are no rows. Check that this is the right file.")
    remarks, extent, recipes, samples = Remarks(), Extent(), [], []
    thinning = 1 + len(tables) // 64  # thousands of files must not fill memory with samples
    for table in tables:
        recipe, blocks = _planned(table, companion, _options_for(table, options), remarks)
        recipes.append(recipe)
        _check_alike(tables[0], recipes[0], table, recipe)
        sample = _converted(table, recipe, blocks)
        samples.append({name: values[::thinning].copy() for name, values in sample.items()})
        for block in blocks if _assumes_degrees(recipe) else ():
            extent.include(recipe, block)
    flag = options.flag("angle-unit")
    if extent.doubt(flag) and (doubt := _whole_extent(tables, recipes).doubt(flag)):
        remarks.warnings.append(doubt)
    remarks.warnings += suspicions(recipes[0], samples)
    if len(set(files)) < len(files):
        remarks.warnings.append("a file is listed more than once, so its rows count twice.")
    for message in dict.fromkeys(remarks.warnings):
        warn(f"{label}: {message}")
    return Catalog(
        label=label,
        files=tuple(files),
        tables=tuple(tables),
        recipes=tuple(recipes),
        notes=tuple(dict.fromkeys(remarks.notes)),
        warnings=tuple(dict.fromkeys(remarks.warnings)),
        scratch=scratch,
    )


def _options_for(table: Table, options: Options) -> Options:
    if isinstance(table, DaskTable) and table.converted:  # already weighted, and in degrees
        weight = options.weight or ("weight" if "weight" in table.dataframe.columns else "1")
        return replace(options, weight=weight, survey=None, angle_unit="deg")
    return options


def _planned(
    table: Table, companion: Collection[str] | None, options: Options, remarks: Remarks
) -> tuple[Recipe, list[Block]]:
    """The recipe, and a sample of the columns that it needs."""
    recipe = plan(table, companion, options, remarks, {})
    blocks = [{n: v.copy() for n, v in block.items()} for block in table.sample(recipe.needed)]
    angles = [output.expression.refs[0] for output in recipe.outputs[:2]]
    if texts := [b for b in blocks if any(sexagesimal_cells(ref.stored(b)) for ref in angles)]:
        sample = {r.name: np.concatenate([b[r.name].astype(object) for b in texts]) for r in angles}
        recipe = plan(table, companion, options, remarks, texts[0] | sample)
    exact = any(e.defeats_floats(block) for e in recipe.expressions for block in blocks)
    return replace(recipe, exact=exact), blocks


def _assumes_degrees(recipe: Recipe) -> bool:
    ra = recipe.outputs[0]
    declared = recipe.options.angle_unit or not is_blank(ra.expression.refs[0].unit)
    return ra.name == "ra" and ra.unit.startswith("deg") and not declared


def _whole_extent(tables: Sequence[Table], recipes: Sequence[Recipe]) -> Extent:
    """The sample of a sorted file can be a narrow strip, so a doubt is checked on all rows."""
    extent = Extent()
    for table, recipe in zip(tables, recipes, strict=True):
        for block in _all_blocks(table, recipe) if _assumes_degrees(recipe) else ():
            extent.include(recipe, block)
            if extent.east > 24:
                return extent
    return extent


def _all_blocks(table: Table, recipe: Recipe) -> Iterator[Block]:
    whole = table.seekable(recipe.needed, PARTITION_ROWS, None)  # the scratch is not yet ours
    return all_blocks(whole, recipe.needed)


def _check_alike(first_table: Table, first: Recipe, table: Table, recipe: Recipe) -> None:
    if recipe.kind != first.kind:
        raise ConkerError(
            f"{first_table.label} has {first.kind} positions, but {table.label} has "
            f"{recipe.kind} ones.\nThe files of one catalog must have the same kind."
        )
    if len({r.why if "plain" in r.why else r.weight for r in (first, recipe)}) > 1:
        raise ConkerError(
            f"{first_table.label} would get weight {first.weight}, but {table.label} weight "
            f"{recipe.weight}.\nChoose one for all with {first.options.flag('weight')}."
        )


def _converted(table: Table, recipe: Recipe, blocks: Sequence[Block]) -> Block:
    """The valid rows of a sample. If any is bad, the whole table is counted and refused."""
    try:
        if isinstance(table, MemoryTable):  # its tasks will not see the whole, to count it
            for block in all_blocks(table, recipe.needed):
                recipe.convert([block], 0)
        sample, tally = recipe.convert(blocks, SAMPLE_ROWS)
        # If nothing at all is valid, the columns are wrong, and dropping is no cure.
        if len(sample["weight"]) or not tally["dropped"] or tally["read"] < table.rows:
            return sample
    except BadRows:
        pass
    raise refusal(table.label, recipe, _all_blocks(table, recipe))
