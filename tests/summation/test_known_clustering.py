"""What the pipeline finds in catalogs whose clustering is known."""

import numpy as np
import pytest
from grid_estimator import GridEstimator, mean_and_error, read

import conker_dask as ck

PATCH = {"ra": (-15, 15), "dec": (10, 40), "redshift": (0.43, 0.7)}
CELL, EDGES = 20, range(15, 136, 20)
pytestmark = pytest.mark.filterwarnings("ignore:.*too few to invert")


def test_an_unclustered_catalog_gives_zero_within_its_noise(tmp_path):
    files = ck.mock(tmp_path, galaxies=50_000, randoms=500_000, bias=0, **PATCH)
    options = {"cell_size": 10, "edges": "20:140:10", "jackknife": 60}
    result = ck.run(files.galaxies, randoms=files.randoms, **options)
    upper = np.triu_indices(12)
    for pulls in (result.xi2 / result.xi2_error, (result.xi3 / result.xi3_error).values[upper]):
        assert np.abs(pulls).max() < 4.5
        assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.8
    assert result.xi2_error.max() < 0.003


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    files = ck.mock(folder, galaxies=50_000, randoms=1_250_000, count=100, **PATCH)
    return files, [read(path) for path in files.galaxies], read(files.randoms)


@pytest.fixture(scope="module")
def results(mocks):
    """Each mock with its own jackknife. A whole run of each would mostly repeat its checks."""
    files, catalogs, _ = mocks
    painted = ck.paint(files.galaxies[0], files.randoms, cell_size=CELL, survey="boss").compute()
    edges = [np.r_[painted[x] - CELL / 2, painted[x][-1] + CELL / 2] for x in "XYZ"]
    found = []
    for points, weight in catalogs:
        data = painted.D.copy(data=np.histogramdd(points, edges, weights=weight)[0].astype("f4"))
        randoms = painted.R * float(data.sum() / painted.R.sum())
        cube = ck.convolve(painted.assign(D=data, R=randoms, N=data - randoms), edges=list(EDGES))
        found.append(ck.correlate(cube, order=2, jackknife=30).compute())
    return found


@pytest.mark.slow
def test_a_whole_run_agrees_with_those_results_and_with_the_independent_estimator(mocks, results):
    files, catalogs, randoms = mocks
    options = {"cell_size": CELL, "edges": list(EDGES), "survey": "boss", "order": 2}
    whole = ck.run(files.galaxies[7], randoms=files.randoms, jackknife=30, **options)
    np.testing.assert_allclose(whole.xi2_error, results[7].xi2_error, rtol=1e-2)
    independent = GridEstimator(randoms, CELL, EDGES).measure(*catalogs[7])
    np.testing.assert_allclose([whole.xi2, results[7].xi2], [independent] * 2, atol=1e-5)


@pytest.mark.slow
def test_mocks_give_back_their_input_and_its_bao_peak(mocks, results):
    mean, error = mean_and_error([result.xi2 for result in results])
    expected = GridEstimator(mocks[2], CELL, EDGES).predict()
    assert (np.abs(mean - expected) < 3.5 * error).all()
    assert (results[0].s_mean.values ** 2 * mean)[3:].argmax() == 1  # 95 to 115
    assert mean[4] - mean[3] > -3 * error[4] + expected[4] - expected[3]


@pytest.mark.slow
def test_in_finer_shells_too_by_the_independent_estimator(mocks):
    estimator = GridEstimator(mocks[2])
    xi = np.array([estimator.measure(*catalog) for catalog in mocks[1][:60]])
    mean, error = mean_and_error(xi)
    assert np.all(np.abs(mean - estimator.predict()) < 3.5 * error)
    assert error[0] < 0.015 * mean[0]
    rise, rise_error = mean_and_error(xi[:, 8] - xi[:, 6])  # 100-110 over 80-90
    assert rise > 4 * rise_error
    assert 6 + np.argmax(mean[6:]) == 8


@pytest.mark.slow
def test_jackknife_errors_are_within_30_percent_of_the_scatter_of_100_mocks(results):
    scatter = np.std([result.xi2 for result in results], axis=0, ddof=1)
    jackknife = np.sqrt(np.mean([result.xi2_error**2 for result in results], axis=0))
    np.testing.assert_allclose(jackknife / scatter, 1, atol=0.3)
