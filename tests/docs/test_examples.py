"""The examples of the README and the manual run, each page from top to bottom in a new folder.

A comment on the line above a block changes that. `<!-- not run: why -->` has it parsed only, and
`<!-- file: NAME -->` saves it as a file.
"""

import ast
import re
import shlex
import shutil
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from conker_dask.cli import build_parser, call
from conker_dask.cli.flags import given
from conker_dask.pipeline.settings import Settings

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^(?: *<!-- (not run|file): (.+) -->\n)? *```(\w*).*\n((?s:.*?))^ *```$", re.MULTILINE
)
LONG = ("recipes", "analysis", "bao", "plots", "maps", "beyond")
SHELLS = ("sh", "bash")

SOUTH = "conker run galaxies.fits --randoms randoms.fits --out south"
EARLIER = {
    "analysis.md": f"""{SOUTH} --no-report
        conker run other.fits --randoms randoms.fits --no-cube --no-report --out north
        conker ensemble 'mocks/*[12].fits' --randoms random0.fits --no-report --out suite-north
        conker ensemble 'mocks/*[12].fits' --randoms random1.fits --no-report --out suite-south""",
    "outputs.md": SOUTH,
    "plots.md": f"""{SOUTH} --order 2 --edges 60:120:20 --cell-size 10 --no-report
        conker ensemble 'mocks/*' --randoms south --config south/run.toml --out suite
        conker null --config south/run.toml --out null
        conker calibrate --size 1000 --out calibration""",
}
"""The runs that a page takes for granted."""


class Block(NamedTuple):
    mark: str
    remark: str
    language: str
    text: str


def blocks_of(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [Block(*start, textwrap.dedent(text)) for *start, text in found]


def runs(block):
    return not block.mark and block.language in (*SHELLS, "python")


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def run_commands(text):
    for program, *arguments in commands(text):
        assert program == "conker", f"mark the block with `{program}` as not run"
        assert call(arguments) == 0, shlex.join(arguments)


def save_thumbnails(monkeypatch):
    """Figures are still drawn and saved, but not laid out, which is most of their time."""
    from matplotlib.figure import Figure

    def savefig(figure, *arguments, save=Figure.savefig, **options):
        figure.set_layout_engine("none")
        save(figure, *arguments, **options | {"dpi": 30, "bbox_inches": None})

    monkeypatch.setattr(Figure, "savefig", savefig)


def readers_variables():
    """What someone who comes from another code already has."""
    rng = np.random.default_rng(0)
    data, randoms = (rng.uniform([10, 10, 500], [20, 20, 600], (n, 3)).T for n in (1000, 3000))
    return {"data": data, "randoms": randoms, "edges": np.arange(20, 61, 10)}


def pages(keep, slow=()):
    chosen = [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in slow))
        for page in filter(keep, PAGES)
    ]
    return pytest.mark.parametrize("page", chosen)


@pages(lambda page: any(map(runs, blocks_of(page))), LONG)
def test_examples_run(page, example_files, tmp_path, monkeypatch):
    blocks = blocks_of(page)
    for block in filter(runs, blocks):
        assert not re.search(r"://|--scheduler", block.text), "mark remote examples as not run"
    if any("plot" in block.text for block in blocks):
        pytest.importorskip("matplotlib").use("agg")
        save_thumbnails(monkeypatch)
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "page"))
    run_commands(EARLIER.get(page.name, ""))
    variables = readers_variables() if page.name == "migrating.md" else {}
    for block in blocks:
        if block.mark == "file":
            Path(block.remark).write_text(block.text, encoding="utf-8")
        elif runs(block) and block.language == "python":
            exec(compile(block.text, page.name, "exec"), variables)
        elif runs(block):
            run_commands(block.text)


@pages(blocks_of)
def test_examples_parse(page):
    for block in blocks_of(page):
        if block.language == "python":
            ast.parse(block.text)
        for words in commands(block.text) if block.language in SHELLS else []:
            if "conker" in words:
                arguments = build_parser().parse_args(words[words.index("conker") + 1 :])
                if arguments.command == "run":
                    Settings.of(**given(arguments))


@pages(lambda page: True)
def test_no_command_escapes_the_tests(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    unnamed = [block.text for block in blocks_of(page) if not block.language]
    assert not unnamed, "name the block's language"
    assert not re.findall(r"(?m)^ {4,}conker \w.*", prose), "put it in a ```sh block"
