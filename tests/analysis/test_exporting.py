"""Exports, read back as their own projects read them."""

import h5py
import numpy as np
import oracles
import pytest
from oracles import assert_close

import conker_dask as ck
from conker_dask.cli import call

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
BOX = {"box_size": 60, "cell_size": 5, "edges": "6:26:5"}


@pytest.fixture(scope="module")
def result():
    return ck.run(oracles.points(1, 300), **BOX, ells=[4], ells4=2, jackknife=4)


@pytest.fixture(scope="module")
def wedged():
    options = {"wedges": 3, "split": 2, "ells": [2], "ap": (1.05, 0.98), "jackknife": 4}
    return ck.run(oracles.points(1, 300), **BOX, **options, order=2)


@pytest.fixture(scope="module")
def suite():
    return ck.ensemble([oracles.points(n, 300) for n in (2, 3, 4)], **BOX, order=2)


def jackknife_covariance(result):
    samples = result.xi2_poles_realisations.sel(ell=[0, 2, 4]).values.reshape(4, -1)
    return 3 * np.cov(samples.T, ddof=0)


def leaves(tree):
    assert tree["name"].asstr()[()] == "count2_correlation_poles"
    assert tree["labels_names"].asstr()[()] == "ells"
    found = {int(label): tree[label] for label in tree["labels_values"].asstr()}
    for ell, leaf in found.items():
        assert (leaf["name"].asstr()[()], leaf["meta/ell"][()]) == ("count2_correlation_pole", ell)
        assert list(leaf["coords_names"].asstr()) == ["s"]
        assert list(leaf["values_names"].asstr()) == ["value", "RR0", "norm"]
        assert {leaf[name].shape for name in ("value", "RR0", "norm")} == {leaf["s"].shape}
        assert leaf["s_edges"].shape == (len(leaf["s"]), 2)
    return found


def test_lsstypes(result, tmp_path):
    paths = ck.export(result, "lsstypes", tmp_path / "xi.h5", z_eff=0.5)
    assert paths == [str(tmp_path / f"xi{end}.h5") for end in ("", "_window", "_covariance")]
    with h5py.File(paths[0]) as xi, h5py.File(paths[1]) as window, h5py.File(paths[2]) as errors:
        assert xi.attrs["zeff"] == 0.5
        for tree in (xi, window["observable"], errors["observable"]):
            poles = leaves(tree)
            assert list(poles) == [0, 2, 4]
            assert_close([p["value"] for p in poles.values()], result.xi2_poles[::2])
        assert poles[2]["s_edges"][1].tolist() == [11, 16]
        # The first shell holds the offsets of sqrt(2), sqrt(3) and 2 cells, in a box of 12^3.
        assert poles[0]["RR0"][0] == pytest.approx((12 + 8 + 6) / 12**3)
        assert errors["name"].asstr()[()] == "covariance_matrix"
        assert_close(errors["value"], jackknife_covariance(result))
        assert window["name"].asstr()[()] == "window_matrix"
        model = [(1 + ell) * leaf["s"][:] for ell, leaf in leaves(window["theory"]).items()]
        ours = ck.window(result, "xi2_poles")
        expected = (ours * (1 + ours.ell_model) * ours.r).sum(["ell_model", "r"])
        assert_close(window["value"][:] @ np.ravel(model), expected.sel(ell=[0, 2, 4]).data.ravel())


def test_pycorr(result, suite, tmp_path):
    (path,) = ck.export(result, format="pycorr", out=tmp_path / "xi.txt")
    lines = (tmp_path / "xi.txt").read_text().splitlines()
    *facts, names = (line[2:] for line in lines if line.startswith("# "))
    facts = dict(line.split(" = ") for line in facts)
    assert [facts[key] for key in ("mode", "autocorr", "los_type")] == ["smu", "True", "z"]
    assert names == "smid savg corr0(s) corr2(s) corr4(s) std0(s) std2(s) std4(s)"
    poles = [*result.xi2_poles[::2], *result.xi2_poles_error[::2]]
    np.testing.assert_allclose(np.loadtxt(path).T, [result.s1, result.s_mean, *poles])

    errors = suite.xi2.std("mock", ddof=1)
    data = ck.run(oracles.points(1, 300), **BOX, order=2)
    for source, xi in [(suite, suite.xi2_mean), (ck.combine(data, errors=suite), data.xi2)]:
        ck.export(source, "pycorr", path, overwrite=True)
        np.testing.assert_allclose(np.loadtxt(path).T[2:], [xi, errors])


