"""The demo ends with commands that work where it was started."""

import os
import shlex
import sys
import sysconfig

import pytest

from conker_dask.cli import call, demo


@pytest.fixture
def suggested(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CONKER_COMMAND", raising=False)
    monkeypatch.setattr(demo, "GALAXIES", 2000)
    monkeypatch.setattr(demo, "RANDOMS", 8000)
    monkeypatch.setattr(demo, "RUN", {"edges": "40:120:40", "cell_size": 40})
    monkeypatch.setattr(demo, "_draw", lambda out: None)

    def run(**environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        assert call(["demo"]) == 0
        return shlex.split(capsys.readouterr().out.replace("\\\n", "").splitlines()[-2])

    return run


def test_the_suggested_run(suggested):
    assert suggested(PATH="")[:4] == [sys.executable, "-m", "conker_dask", "run"]
    assert suggested(PATH=sysconfig.get_path("scripts"))[:2] == ["conker", "run"]
    words = suggested(CONKER_COMMAND="./dev conker")
    assert words[:3] == ["./dev", "conker", "run"]
    assert call(words[2:]) == 0
    assert os.path.isfile("mine/result.nc")
