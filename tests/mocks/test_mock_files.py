"""What `mock` writes, and what it refuses."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import stats

from conker_dask.errors import ConkerError, ConkerWarning
from conker_dask.mocks import mock, survey

SMALL = {"galaxies": 3000, "ra": (-5, 5), "dec": (0, 10), "redshift": (0.45, 0.6)}


def assert_same_distribution(first, second, weight=None):
    for column in ("RA", "DEC", "Z"):
        edges = np.quantile(second[column], np.linspace(0, 1, 11)[1:-1])
        counts = np.bincount(np.digitize(first[column], edges), weight)
        noise = np.sqrt(0.1 * (1.1 / len(first) + 1 / len(second)))
        np.testing.assert_allclose(counts / counts.sum(), 0.1, atol=4 * noise)


def completeness(rows):
    return rows["WEIGHT_SYSTOT"] * (rows["WEIGHT_CP"] + rows["WEIGHT_NOZ"] - 1)


def test_files_are_valid_fits_in_boss_columns(tmp_path):
    files = mock(tmp_path / "new" / "folder", **SMALL)
    common = {"RA": "D", "DEC": "D", "Z": "E", "WEIGHT_FKP": "E", "NZ": "E"}
    extra = dict.fromkeys(["WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ"], "E")
    for path, rows, formats in [
        (files.galaxies, 3000, common | extra),
        (files.randoms, 30_000, common),
    ]:
        assert path.stat().st_size % 2880 == 0
        with fits.open(path) as hdus:
            hdus.verify("exception")
            table = hdus[1].data
            assert {column.name: column.format for column in table.columns} == formats
            assert len(table) == rows
            np.testing.assert_allclose(table["WEIGHT_FKP"], 1 / (1 + 1e4 * table["NZ"]), rtol=1e-6)
            for column in ("DEC", "Z"):  # any run of rows is a fair sample
                assert stats.ks_2samp(table[column][:500], table[column][500:]).pvalue > 1e-3
    assert {path.name for path in files.randoms.parent.iterdir()} == {
        "galaxies.fits",
        "randoms.fits",
    }


@pytest.mark.slow
def test_nz_is_the_weighted_comoving_density(tmp_path):
    rows = fits.getdata(mock(tmp_path, galaxies=200_000, randoms=0, bias=0, omega_m=0.25).galaxies)
    edges = np.linspace(0.43, 0.7, 7)
    sky = 80 / 360 * (np.sin(np.radians(27)) + np.sin(np.radians(6))) / 2
    volumes = sky * np.diff(FlatLambdaCDM(100, 0.25).comoving_volume(edges).value)
    summed, _ = np.histogram(rows["Z"], edges, weights=completeness(rows) / rows["NZ"])
    np.testing.assert_allclose(summed, volumes, rtol=0.03)


@pytest.mark.parametrize(
    ("ra", "dec", "redshift"),
    [
        ((350, 20), (-10, 10), (0.4, 0.6)),
        ((0, 360), (70, 90), (0.1, 0.3)),
        ((100, 330), (-90, -20), (0.2, 0.3)),
        ((-180, 180), (-90, 90), (0, 3.5)),
        ((10, 10.01), (45, 45.01), (2, 3)),
        ((0, 90), (0, 30), (0, 1e-4)),
    ],
)
def test_galaxies_and_randoms_fill_any_footprint_alike(tmp_path, ra, dec, redshift):
    files = mock(tmp_path, galaxies=30_000, bias=0, ra=ra, dec=dec, redshift=redshift)
    galaxies, randoms = fits.getdata(files.galaxies), fits.getdata(files.randoms)
    sines = np.sin(np.radians(dec))
    u = (randoms["RA"] - ra[0]) % 360 / ((ra[1] - ra[0]) % 360 or 360)
    v = (np.sin(np.radians(randoms["DEC"])) - sines[0]) / (sines[1] - sines[0])
    assert min(stats.kstest(u, "uniform").pvalue, stats.kstest(v, "uniform").pvalue) > 1e-3
    for rows in (galaxies, randoms):
        assert 0 <= rows["RA"].min() <= rows["RA"].max() < 360
        assert dec[0] <= rows["DEC"].min() <= rows["DEC"].max() <= dec[1]
        assert redshift[0] < float(rows["Z"].min()) < float(rows["Z"].max()) < redshift[1]
    assert_same_distribution(galaxies, randoms, completeness(galaxies))


def test_a_survey_smaller_than_a_cell_can_be_clustered(tmp_path):
    files = mock(tmp_path, galaxies=1000, randoms=0, redshift=(0, 1e-4))
    assert files.randoms is None
    assert np.unique(fits.getdata(files.galaxies)["RA"]).size == 1000


def test_a_member_depends_on_seed_and_number_alone(tmp_path):
    def contents(name, **options):
        mock(tmp_path / name, **SMALL, **options)
        return [path.read_bytes() for path in sorted((tmp_path / name).iterdir())]

    one, two, three = (contents(str(count), count=count, seed=7) for count in (1, 2, 3))
    assert one[0] == two[0]
    assert two[:2] == three[:2]
    assert one[-1] == two[-1] == three[-1]
    other = contents("other", seed=8)
    assert len({content[-5000:] for content in three + other}) == 6


def test_piece_size_does_not_change_the_distribution(tmp_path, monkeypatch):
    options = SMALL | {"galaxies": 40_000, "randoms": 5000}
    usual = mock(tmp_path / "usual", **options)
    monkeypatch.setattr(survey, "PIECE", 777)
    small = mock(tmp_path / "small", **options)
    assert usual.randoms.read_bytes() == small.randoms.read_bytes()
    assert_same_distribution(fits.getdata(small.galaxies), fits.getdata(usual.galaxies))


def test_existing_files_are_kept_unless_overwritten(tmp_path):
    (tmp_path / "randoms.fits").write_text("precious")
    with pytest.raises(ConkerError, match=r"randoms\.fits exists"):
        mock(tmp_path, **SMALL)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    assert len(fits.getdata(mock(tmp_path, overwrite=True, **SMALL).randoms)) == 30_000
    with pytest.warns(ConkerWarning, match=r"older catalog.*galaxies\.fits"):
        mock(tmp_path, overwrite=True, count=2, **SMALL)
    with pytest.raises(ConkerError, match="cannot make this folder"):
        mock(tmp_path / "randoms.fits", **SMALL)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(self, count, rng):
        yield np.zeros(10, survey.RANDOM_ROW)
        raise OSError(28, "No space left on device")

    files = mock(tmp_path, **SMALL)
    before = files.randoms.read_bytes()
    monkeypatch.setattr(survey.Survey, "randoms", full_disk)
    with pytest.raises(ConkerError, match="No space left"):
        mock(tmp_path, overwrite=True, **SMALL)
    assert files.randoms.read_bytes() == before
    assert set(tmp_path.iterdir()) == set(files)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("galaxies", 0),
        ("galaxies", 2.5),
        ("randoms", -1),
        ("seed", -1),
        ("count", "3"),
        ("bias", -1),
        ("bias", np.nan),
        ("omega_m", 30.7),
        ("ra", (10, 10)),
        ("ra", (-10, 360)),
        ("ra", "12"),
        ("dec", (20, 10)),
        ("dec", (0, 91)),
        ("redshift", 0.5),
        ("redshift", (-0.1, 0.5)),
        ("redshift", (0.5, 0.500000001)),
        ("redshift", (0.5, 0.50001)),
    ],
)
def test_bad_arguments_are_named_and_write_nothing(tmp_path, name, value):
    with pytest.raises(ConkerError, match=name):
        mock(tmp_path / "out", **{name: value})
    assert not (tmp_path / "out").exists()
