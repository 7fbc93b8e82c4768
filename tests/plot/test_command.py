"""`conker plot` and `conker demo`, and the reference table."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conker_dask as ck
from conker_dask.cli import call, demo

PNG = b"\x89PNG"


def test_directories_are_recognised_in_any_order(plot, runs):
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.gallery import figures

    roles = {"null": "randoms", "shells": "calibration", "suite": "mocks"}
    roles |= {"kept": "data", "removed": "data"}
    sources = open_sources([runs / name for name in roles])
    assert {source.name: source.role for source in sources} == roles
    reference = plot.read_reference(runs / "kept/xi2.csv")
    drawn = dict(figures(sources, reference=reference, radius=36))
    assert set(drawn) == {
        *("xi2", "diagonals", "xi3", "xi2_poles", "xi3_poles", "self_pairs", "errors"),
        *("correlation", "slice", "regions", "distribution", "calibration"),
    }
    assert_allclose(drawn["xi2"].axes[1].containers[0][0].get_ydata().astype(float), 0, atol=1e-6)
    captions = {figure.get_supxlabel() for figure in drawn.values()}
    assert captions == {"Lengths in Mpc/h; omega_m = 0.307, omega_k = 0, h0 = 100"}
    assert drawn["slice"].axes[0].get_title().startswith("$s$ = 37.5")
    stored, remade, null = drawn["distribution"].axes[0].patches
    assert [patch.get_label() for patch in (stored, remade, null)] == ["kept", "removed", "null"]
    assert_allclose(remade.get_data().edges, stored.get_data().edges, rtol=1e-3, atol=1e-3)


def test_a_radius_outside_the_cube_is_refused(plot, runs, tmp_path, capsys):
    for name, radius in (("kept", "45.1"), ("removed", "9"), ("shells", "500")):
        assert call(["plot", str(runs / name), "--radius", radius, "--out", str(tmp_path)]) == 1
        error = capsys.readouterr().err
        assert f"--radius for {name}: A radius of {radius} is outside" in error
        assert "between 10 and 45 Mpc/h" in error
    assert not list(tmp_path.iterdir())


def test_a_radius_outside_one_directory_of_several_is_a_warning(plot, runs):
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.gallery import figures

    (whole,) = open_sources([runs / "shells"])
    near = replace(whole, name="near", result=whole.result.isel(s1=[0, 1]))
    with pytest.warns(ck.ConkerWarning, match="near.*between 10 and 30.*first shell"):
        drawn = [figure for _, figure in figures([whole, near], reference=None, radius=31)]
    titles = [figure.axes[0].child_axes[0].get_title() for figure in drawn]
    assert titles == ["shell from 30 to 45", "shell from 10 to 20"]


def test_figures_in_a_run_directory_replace_only_their_own(plot, runs, tmp_path, capsys):
    run = shutil.copytree(runs / "shells", tmp_path / "shells")
    (run / "calibration.png").write_text("mine")
    assert call(["plot", str(run), "--overwrite"]) == 1
    assert "did not write it" in capsys.readouterr().err
    assert (run / "calibration.png").read_text() == "mine"
    (run / "calibration.png").unlink()
    assert call(["plot", str(run)]) == call(["plot", str(run)]) == 0
    assert (run / "calibration.png").read_bytes().startswith(PNG)


def test_figures_in_a_plain_folder_need_overwrite(plot, runs, tmp_path, capsys):
    (tmp_path / "calibration.pdf").write_text("mine")
    command = ["plot", str(runs / "shells"), "--out", str(tmp_path), "--format", "pdf"]
    assert call(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert call([*command, "--overwrite"]) == 0
    assert [file.read_bytes()[:4] for file in tmp_path.iterdir()] == [b"%PDF"]


def test_what_is_not_a_result_is_refused(plot, tmp_path, capsys):
    assert call(["plot", str(tmp_path / "typo")]) == call(["plot", str(tmp_path)]) == 1
    missing, empty = capsys.readouterr().err.splitlines()
    assert "typo does not exist" in missing
    assert "holds no result.nc" in empty


@pytest.fixture
def small_demo(monkeypatch, tmp_path):
    monkeypatch.setattr(demo, "GALAXIES", 20_000)
    monkeypatch.setattr(demo, "RANDOMS", 80_000)
    coarse = {"edges": "60:180:40", "cell_size": 25, "jackknife": 20}
    monkeypatch.setattr(demo, "RUN", {"assignment": demo.RUN["assignment"], **coarse})
    monkeypatch.chdir(tmp_path)
    return tmp_path / "conker-demo"


@pytest.mark.slow
def test_demo_leaves_a_report_and_figures_with_no_warning(plot, small_demo, capsys):
    assert call(["demo"]) == 0
    assert "warning" not in capsys.readouterr().err
    assert (small_demo / "report.html").is_file()
    for name in ("xi2", "xi3", "slice"):
        assert (small_demo / f"{name}.png").read_bytes().startswith(PNG)

    mock = {"data": small_demo / "mock/galaxies.fits", "randoms": small_demo / "mock/randoms.fits"}
    ck.run(**mock, edges="60:140:40", cell_size=25, assignment="cic", out=small_demo)
    assert not list(small_demo.glob("*.png")), "figures of another measurement must not stay"


def test_demo_without_matplotlib_names_the_install_command(small_demo, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert call(["demo"]) == 0
    assert "pip install '.[plot]'" in capsys.readouterr().out
    assert (small_demo / "report.html").is_file()


def test_demo_leaves_another_run_alone(runs, capsys):
    assert call(["demo", "--out", str(runs / "kept")]) == 1
    assert "another run" in capsys.readouterr().err
    assert not (runs / "kept/mock").exists()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("10 0.5 0.25\n20 -0.1 0.05\n", None),
        ("# r xi0 errorxi0\n20 -0.1 0.05\n10 0.5 0.25\n", None),
        ("sigma;xi;s\r\n0,25;0,5;10\r\n0,05;-0,1;20\r\n", None),
        ("s,xi0,xi2,xi0_err,xi2_err\n10,0.5,9,0.25,9\n20,-0.1,9,0.05,9\n", None),
        ("s_low,s_high,xi,err\n5,15,0.5,0.25\n15,25,-0.1,0.05\n", None),
        ("a,b,c,d\n5,15,0.25,0.5\n15,25,0.05,-0.1\n", "a:b,D,3"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reference_tables(plot, tmp_path, text, columns, encoding):
    (tmp_path / "table.txt").write_bytes(text.encode(encoding))
    table = plot.read_reference(tmp_path / "table.txt", columns=columns)
    assert_allclose([table.s1, table.xi2, table.xi2_error], [[10, 20], [0.5, -0.1], [0.25, 0.05]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 15 0.5 0.2\n15 25 0.1 0.1\n", "not clear which"),
        ("5 15 0.5\n15 25 0.1\n25 35 0.05\n", "look like bin edges"),
        ("s,s2xi,err\n10,50,5\n20,40,4\n", "not clear which"),
        ("s,xi\n10,0.5\n20,nan\n", "row 2"),
        ("s,xi\n10,0.5\n10,0.1\n", "repeat"),
        ("10 0.5 -0.2\n20 0.1 -0.1\n", "not an error"),
    ],
)
def test_doubtful_reference_tables_are_refused(plot, tmp_path, text, message):
    (tmp_path / "table.txt").write_text(text)
    with pytest.raises(ck.ConkerError, match=message):
        plot.read_reference(tmp_path / "table.txt")


def test_the_published_monopole(plot, shared):
    path = shared / "boss-cmass-south/Anderson_2013_CMASSDR11_monopole_prerecon.dat"
    table = plot.read_reference(path)
    assert_allclose([table.s1, table.xi2, table.xi2_error], np.loadtxt(path).T)
