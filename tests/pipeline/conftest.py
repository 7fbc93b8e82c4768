import shutil

import oracles
import pytest
import small_run
from warm import Warm

import conker_dask as ck


@pytest.fixture(scope="session")
def warm():
    server = Warm()
    yield server
    server.close()


@pytest.fixture(scope="session")
def tiled(tmp_path_factory):
    """The settings of a run on one thread, with memory for about a third of the grid."""
    options = small_run.settings(small_run.write_catalogs(tmp_path_factory.mktemp("catalogs")))
    fields = ck.paint(options["data"], options["randoms"])
    return options | {"memory": small_run.memory_for(3, fields=fields), "threads": 1}


@pytest.fixture(scope="session")
def first_run(warm, tiled, tmp_path_factory):
    """An undisturbed run, checked against naive counts: its directory and what it did."""
    out = tmp_path_factory.mktemp("first") / "run"
    outcome = warm(*small_run.command(tiled | {"out": out}), ok=True)
    result = ck.open_result(out)
    for side, objects in oracles.sides(*small_run.catalogs(), 5).items():
        for order, counts in oracles.counts(objects, small_run.EDGES, 5, 3).items():
            oracles.assert_close(result[f"{side}{order}"], counts)
    return out, outcome


@pytest.fixture(scope="session")
def expected(first_run):
    return ck.open_result(first_run[0])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def finished(first_run, out):
    """`out`, holding a finished run."""
    return shutil.copytree(first_run[0], out)


@pytest.fixture
def conker(warm, tiled, out):
    """`conker run` into `out`. Keywords are settings, or the harm that `Warm` can do."""

    def call(**options):
        harm = {
            n: options.pop(n) for n in ("harm", "at", "nth", "file_limit", "ok") if n in options
        }
        return warm(*small_run.command(tiled | {"out": out} | options), **harm)

    return call
