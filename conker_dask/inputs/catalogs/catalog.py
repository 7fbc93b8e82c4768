"""A catalog ready to be read: tables, a recipe for each, and the tasks that read them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from conker_dask.digests import digest
from conker_dask.inputs.catalogs.bad_values import refusal
from conker_dask.inputs.catalogs.options import Kind, Options
from conker_dask.inputs.catalogs.recipe import BadRows, Recipe, Tally
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.in_memory import DaskTable, MemoryTable
from conker_dask.inputs.table import Block, Span, Table

if TYPE_CHECKING:
    import dask.dataframe as dd

PARTITION_ROWS = 1_000_000


@dataclass(frozen=True)
class Part:
    """Reads one partition when called."""

    table: Table
    recipe: Recipe
    span: Span
    token: str = field(default="", repr=False)

    def __call__(self) -> tuple[Block, Tally]:
        blocks = self.table.blocks(self.span, self.recipe.needed)
        try:
            return self.recipe.convert(blocks, self.table.capacity(self.span))
        except BadRows:
            pass  # leaving the handler frees the partition before the count starts
        raise refusal(self.table.label, self.recipe, all_blocks(self.table, self.recipe.needed))

    def __dask_tokenize__(self) -> tuple[str, Span]:
        return self.token, self.span


def all_blocks(table: Table, names: list[str]) -> Iterator[Block]:
    spans = table.spans(PARTITION_ROWS)
    return table.blocks((spans[0][0], spans[-1][1]), names) if spans else iter(())


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Catalog:
    """How to read a catalog. For files it holds paths and parameters only."""

    label: str
    files: tuple[File, ...]
    tables: tuple[Table, ...]
    recipes: tuple[Recipe, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partition_rows: int = PARTITION_ROWS
    scratch: str | None = None

    def __repr__(self) -> str:
        return f"<Catalog {self.label}: {self.rows:,} rows, weight {self.recipes[0].weight}>"

    @property
    def kind(self) -> Kind:
        """Which columns come out: see `open_catalog`."""
        return self.recipes[0].kind

    @property
    def options(self) -> Options:
        return self.recipes[0].options

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(file.path for file in self.files)

    @property
    def rows(self) -> int:
        """Rows before any cut; an estimate for text and Dask dataframes."""
        return sum(table.rows for table in self.tables)

    def describe(self) -> dict[str, Any]:
        """What is read and how, for people and for the record."""

        def joined(values: Iterator[str]) -> str:
            return " | ".join(dict.fromkeys(values))

        outputs = list(zip(*(recipe.outputs for recipe in self.recipes), strict=True))
        del outputs[3]
        return {
            "label": self.label,
            "files": [f.path + (f"[{f.selector}]" if f.selector else "") for f in self.files],
            "format": joined(table.format for table in self.tables),
            "rows": self.rows,
            "kind": self.kind,
            "columns": {
                same[0].role or same[0].name: joined(output.expression.text for output in same)
                for same in outputs
            },
            "units": {
                same[0].role or same[0].name: joined(output.unit for output in same)
                for same in outputs
                if same[0].unit
            },
            "weight": joined(recipe.weight for recipe in self.recipes),
            "weight_reason": joined(recipe.why for recipe in self.recipes),
            "where": self.options.where,
            "drop_invalid": self.options.drop_invalid,
            "notes": [*self.notes, *(text.partition("\n")[0] for text in self.warnings)],
        }

    def fingerprint(self) -> dict[str, Any]:
        """Changes whenever the rows would, and not with how they are partitioned."""
        contents = [
            table.digest(recipe.needed)
            for table, recipe in zip(self.tables, self.recipes, strict=True)
            if isinstance(table, MemoryTable | DaskTable)
        ]
        readings = (
            {output.name: output.formula for output in recipe.outputs}
            | ({"arithmetic": "exact"} if recipe.exact else {})
            for recipe in self.recipes
        )
        return {
            "files": [file.fingerprint() for file in self.files],
            "contents": contents,
            "columns": [reading for reading, _ in itertools.groupby(readings)],
            "where": self.options.where,
            "drop_invalid": self.options.drop_invalid,
        }

    def parts(self) -> list[Part] | None:
        """One callable per partition, or None if a source is a Dask dataframe.

        Compressed files are unpacked to scratch here, once per process.
        """
        if any(isinstance(table, DaskTable) for table in self.tables):
            return None
        unread = replace(self, files=())  # the tables name their files, which need no hashing here
        token = digest(unread.fingerprint())
        parts = []
        for number, (table, recipe) in enumerate(zip(self.tables, self.recipes, strict=True)):
            table = table.seekable(recipe.needed, self.partition_rows, self.scratch)
            # Scratch copies are named at random, and a graph must not outlive its own.
            name = digest(token, number, repr(table), repr(recipe))
            for span in table.spans(self.partition_rows):
                if isinstance(table, MemoryTable):  # a task carries its own rows only
                    piece = table.cut(span, recipe.needed)
                    parts.append(Part(piece, recipe, (0, piece.rows), f"{name}-{span}"))
                else:
                    parts.append(Part(table, recipe, span, name))
        return parts

    def frame(self) -> "dd.DataFrame":
        """The rows as a lazy Dask dataframe. Each partition has `attrs["tally"]`."""
        from conker_dask.inputs.catalogs.dataframes import as_dataframe

        return as_dataframe(self)
