import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import survey

from conker_dask.cli import call

CONKER = [sys.executable, "-m", "conker_dask"]
RUN = ["run", "data.csv", "--randoms", "randoms.csv", "--edges", "8,16,30", "--cell-size", "4"]


@pytest.fixture(autouse=True)
def catalogs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(survey(1, 300)).to_csv("data.csv", index=False)
    pd.DataFrame(survey(2, 900)).to_csv("randoms.csv", index=False)


def test_a_run_leaves_its_files_and_says_what_it_did(capsys):
    assert call([*RUN, "--diagonal", "4", "--where", "ra > 11", "--out", "run"]) == 0
    printed = capsys.readouterr()
    kept = (survey(1, 300)["ra"] > 11).sum()
    assert f"data.csv: {kept} rows used of 300 ({300 - kept} cut)" in printed.out
    assert "weight weight (the plain weight column)" in printed.out
    assert "mapping: done" in printed.err
    assert "\r" not in printed.err
    assert {"fields.zarr", "cube.zarr", "run.toml", "xi4_diag.csv"} < set(os.listdir("run"))
    result = xr.load_dataset("run/result.nc")
    assert f"{result.xi2.values[1]:.5e}" in printed.out
    assert (result.attrs["format_version"], result.attrs["data_rows"]) == (1, kept)
    assert result.xi3.dims == ("s1", "s2")
    assert result.s_low.values.tolist() == [8, 16]
    table = pd.read_csv("run/xi3.csv")
    assert table[["s1", "s2"]].values.tolist() == [[12, 12], [12, 23], [23, 23]]
    np.testing.assert_allclose(table.xi3, result.xi3.values[np.triu_indices(2)], rtol=1e-11)


def test_a_terminal_gets_bars():
    ours, theirs = pty.openpty()
    termios = pytest.importorskip("termios")
    termios.tcsetwinsize(theirs, (24, 100))
    subprocess.run(
        [*CONKER, *RUN, "--out", "run"], stdout=subprocess.PIPE, stderr=theirs, check=True
    )
    shown = os.read(ours, 100_000).decode()
    assert "mapping" in shown
    assert "100% |" in shown


def test_an_error_has_no_traceback_and_a_failing_status():
    done = subprocess.run([*CONKER, *RUN, "--weight", "mass", "--out", "run"], capture_output=True)
    assert done.returncode == 1
    assert done.stderr.startswith(b"error: data.csv: there is no column mass")
    assert b"Traceback" not in done.stderr


def test_a_reader_that_leaves_early_gets_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    words = [*CONKER, "inspect", "data.csv"]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_dry_run_prints_the_plan(capsys):
    assert call([*RUN, "--dry-run"]) == 0
    titles = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert titles[-4:] == ["Grid", "Tiles", "Memory", "Disk"]
    assert sorted(os.listdir()) == ["data.csv", "randoms.csv"]


def test_the_settings_file_repeats_a_run_from_anywhere(monkeypatch):
    flags = ["--no-cube", "--where", "ra > 11", "--omega-m", "0.25", "--ells", "0,1"]
    assert call([*RUN, *flags, "--out", "first"]) == 0
    monkeypatch.chdir("first")
    assert call(["run", "--config", "run.toml", "--out", "../second"]) == 0
    first, second = (xr.load_dataset(f"../{name}/result.nc") for name in ("first", "second"))
    xr.testing.assert_allclose(first, second)
    assert not os.path.exists("../second/cube.zarr")


def test_flags_win_over_the_settings_file(tmp_path):
    (tmp_path / "conf").mkdir()
    text = 'data = "../data.csv"\nrandoms = ["../randoms.csv"]\norder = 4\ncell-size = 4\n'
    (tmp_path / "conf/a.toml").write_text(text + 'edges = [8, 20]\nout = "run"', encoding="utf-16")
    assert call(["run", "--config", "conf/a.toml", "--order", "2"]) == 0
    result = xr.load_dataset("conf/run/result.nc")
    assert (result.attrs["order"], result.attrs["cell_size"]) == (2, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("oder = 3", "a.toml: Unknown setting 'oder'. Did you mean 'order'?"),
        ("edges = 10:20:5", "a.toml: is not valid TOML"),
        ('no_cube = "no"', "--no-cube is 'no'; it must be true or false"),
        ("order = 3", "--out DIR"),
    ],
)
def test_bad_settings_files(tmp_path, capsys, text, message):
    (tmp_path / "a.toml").write_text(text)
    assert call(["run", "--config", "a.toml"]) == 1
    assert message in capsys.readouterr().err


def test_mock_and_inspect(capsys):
    small = "--galaxies 1e3 --randoms 2e3 --ra -3 3 --dec 0 5 --redshift 0.2 0.25"
    assert call(["mock", "--out", "mock", *small.split()]) == 0
    assert call(["inspect", "mock/randoms.fits"]) == 0
    printed = capsys.readouterr().out
    assert "2,000" in printed
    assert "WEIGHT_FKP" in printed
