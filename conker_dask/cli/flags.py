"""Flags made from the table of settings, and settings made from flags."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Collection, Iterable
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.pipeline.setting_types import sources, switch
from conker_dask.pipeline.settings import CATALOGS, CROSS, EXCLUSIVE, FIELDS, Settings, flag

FIRST_RUN = (
    *("randoms", "out", "edges", "cell_size", "order", "jackknife"),
    *("weight", "where", "omega_m", "memory", "no_cube", "dry_run"),
)
"""The flags on the help's first screen."""

TWINS = ("randoms_", "shifted_", "cross_")
"""These repeat other flags, so the help gives their rule in place of a list."""
TWIN_RULES = {
    CATALOGS: "--where also cuts the randoms, and --weight weights them if they have its columns. "
    "To treat them apart, put randoms- before a flag for weights, cuts, columns or units, as in "
    "--randoms-weight. Shifted randoms are read like the randoms, or apart with shifted-.",
    CROSS: "Put cross- before a flag that describes the first tracer to describe the second, as "
    "in --cross-randoms, --cross-weight or --cross-mask. It inherits none of them.",
}


class _AllHold(argparse.Action):
    """A repeated cut adds to the earlier ones."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, value if earlier is None else f"({earlier}) and ({value})")


def add_flags(parser: argparse.ArgumentParser, names: Iterable[str]) -> dict[str, Any]:
    """Add the flags of these settings, and return the help's sections by title."""
    sections: dict[str, Any] = {}
    for name in names:
        title = FIELDS[name].metadata["group"]
        if title not in sections:
            sections[title] = parser.add_argument_group(title)
        _add_flag(sections[title], name)
    return sections


def add_run_flags(parser: argparse.ArgumentParser, first: Any, less: Collection[str] = ()) -> None:
    """The flags of a measurement, with those that a first run needs in the section `first`."""
    for name in FIRST_RUN:
        if name not in less:
            _add_flag(first, name)
    elsewhere = {"data", "cosmology", *FIRST_RUN, *less}
    sections = add_flags(parser, [name for name in FIELDS if name not in elsewhere])
    for title in sections.keys() & TWIN_RULES:
        sections[title].description = textwrap.fill(TWIN_RULES[title], 76, break_on_hyphens=False)
    text = "read settings from a TOML file; flags override them"
    parser.add_argument_group("settings file").add_argument("--config", metavar="FILE", help=text)


def help_of(name: str) -> str:
    field = FIELDS[name]
    plain = field.default is None or field.default is False
    return field.metadata["help"] + ("" if plain else f" (default: {field.default})")


def _add_flag(section: Any, name: str) -> None:
    """Flags default to None, so that only those typed override a settings file."""
    facts = FIELDS[name].metadata
    options: dict[str, Any] = {"metavar": facts["metavar"]}
    if facts["read"] is switch:
        options = {"action": "store_true", "default": None}
    elif facts["read"] is sources:
        options |= {"nargs": "+", "action": "extend"}
    elif name.endswith("where"):
        options["action"] = _AllHold
    text = argparse.SUPPRESS if name.startswith(TWINS) else help_of(name)
    action = section.add_argument(flag(name), help=text, **options)
    if choices := getattr(facts["read"], "choices", None):
        action.completer = lambda **_: choices


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    return {n: v for n, v in vars(arguments).items() if n in FIELDS and v not in (None, [])}


def settings_of(arguments: argparse.Namespace) -> Settings:
    options = {}
    if getattr(arguments, "config", None) is not None:
        from conker_dask.pipeline.settings_file import read_settings

        per_mock = " --randoms-per-mock" * getattr(arguments, "randoms_per_mock", False)
        options = read_settings(arguments.config, arguments.command + per_mock)
    flags = given(arguments)
    for rivals in EXCLUSIVE:  # a flag displaces its rival in the file
        if flags.keys() & rivals:
            options = {name: value for name, value in options.items() if name not in rivals}
    settings = Settings.of(**options | flags)
    if not settings.out and not settings.dry_run:
        raise ConkerError("Say where the results go: --out DIR.")
    return settings


def print_closing(result: Any, settings: Settings) -> None:
    """What a command prints last: its plan if it was a dry run, and otherwise its summary."""
    from conker_dask.outputs.summary import plan_summary, summary
    from conker_dask.runtime.location import Location

    print(plan_summary(result) if settings.dry_run else summary(result, Location.of(settings.out)))
    if not settings.dry_run and settings.given("randoms") and "null_test" not in result.attrs:
        from conker_dask.mapping.randoms import Painted

        if Painted.find(settings.out) and not Painted.find(settings.randoms):
            print(f"For another catalog with these randoms, --randoms {settings.out} is quicker.")
