"""Small finished runs of each kind, for the tests of figures and reports."""

import warnings

import oracles
import pandas as pd
import pytest

import conker_dask as ck

SHELLS = {"edges": [10, 20, 30, 45], "cell_size": 5}
SETTINGS = {**SHELLS, "diagonal": 5}
FOOTPRINT = {"ra": (-3, 3)}


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """A directory of each kind, from a small survey across RA = 0."""
    folder = tmp_path_factory.mktemp("runs")
    mocks = [oracles.survey(seed, 600, **FOOTPRINT) for seed in (3, 4, 5)]
    data, randoms = folder / "data.csv", folder / "randoms.csv"
    pd.DataFrame(oracles.survey(1, 600, **FOOTPRINT)).to_csv(data, index=False)
    pd.DataFrame(oracles.survey(2, 4000, **FOOTPRINT)).to_csv(randoms, index=False)
    common = {"randoms": randoms, **SETTINGS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.ConkerWarning)
        ck.run(data, jackknife=6, ells=[0, 2], out=folder / "kept", **common)
        ck.run(data, self_pairs="remove", no_cube=True, out=folder / "removed", **common)
        ck.ensemble(mocks, out=folder / "suite", **common)
        ck.null_test(size=600, out=folder / "null", **common)
        ck.calibrate(randoms, size=600, out=folder / "shells", **SHELLS)
    return folder


@pytest.fixture(scope="session")
def kept(runs):
    return ck.open_result(runs / "kept")


@pytest.fixture(scope="session")
def removed(runs):
    return ck.open_result(runs / "removed")


@pytest.fixture(scope="session")
def suite(runs):
    return ck.open_result(runs / "suite")


@pytest.fixture(scope="session")
def null(runs):
    return ck.open_result(runs / "null")


@pytest.fixture
def plot():
    """The plotting module, with no window, and no figure left open."""
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    from matplotlib import pyplot

    yield ck.plot
    pyplot.close("all")
