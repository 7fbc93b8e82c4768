"""What the pipeline finds in catalogs whose clustering is known."""

import numpy as np
import pytest
from astropy.io import fits

import conker_dask as ck
from conker_dask.mocks import input_correlation

PATCH = {"ra": (-15, 15), "dec": (10, 40), "redshift": (0.43, 0.7)}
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
def suite(tmp_path_factory):
    """A hundred mocks, each with its own jackknife."""
    folder = tmp_path_factory.mktemp("suite")
    files = ck.mock(folder, galaxies=80_000, randoms=2_000_000, count=100, **PATCH)
    options = {"cell_size": 10, "survey": "boss"}
    painted = ck.paint(files.galaxies[0], files.randoms, **options)
    ask = {"edges": "20:140:10", "order": 2, "jackknife": 30}
    return files, [ck.run(mock, randoms=painted, **options, **ask) for mock in files.galaxies]


def test_mocks_give_back_their_input_and_its_bao_peak(suite):
    files, results = suite
    xi = np.array([result.xi2 for result in results])
    mean, error = xi.mean(axis=0), xi.std(axis=0) / 10
    # The input, over each shell's spread of true separations, less its mean over the survey.
    s, spread = results[0].s_mean.values, results[0].s_rms.values
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    expected = weights @ input_correlation(s + np.outer(nodes, spread)) / weights.sum()
    expected -= survey_mean(files.randoms)
    assert (np.abs(mean - expected) < 3.5 * error + 0.01 * expected).all()
    assert (s**2 * mean)[6:].argmax() == 2  # 100 to 110
    assert mean[8] - mean[6] > -3 * error[8] + expected[8] - expected[6]


def survey_mean(path):
    from astropy.coordinates import spherical_to_cartesian
    from astropy.cosmology import FlatLambdaCDM

    rows = fits.getdata(path)[:1_000_000]
    r = FlatLambdaCDM(100, 0.307).comoving_distance(rows["Z"].astype(float)).value
    points = np.array(spherical_to_cartesian(r, np.radians(rows["DEC"]), np.radians(rows["RA"])))
    weights = rows["WEIGHT_FKP"][1:] * rows["WEIGHT_FKP"][:-1]
    return np.average(input_correlation(np.linalg.norm(np.diff(points), axis=0)), weights=weights)


def test_jackknife_errors_are_within_30_percent_of_the_scatter_of_100_mocks(suite):
    scatter = np.std([result.xi2 for result in suite[1]], axis=0, ddof=1)
    jackknife = np.sqrt(np.mean([result.xi2_error**2 for result in suite[1]], axis=0))
    np.testing.assert_allclose(jackknife / scatter, 1, atol=0.3)
