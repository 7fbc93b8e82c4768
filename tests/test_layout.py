"""The package's own rules."""

import ast
import re
from pathlib import Path

import pytest

import conker_dask as ck

PACKAGE = Path(ck.__file__).parent
ORDER = [
    *("geometry", "runtime", "inputs", "selection", "mapping", "convolution", "summation"),
    *("outputs", "pipeline", "analysis", "mocks", "plot", "cli"),
]


@pytest.mark.parametrize("name", ORDER)
def test_imports_run_one_way(name):
    imported = {
        node.module.split(".")[1]
        for file in (PACKAGE / name).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and re.match(r"conker_dask\.", node.module or "")
    }
    assert imported <= {"errors", "digests", *ORDER[: ORDER.index(name) + 1]}


def test_every_subpackage_has_its_place():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("name", ck.__all__)
def test_public_names_resolve_and_are_documented(name):
    assert getattr(ck, name).__doc__
