"""From a table's header and the user's options to a recipe."""

from dataclasses import replace

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.expressions import Expression, Ref, Scope, parse
from conker_dask.inputs.catalogs.names import bare
from conker_dask.inputs.catalogs.options import Kind, Options, Remarks
from conker_dask.inputs.catalogs.position_columns import find_positions, scale_of
from conker_dask.inputs.catalogs.recipe import Output, Recipe
from conker_dask.inputs.catalogs.weights import choose_weight, patchy_names
from conker_dask.inputs.table import Table


def plan(table: Table, companion: Table | None, options: Options, remarks: Remarks) -> Recipe:
    """Decide how to read `table`. No row is read."""
    scope = Scope(table.label, table.columns)
    if patchy := patchy_names(table, options.survey):
        aliases = {
            name.lower(): scope.ref(c) for name, c in zip(patchy, table.columns, strict=True)
        }
        scope = replace(scope, aliases=aliases)
    asked = replace(options, columns=options.columns or "1,2,3") if patchy else options
    positions = find_positions(scope, asked, remarks, unnamed=table.unnamed)
    outputs = []
    for role, ref in positions.items():
        scale, unit = scale_of(role, ref, table.label, options, remarks)
        name = "redshift" if role == "cz" else role
        outputs.append(Output(name, Expression(str(ref), ref), scale, unit, role))

    # One cut can then serve data and randoms whose columns are named differently.
    aliases = {"z": positions["redshift"]} if "redshift" in positions else {}
    scope = replace(scope, aliases={**aliases, **positions, **scope.aliases})
    weight, why = choose_weight(table, companion, options, remarks)
    flag = options.flag("weight") if options.weight is not None else why
    outputs.append(Output("weight", parse(weight, scope, flag)))
    for name, text in options.extra:
        if any(output.name == name for output in outputs):
            raise ConkerError(f"The extra column '{name}' needs a name of its own.")
        outputs.append(_extra(name, parse(text, scope, f"the {name}"), table, options, remarks))

    where = parse(options.where, scope, options.flag("where")) if options.where else None
    if where and (redshift := positions.get("redshift")) and redshift not in where.refs:
        for ref in (ref for ref in where.refs if bare(ref.name) == "z"):
            remarks.warnings.append(f"the cut uses column {ref}, but the redshift is {redshift}.")
    kinds: dict[str, Kind] = {"redshift": "redshift", "distance": "distance", "z": "cartesian"}
    return Recipe(kinds[outputs[2].name], tuple(outputs), where, options, why)


def _extra(
    name: str, expression: Expression, table: Table, options: Options, remarks: Remarks
) -> Output:
    if name == "velocity" and isinstance(expression.tree, Ref):
        scale, unit = scale_of(name, expression.tree, table.label, options, remarks)
        return Output(name, expression, scale, unit)
    return Output(name, expression)
