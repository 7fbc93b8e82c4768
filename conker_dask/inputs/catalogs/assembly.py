"""From opened tables to a catalog: plan each table, and check a sample of its rows."""

from collections.abc import Sequence
from dataclasses import replace

from conker_dask.errors import ConkerError, warn
from conker_dask.inputs.catalogs.bad_values import refusal, suspicions
from conker_dask.inputs.catalogs.catalog import PARTITION_ROWS, Catalog, all_blocks
from conker_dask.inputs.catalogs.options import Options, Remarks
from conker_dask.inputs.catalogs.planning import plan
from conker_dask.inputs.catalogs.recipe import BadRows, Recipe
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.memory import DaskTable, MemoryTable
from conker_dask.inputs.table import SAMPLE_ROWS, Block, Table


def assemble(
    label: str,
    files: Sequence[File],
    tables: Sequence[Table],
    companion: Table | None,
    options: Options,
    scratch: str | None,
) -> Catalog:
    """Plan and check every table, issuing each warning once."""
    tables = [table for table in tables if table.rows]
    if not tables:
        raise ConkerError(f"{label}: there are no rows. Check that this is the right file.")
    remarks = Remarks()
    recipes = [plan(table, companion, _options_for(table, options), remarks) for table in tables]
    _check_alike(tables, recipes)
    thinning = 1 + len(tables) // 64  # thousands of files must not fill memory with samples
    samples = [
        {name: values[::thinning].copy() for name, values in _sample(*pair).items()}
        for pair in zip(tables, recipes, strict=True)
    ]
    for angles_known in (False, True):
        group = [i for i, recipe in enumerate(recipes) if _angles_known(recipe) == angles_known]
        if group:
            pooled = [samples[i] for i in group]
            remarks.warnings += suspicions(recipes[group[0]], pooled, angles_known=angles_known)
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
        weight = options.weight or ("weight" if "weight" in table.frame.columns else "1")
        return replace(options, weight=weight, survey=None, angle_unit="deg")
    return options


def _angles_known(recipe: Recipe) -> bool:
    ra = recipe.outputs[0]
    return bool(recipe.options.angle_unit or ra.scale != 1 or ra.expression.refs[0].unit)


def _check_alike(tables: Sequence[Table], recipes: Sequence[Recipe]) -> None:
    def weighting(recipe: Recipe) -> str:
        return recipe.why if "plain" in recipe.why else recipe.weight

    first = recipes[0]
    for table, recipe in zip(tables, recipes, strict=True):
        if recipe.kind != first.kind:
            raise ConkerError(
                f"{tables[0].label} has {first.kind} positions, but {table.label} has "
                f"{recipe.kind} ones.\nThe files of one catalog must have the same kind."
            )
        if weighting(recipe) != weighting(first):
            raise ConkerError(
                f"{tables[0].label} would get weight {first.weight}, but {table.label} weight "
                f"{recipe.weight}.\nChoose one for all with {first.options.flag('weight')}."
            )


def _sample(table: Table, recipe: Recipe) -> Block:
    """Some converted rows. If any is bad, the whole table is counted and refused."""
    names = recipe.needed
    try:
        if isinstance(table, MemoryTable):  # its tasks will not see the whole, to count it
            for block in all_blocks(table, names):
                recipe.convert([block], 0)
        sample, tally = recipe.convert(table.sample(names), SAMPLE_ROWS)
        # If nothing at all is valid, the columns are wrong, and dropping is no cure.
        if len(sample["weight"]) or not tally["dropped"] or tally["read"] < table.rows:
            return sample
    except BadRows:
        pass
    whole = table.seekable(names, PARTITION_ROWS, None)  # the scratch folder is not yet ours
    raise refusal(table.label, recipe, all_blocks(whole, names))
