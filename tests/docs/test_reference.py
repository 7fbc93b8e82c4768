"""The reference pages list exactly what exists. Run as a script, this rewrites the flag tables."""

import argparse
import html
import re
from pathlib import Path

import pytest

import conker_dask as ck
from conker_dask.cli import COMMANDS, build_parser
from conker_dask.cli.flags import help_of
from conker_dask.pipeline.settings import FIELDS, flag

ROOT = Path(__file__).resolve().parents[2]
SETTINGS = ROOT / "docs" / "settings.md"
MARK = "<!-- The rest is written by: ./dev python tests/docs/test_reference.py -->\n"


def meaning(action):
    """The help, also of the flags that `--help` sums up in a rule."""
    return help_of(action.dest) if action.help == argparse.SUPPRESS else action.help % vars(action)


def table(actions):
    rows = ["| Flag | Meaning |", "|---|---|"]
    for action in actions:
        value = action.metavar or "/".join(action.choices or []) or action.dest.upper()
        value = "" if action.nargs == 0 else value
        words = [*action.option_strings, *([value] if isinstance(value, str) else value)]
        text = html.escape(meaning(action), quote=False)
        text = re.sub(r"--[a-z][a-z0-9-]*", r"`\g<0>`", text)
        rows.append(f"| `{' '.join(words).strip()}` | {text} |")
    return "\n".join(rows)


def flag_tables():
    parsers = build_parser()._subparsers._group_actions[0].choices
    run = parsers.pop("run")
    parts = ["## Flags of `conker run`"]
    for group in run._action_groups[2:]:
        parts += [f"### {group.title.capitalize()}", table(group._group_actions)]
    shared = {action.dest: action.help for action in run._actions}
    for name, parser in parsers.items():
        parts += [f"## `conker {name}`", COMMANDS[name].__doc__.splitlines()[0]]
        own = [action for action in parser._actions if shared.get(action.dest) != action.help]
        taken = {action.dest for action in parser._actions if action not in own}
        if own:
            parts.append(table(own))
        flags = [n for n in shared if n not in ("help", "data")]
        having, lacking = ([n for n in flags if (n in taken) == side] for side in (True, False))
        if not lacking:
            parts.append("Also every flag of `conker run`.")
        elif len(having) > len(flags) / 3:
            names = ", ".join(f"`{flag(n)}`" for n in lacking if not n.startswith("cross_"))
            parts.append(f"Also the flags of `conker run`, less {names} and `--cross-...`.")
        elif having:
            parts.append(f"Also {', '.join(f'`{flag(n)}`' for n in having)}, as above.")
    return "\n" + "\n\n".join(parts) + "\n"


def test_the_flag_tables_are_current_and_complete():
    written = SETTINGS.read_text(encoding="utf-8").partition(MARK)[2]
    assert written == flag_tables(), "run: ./dev python tests/docs/test_reference.py"
    listed = set(re.findall(r"(?m)^\| `(--[\w-]+)", written))
    assert {flag(name) for name in FIELDS if name not in ("data", "cosmology")} <= listed


def test_the_python_reference_is_the_public_interface():
    pytest.importorskip("matplotlib")
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^::: conker_dask\.(\S+)", page)
    public = [*ck.__all__, *(f"plot.{name}" for name in ck.plot.__all__)]
    assert sorted(listed) == sorted([*public, "mocks.input_correlation", "cli.call"])
    assert re.findall(r"(?m)^\| `(?:ck\.)?([\w.]+).*` \| \w", page) == listed, "describe each"

    for file in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        text = file.read_text(encoding="utf-8")
        used = {*re.findall(r"\bck\.(\w+)", text), *re.findall(r"\b(plot\.\w+)\(", text)}
        used |= set(map(".".join, re.findall(r"from conker_dask\.([\w.]+) import (\w+)", text)))
        assert used <= {*listed, "plot"}, file.name


def test_the_readme_links_every_page_and_no_missing_file():
    targets = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert [target for target in targets if not (ROOT / target).exists()] == []
    pages = {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")}
    assert pages - set(targets) == {"docs/index.md"}


if __name__ == "__main__":
    start = SETTINGS.read_text(encoding="utf-8").partition(MARK)[0]
    SETTINGS.write_text(start + MARK + flag_tables(), encoding="utf-8")
