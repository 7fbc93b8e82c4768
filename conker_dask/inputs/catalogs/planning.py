"""From a table's header, a sample of its rows and the user's options to a recipe."""

from collections.abc import Collection
from dataclasses import replace

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.column_units import Converter, turned
from conker_dask.inputs.catalogs.expressions import Ref, Scope, parse
from conker_dask.inputs.catalogs.names import bare
from conker_dask.inputs.catalogs.options import Kind, Options, Remarks
from conker_dask.inputs.catalogs.position_columns import find_positions
from conker_dask.inputs.catalogs.recipe import Output, Recipe
from conker_dask.inputs.catalogs.sky_frames import (
    SPLIT_ANGLES,
    Sexagesimal,
    frame_name,
    is_equatorial,
)
from conker_dask.inputs.catalogs.weights import choose_weight, patchy_names
from conker_dask.inputs.table import Block, Table

_KINDS: dict[str, Kind] = {"redshift": "redshift", "distance": "distance", "z": "cartesian"}


def plan(
    table: Table,
    companion: Collection[str] | None,
    options: Options,
    remarks: Remarks,
    sample: Block,
) -> Recipe:
    """Decide how to read `table`. Its `sample` may be empty, and no other row is read."""
    scope, asked = Scope(table.label, table.columns), options
    if patchy := patchy_names(table, options.survey):
        aliases = {n.lower(): scope.ref(c) for n, c in zip(patchy, table.columns, strict=True)}
        scope = replace(scope, aliases=aliases)
        asked = replace(options, columns=options.columns or "1,2,3")
    positions, frame = find_positions(scope, asked, remarks, unnamed=table.unnamed)
    converter = Converter(table.label, options, remarks, sample, is_equatorial(frame))
    outputs = [converter.output(role, ref) for role, ref in positions.items()]
    refs = [output.expression.refs[0] for output in outputs]
    decoded = [ref for ref in refs if isinstance(ref, Sexagesimal) and ref.name not in SPLIT_ANGLES]
    if frame is not None:
        outputs[:2] = turned(outputs[:2], frame)
        remarks.notes.append(f"turned {refs[0]} and {refs[1]} from {frame_name(frame)} to ICRS")
    kind = _KINDS[outputs[2].name]
    if kind == "redshift" and options.length_unit and "length_unit" not in options.inherited:
        remarks.warnings.append(
            f"{options.flag('length-unit')} has no effect, as {refs[2]} is read as a redshift.\n"
            f"If it is a distance, say {options.flag('columns')} distance={refs[2]}."
        )

    # One cut can then serve data and randoms whose columns are named differently.
    aliases = {output.role: output.expression.refs[0] for output in outputs}
    aliases |= {"z": aliases["redshift"]} if "redshift" in aliases else {}
    scope = replace(scope, aliases={**aliases, **scope.aliases}, decoded=decoded)
    weight, why = choose_weight(table, companion, options, remarks)
    with options.blaming("weight") as flag:
        flag = why if options.weight is None else flag
        outputs.append(Output("weight", parse(weight, scope, flag)))
    for name, text in options.extra:
        if any(output.name == name for output in outputs):
            raise ConkerError(f"The extra column '{name}' needs a name of its own.")
        output = Output(name, parse(text, scope, f"the {name}"))
        if name == "velocity" and isinstance(ref := output.expression.tree, Ref):
            output = replace(converter.output(name, ref), expression=output.expression)
        outputs.append(output)

    with options.blaming("where") as flag:
        where = parse(options.where, scope, flag) if options.where else None
    if where and (redshift := positions.get("redshift")) and redshift not in where.refs:
        for ref in (ref for ref in where.refs if bare(ref.name) == "z"):
            remarks.warnings.append(f"the cut uses column {ref}, but the redshift is {redshift}.")
    return Recipe(kind, tuple(outputs), where, options, why)
