"""Flags made from the table of settings, and settings made from flags."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.pipeline.setting_types import sources, switch
from conker_dask.pipeline.settings import EXCLUSIVE, FIELDS, Settings, flag

FLAGS = [name for name in FIELDS if name not in ("data", "cosmology")]


class _AllHold(argparse.Action):
    """A repeated cut adds to the earlier ones."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, value if earlier is None else f"({earlier}) and ({value})")


def add_flags(parser: argparse.ArgumentParser, names: Iterable[str] = FLAGS) -> None:
    """Flags default to None, so that only those typed override a settings file."""
    groups: dict[str, Any] = {}
    for name in names:
        facts, default = FIELDS[name].metadata, FIELDS[name].default
        if facts["group"] not in groups:
            groups[facts["group"]] = parser.add_argument_group(facts["group"])
        options: dict[str, Any] = {"metavar": facts["metavar"]}
        if facts["read"] is switch:
            options = {"action": "store_true", "default": None}
        elif facts["read"] is sources:
            options |= {"nargs": "+", "action": "extend"}
        elif name.endswith("where"):
            options["action"] = _AllHold
        text = facts["help"] + ("" if default in (None, False) else f" (default: {default})")
        action = groups[facts["group"]].add_argument(flag(name), help=text, **options)
        if choices := getattr(facts["read"], "choices", None):
            action.completer = lambda choices=choices, **_: choices


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="settings in TOML; flags override them")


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
