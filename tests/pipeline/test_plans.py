"""A dry run and a run share one plan of the memory."""

import math
import random
import re

import numpy as np
import oracles
import pytest

import conker_dask as ck
from conker_dask.geometry.grid import Grid
from conker_dask.mapping.fields import layouts
from conker_dask.runtime.memory import plan_slabs
from conker_dask.runtime.resources import OVERHEAD, Resources

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
CASES = [
    {},
    {"no_cube": True, "order": 2, "smooth": 12},
    {"jackknife": 4, "self_pairs": "remove", "diagonal": 4},
    {"ells": [0, 2], "assignment": "cic"},
    {"ells4": 1, "edges": [10, 20, 30, 40]},
    {"wedges": 2, "order": 2},
    {"split": 2, "order": 2},
    {"assignment": "cic", "edges": [20, 40], "randoms_rows": 100_000, "sides": (60, 60, 60)},
]


def refusal(**options):
    """None if the budget suffices."""
    try:
        ck.run(**options)
    except ck.ConkerError as error:
        assert "of memory is too little" in str(error)
        return str(error)
    return None


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_a_dry_run_and_a_run_agree_on_whether_the_memory_suffices(seed, tmp_path, monkeypatch):
    """At the very edge: with the least budget that the dry run takes, and with a byte less."""
    chance, options = random.Random(seed), {"edges": [10, 25, 40]} | CASES[seed]
    sides = options.pop("sides", [chance.uniform(80, 160) for _ in "xyz"])
    rows = {"data": chance.randrange(100, 400), "randoms": options.pop("randoms_rows", 2000)}
    for number, (role, count) in enumerate(rows.items()):
        options[role] = tmp_path / f"{role}.npz"
        np.savez(options[role], **oracles.points(seed + 100 * number, count, sides))
    options |= {"cell_size": 8 if seed < 7 else 5, "threads": chance.choice([1, 2, 5])}
    options |= {"out": tmp_path / "run", "no_report": True}
    needs, too_small = [1], Resources.too_small

    def noted(self, needed, *words):
        needs.append(math.ceil(needed))
        return too_small(self, needed, *words)

    monkeypatch.setattr(Resources, "too_small", noted)
    while refusal(**options, memory=(least := OVERHEAD + needs[-1]), dry_run=True):
        assert OVERHEAD + needs[-1] > least
    message = refusal(**options, memory=least - 1, dry_run=True)
    assert message and refusal(**options, memory=least - 1) == message
    assert not (tmp_path / "run/fields.zarr/N").exists()
    assert int(re.search(r"needs (\d+) MB", message)[1]) * 10**6 >= least
    assert refusal(**options, memory=least) is None


@pytest.mark.parametrize("side", [500, 2000, 4000])
def test_with_memory_enough_the_painting_reads_each_row_once(side):
    grid = Grid((0, 0, 0), (side,) * 3, 5.0)
    use = Resources(10**11, threads=4)
    plan = plan_slabs(grid.shape, layouts(grid, 1)["N"].chunk, 3, use, along_x=False)
    assert plan.tile[1:] == grid.shape[1:]
    assert plan.peak <= use.memory