def test_euclidlib_reads_ours(result, tmp_path):
    reader = pytest.importorskip("euclidlib.le3.twopcf_gc")
    (path,) = ck.export(result, "euclid", tmp_path / "xi.fits", z_eff=1.2)
    xi = reader.twopoint_correlation_multipoles(path)["SPE", "SPE", 0, 0]
    np.testing.assert_array_equal(xi.s, result.s1)
    np.testing.assert_array_equal(xi.multipoles, result.xi2_poles.fillna(0))
    known = xi.fiducial_cosmology
    assert (xi.zeff, known["H0"], known["Omega_m0"]) == (1.2, 100, 0.307)
    blocks = reader.twopoint_correlation_multipole_covariance(path)["SPE", "SPE", 0, 0].covariance
    matrix = np.block([[blocks[f"{a}-{b}"] for b in "024"] for a in "024"])
    assert_close(matrix, jackknife_covariance(result))


def test_wedges_and_splits(wedged, tmp_path):
    options = {"statistic": "xi2_wedges"}
    (path,) = ck.export(wedged, "pycorr", tmp_path / "xi.txt", **options)
    text = (tmp_path / "xi.txt").read_text()
    assert "# qpar = 1.05\n# qperp = 0.98\n# smid savg corr(s,[0.00,0.33]) corr(s,[0.33," in text
    assert_close(np.loadtxt(path).T[2:], [*wedged.xi2_wedges, *wedged.xi2_wedges_error])

    paths = ck.export(wedged, "lsstypes", tmp_path / "wedges.h5", **options)
    with h5py.File(paths[0]) as xi, h5py.File(paths[1]) as errors:
        assert xi["name"].asstr()[()] == "count2correlationwedges"
        assert list(xi["labels_values"].asstr()) == ["w1", "w2", "w3"]
        assert_close(xi["w2/meta/mu_edges"], [1 / 3, 2 / 3])
        assert_close(xi["w3/value"], wedged.xi2_wedges[2])
        assert_close(xi["w3/RR0"][:] * xi["w3/norm"], wedged.denominator2_wedges[2])
        assert_close(np.diag(errors["value"]), wedged.xi2_wedges_error.data.ravel() ** 2)

    paths = ck.export(wedged, "lsstypes", tmp_path / "splits.h5", statistic="xi2_split_poles")
    with h5py.File(paths[0]) as xi, h5py.File(paths[1]) as errors:
        assert [xi[key].asstr()[()] for key in ("name", "labels_names")] == [
            "tree_base",
            "quantiles",
        ]
        values = [[p["value"] for p in leaves(xi[q]).values()] for q in xi["labels_values"].asstr()]
        assert_close(values, wedged.xi2_split_poles)
        assert_close(np.diag(errors["value"]), wedged.xi2_split_poles_error.data.ravel() ** 2)
    with pytest.raises(ck.ConkerError, match="no place for splits"):
        ck.export(wedged, "euclid", tmp_path / "xi.fits", statistic="xi2_split")


def test_euclidlib_reads_our_wedges(wedged, tmp_path):
    reader = pytest.importorskip("euclidlib.le3.twopcf_gc")
    (path,) = ck.export(wedged, "euclid", tmp_path / "xi.fits", statistic="xi2_wedges", z_eff=1)
    xi = reader.twopoint_correlation_polar(path)["SPE", "SPE", 0, 0]
    assert_close(xi.mu, [1 / 6, 1 / 2, 5 / 6])
    np.testing.assert_array_equal(xi.s, wedged.s1)
    np.testing.assert_array_equal(xi.correlation, wedged.xi2_wedges.T)


