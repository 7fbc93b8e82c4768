"""Expressions on integers and nulls, against Python's own integers."""

import operator
import random

import numpy as np
import pytest

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import open_catalog
from conker_dask.inputs.catalogs.expressions import Scope, parse
from conker_dask.inputs.table import Column

ID = 39627000000000000
CELLS = {
    "signed": (np.int64, [ID, ID + 1, -ID, -(2**63), 2**63 - 1, None, 0, 5]),
    "unsigned": (np.uint64, [ID, 2**64 - 1, None, 2**63, 2**63 - 1, 4, 1, 2**63 + 5]),
    "small": (np.uint8, [255, 0, 3, None, 4, 200, 1, 2]),
}
BLOCK = {
    name: np.ma.array([cell or 0 for cell in cells], kind, mask=[cell is None for cell in cells])
    for name, (kind, cells) in CELLS.items()
}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "&": operator.and_, "|": operator.or_}
ARITHMETIC |= {"//": operator.floordiv, "%": operator.mod}
TESTS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}


def combined(left, sign, function, right):
    def cell(a, b):
        return None if None in (a, b) or (sign in ("//", "%") and not b) else function(a, b)

    return f"({left[0]} {sign} {right[0]})", list(map(cell, left[1], right[1]))


def term(rng, depth):
    """The text of a random integer expression, and its value in each row."""
    if depth:
        sign = rng.choice(list(ARITHMETIC))
        return combined(
            term(rng, depth - 1), sign, ARITHMETIC[sign], term(rng, rng.randrange(depth))
        )
    leaf = rng.choice([*CELLS, *CELLS, 2, 4, -3, ID, -ID, 2**63, 2**64 - 1])
    return f"({leaf})", CELLS[leaf][1] if leaf in CELLS else [leaf] * 8


def evaluate(text):
    scope = Scope("table", [Column(name) for name in BLOCK])
    return np.ma.resize(parse(text, scope, "--where")(BLOCK), 8).tolist()


def test_random_expressions_are_exact():
    rng = random.Random(1)
    for _ in range(400):
        left = term(rng, rng.randrange(4))
        assert evaluate(left[0]) == left[1], left[0]
        sign = rng.choice(list(TESTS))
        # No bit operation may stand bare on the right of a comparison.
        text, expected = combined(left, sign, TESTS[sign], term(rng, 0))
        assert evaluate(text) == [cell is True for cell in expected], text
        assert evaluate(f"not {text}") == [cell is False for cell in expected], text


def table():
    sky = {"ra": np.arange(8.0) + 100, "dec": np.zeros(8), "z": np.ones(8)}
    return sky | BLOCK | {"real": np.array([1, 2, np.nan, 4, 1, 1, 1, 1])}


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        (f"signed == -{ID}", [2]),
        ("signed == unsigned", [0, 4]),
        (f"signed * 1000 + 1 == {ID + 1}001", [1]),
        (f"signed in ({ID + 1}, 5)", [1, 7]),
        (f"signed > {ID}.5", [1, 4]),
        ("signed % 1e1 == 1", [1]),
        ("unsigned >> 63 == 1", [1, 3, 7]),
        ("unsigned & (1 << 2) > 0", [1, 4, 5, 7]),
        ("small & ~1 == 0", [1, 6]),
        ("small ** 9 == 255 ** 9", [0]),
        (f"abs(signed) == {ID}", [0, 2]),
        ("small not in (0, 1, 2, 3)", [0, 4, 5]),
        ("real != 1", [1, 3]),
        ("~(real < 2)", [1, 3]),
        ("real > 1 or small == 3", [1, 2, 3]),
        ("not (real > 1 and small == 0)", [0, 2, 4, 5, 6, 7]),
        ("isnan(small) | isnan(real)", [2, 3]),
        (f"where(real > 1, signed, unsigned) == {ID + 1}", [1]),
    ],
)
def test_cuts(where, rows, read):
    assert list(read(table(), where=where)["ra"] - 100) == rows


def test_a_null_weight_is_invalid_but_a_null_test_is_false(read):
    with pytest.raises(ConkerError, match="1 of 8 values"):
        open_catalog(table(), weight="small + 1")
    assert list(read(table(), weight="2 * (small > 3)")["weight"]) == [2, 0, 0, 0, 2, 2, 0, 0]


def test_only_cuts_that_floats_misjudge_have_a_new_identity():
    def marked(where):
        return "arithmetic" in open_catalog(table(), where=where).fingerprint()["columns"][0]

    assert all(map(marked, ["signed % 2 == 0", "real != 1", "not small > 1", "unsigned & 4"]))
    assert not any(map(marked, ["real > 1", "not isnan(real)", "small % 2 == 0", "ra != -1e17"]))
