"""The help and the shell's completion."""

import os
import re
import subprocess
import sys

import pytest

from conker_dask.cli import call
from conker_dask.cli.flags import FIRST_RUN
from conker_dask.pipeline.settings import flag

CONKER = [sys.executable, "-m", "conker_dask"]


@pytest.fixture
def help_of(capsys, monkeypatch):
    def printed(command):
        monkeypatch.setenv("COLUMNS", "80")
        with pytest.raises(SystemExit, match="0"):
            call([command, "--help"])
        return capsys.readouterr().out

    return printed


def listed(text):
    return set(re.findall(r"(?m)^  (--[\w-]+)", text))


@pytest.mark.parametrize("command", ["run", "ensemble", "null"])
def test_the_first_screen_has_the_flags_of_a_first_run(help_of, command):
    text = help_of(command)
    wanted = set(map(flag, FIRST_RUN))
    assert wanted <= listed("\n".join(text.splitlines()[:24]))
    assert not re.findall(r"\b(?:W0|B0|painted)\b", text)


def test_the_twins_of_flags_are_given_as_a_rule(help_of):
    text = help_of("run")
    assert "Put cross- before a flag" in text
    assert not [name for name in listed(text) if name.startswith(("--cross-", "--randoms-"))]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "conker_dask", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--cell-size" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "conker_dask.cli" in imported
    assert not imported & {"numpy", "dask", "xarray", "astropy", "zarr", "pandas", "fsspec"}


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("conker ens", "ensemble"),
        ("conker run --jack", "--jackknife"),
        ("conker run --cross-sur", "--cross-survey"),
        ("conker run --survey d", "desi"),
    ],
)
def test_shell_completion(typed, offered, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asked = {"_ARGCOMPLETE": "1", "COMP_LINE": typed, "COMP_POINT": str(len(typed))}
    subprocess.run(
        CONKER, env=os.environ | asked | {"_ARGCOMPLETE_STDOUT_FILENAME": "out"}, check=True
    )
    with open("out") as file:
        assert file.read().split() == [offered]