def test_encore(result, tmp_path):
    paths = ck.export(result, "encore", tmp_path / "box")
    kinds = ("2", "3", "4", "discon_4")
    assert paths == [str(tmp_path / f"box.zeta_{kind}pcf.txt") for kind in kinds]
    assert_close(np.loadtxt(paths[0], skiprows=5), result.xi2)
    header = "## Order: 4\n## Bins: 4\n## Minimum Radius = 6.00e+00\n## Maximum Radius = 2.60e+01\n"
    assert (tmp_path / "box.zeta_3pcf.txt").read_text().startswith(header)

    # Summed over encore's basis, the 3pcf is the same function of the opening angle.
    bins, rows = np.loadtxt(paths[1], int, skiprows=6, max_rows=2), np.loadtxt(paths[1], skiprows=8)
    np.testing.assert_array_equal(bins, np.triu_indices(4, 1))
    ell, legendre = rows[:, 0], np.polynomial.legendre.legvander(np.linspace(-1, 1, 7), 4)
    basis = legendre * (-1) ** ell * np.sqrt(2 * ell + 1) / (4 * np.pi)
    assert_close(basis @ rows[:, 1:], legendre @ result.xi3_poles.values[:, *bins])

    even = result.xi4_poles_disconnected[result.parity > 0]
    for path, ours in [(paths[2], result.xi4_poles), (paths[3], even)]:
        bins, rows = np.loadtxt(path, int, skiprows=6, max_rows=3), np.loadtxt(path, skiprows=9)
        np.testing.assert_array_equal(rows[:, :3].T, [ours.ell1, ours.ell2, ours.ell3])
        assert_close(rows[:, 3:], ours.values[:, *bins])


def test_refusals_write_nothing(result, suite, tmp_path):
    ck.export(result, "encore", tmp_path / "old")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for source, format, name, options, message in [
        (suite, "euclid", "xi.fits", {}, "--ells 0,2,4"),
        (result, "lsstypes", "xi.txt", {}, r"\.h5"),
        (result, "nbodykit", "xi.txt", {}, "one of lsstypes"),
        (result, "pycorr", "xi.txt", {"z_eff": -1}, "--z-eff"),
        (result, "pycorr", "xi.txt", {"statistic": "xi3"}, "has xi2, xi2_poles"),
        (result, "pycorr", "", {"overwrite": True}, "is a directory"),
        (result.isel(s1=[0, 1, 3]), "encore", "new", {}, "--edges"),
        (result.assign_attrs(kernel="ball"), "pycorr", "xi.txt", {}, "--kernel"),
        (result, "encore", "old", {}, "--overwrite"),
        (suite, "encore", "old", {"overwrite": True}, "3pcf.txt exists.*nothing to replace"),
    ]:
        with pytest.raises(ck.ConkerError, match=message):
            ck.export(source, format, tmp_path / name, **options)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_command_and_logarithmic_edges(tmp_path, capsys):
    np.save(tmp_path / "box.npy", np.random.default_rng(0).random((100, 3)) * 60)
    (tmp_path / "run.toml").write_text('data = "box.npy"\nbox_size = 60\nedges = "log:6:24:2"')
    run = ["run", "--config", f"{tmp_path}/run.toml", "--out", f"{tmp_path}/run", "--no-report"]
    assert call([*run, "--order", "2"]) == 0
    export = ["export", f"{tmp_path}/run", "--format", "pycorr", "--out", f"{tmp_path}/xi.txt"]
    assert [call(export), call(export), call([*export, "--overwrite"])] == [0, 1, 0]
    assert np.loadtxt(tmp_path / "xi.txt")[:, 0].tolist() == [9, 18]
    for edges in ("log:0:20:3", "log:20:10:3", "log:5:20:2.5", "log:5:20", "log:5:20:0", "log:a"):
        capsys.readouterr()
        assert call([*run, "--edges", edges]) == 1
        assert "log:START:STOP:BINS" in capsys.readouterr().err
