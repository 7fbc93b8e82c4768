"""A run's estimate of what its grid costs, and what it does cost, on real galaxies."""

import re
import warnings

import numpy as np
import pytest

import conker_dask as ck


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


@pytest.fixture(scope="module")
def south(shared):
    """Measures CMASS South, and gives the result, its residuals from exact counts and warnings."""
    folder = shared / "boss-cmass-south"
    exact = np.loadtxt(folder / "xi2_pair_counts.txt")[:, 2]

    def measure(**options):
        options |= {"weight": "WEIGHT_SYSTOT", "edges": "20:140:10", "order": 2}
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = ck.run(folder / "galaxies.fits", randoms=folder / "randoms.fits", **options)
        return result, result.xi2.values - exact, [str(found.message) for found in caught]

    return measure


def test_a_coarse_grid_is_warned_of_and_the_advice_helps(south):
    coarse, residual, (message,) = south(cell_size=10, jackknife=30)
    sigma = coarse.xi2_error.values
    assert coarse.grid_error == pytest.approx(rms(residual / sigma), rel=0.4)
    assert f"about {coarse.grid_error:.2f} times" in message
    promised = float(re.search(r"With --assignment cic it would be about (\d\.\d+)", message)[1])

    better, residual, messages = south(cell_size=10, assignment="cic")
    assert not messages
    assert better.grid_error == pytest.approx(promised, abs=0.02)
    assert rms(residual / sigma) < 0.5


def test_clouds_on_larger_cells_halve_the_error_of_the_default(south, shared):
    exact, centres = np.loadtxt(shared / "boss-cmass-south/xi2_pair_counts.txt")[:, 2:].T
    assert rms(south(cell_size=7.5, assignment="cic")[1]) < rms(centres - exact) / 2


def test_only_clustering_can_be_biased(tmp_path):
    options = {"box_size": 200, "cell_size": 10, "edges": "10:50:10", "order": 2}
    rng = np.random.default_rng(0)
    uniform = dict(zip("xyz", rng.uniform(0, 200, (3, 3000)), strict=True))
    with warnings.catch_warnings(action="error"):
        error = ck.run(uniform, out=tmp_path, **options).grid_error
    assert error > 0.5
    assert f"about {error:g} of the statistical" in (tmp_path / "report.html").read_text("utf-8")

    clumps = {axis: rng.normal(uniform[axis][:100].repeat(30), 12) % 200 for axis in "xyz"}
    with pytest.warns(ck.ConkerWarning, match="grid's error .* --assignment cic"):
        ck.run(clumps, **options)
    with pytest.raises(ck.ConkerError, match="grid's error"):
        ck.run(clumps, strict=True, **options)


def test_a_map_has_no_positions_to_lose():
    delta = np.random.default_rng(0).normal(0, 0.1, (12, 12, 12))
    assert "grid_error" not in ck.run(map=delta, cell_size=10, edges="10:40:10", order=2).attrs
