"""Kills, signals and a full disk: afterwards, the same numbers."""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from small_run import RICH, assert_same, command, until

import conker_dask as ck

CHANGE = r"^(os\.|open)"
STAGES = {
    "claiming": r"\.conker(/manifest.*|/leases)?$|\.zarr$",
    "reading": r"\.scratch/",
    "mapping": r"fields\.zarr/(?!\.scratch)",
    "convolution": r"cube\.zarr/",
    "summation": r"/sums/",
    "publishing": r"\.(csv|toml|nc)",
}


def assert_nothing_misleads(out, expected, plain=None):
    """Whatever opens at all is whole. `plain` is the result without further statistics."""
    with suppress(ck.ConkerError):
        assert_same(ck.open_result(out), expected)
    with suppress(ck.ConkerError):
        assert_same(ck.correlate(ck.open_cube(out / "cube.zarr")).compute(), plain or expected)
    with suppress(ck.ConkerError):
        fields = ck.open_fields(out / "fields.zarr")
        assert float(fields["R"].sum()) == pytest.approx(expected.attrs["weight_sum"])


def assert_tidy(out):
    left = [path for path in out.rglob("*") if re.search(r"partial$|scratch", path.name)]
    assert not [path for path in left if ".conker" not in path.parent.parts]


def moments(outcome, out, stages, count):
    """Patterns for `count` seeded changes in each stage, in the order that the run made them."""
    changes = [re.sub(r"\.\w+\.partial$", "", event) for event in outcome.matching(CHANGE)]
    changes = [event for event in dict.fromkeys(changes) if str(out) in event]
    # Between a folder and its first file, a directory does not yet say that it is ours.
    chosen = {f"os.mkdir {out}/.conker", f"open {out}/fields.zarr/zarr.json"}
    for stage, pattern in stages.items():
        within = [event for event in changes if re.search(pattern, event)]
        chosen |= {*random.Random(stage).sample(within, count)}
    return [
        rf"^{re.escape(event)}(\.\w+\.partial)?$" for event in sorted(chosen, key=changes.index)
    ]


STATISTICS = {
    "cells": RICH | {"diagonal": 4, "ells4": 1, "edges": [5, 8, 11, 15]},
    "clouds": {"assignment": "cic", "wedges": 2, "split": 2, "cell_size": 8, "edges": [16, 32]},
}


@pytest.mark.parametrize("kind", STATISTICS)
def test_sigkill_in_every_stage_with_every_statistic(conker, out, tiled, kind):
    options, stages = STATISTICS[kind] | {"memory": tiled["memory"] + 5_000_000}, STAGES
    if kind == "clouds":
        files = [tiled["randoms"].replace("?", numbers) for numbers in ("[01]", "2")]
        options |= dict(zip(("randoms", "shifted"), files, strict=True))
        stages = STAGES | {"smoothing": r"density\.zarr/", "shifted": r"\.scratch/shifted"}
    undisturbed = conker(ok=True, **options)
    rich, plain = ck.open_result(out), ck.correlate(ck.open_cube(out / "cube.zarr")).compute()
    shutil.rmtree(out)
    for at in moments(undisturbed, out, stages, 3 if kind == "cells" else 1):
        killed = conker(harm="SIGKILL", at=at, **options)
        if killed.status == 0:  # it had got past that moment already
            assert_same(out, rich)
            shutil.rmtree(out)
            killed = conker(harm="SIGKILL", at=at, **options)
        assert killed.status == -9, killed.text
        assert_nothing_misleads(out, rich, plain)
    conker(ok=True, **options)
    assert_same(out, rich)
    assert_tidy(out)


@pytest.mark.parametrize("nth", [2, 25])
def test_sigkill_while_overwriting(conker, finished, expected, nth):
    killed = conker(overwrite=True, cell_size=4, harm="SIGKILL", at="^os.remove", nth=nth)
    assert killed.status == -9
    assert_nothing_misleads(finished, expected)
    conker(ok=True)
    assert_same(finished, expected)


def test_sigkill_while_setting_results_aside(conker, finished, expected):
    assert conker(edges=[5, 15], harm="SIGKILL", at="^os.rename .*earlier", nth=2).status == -9
    conker(ok=True)
    assert_same(finished, expected)


def test_a_disk_that_fills_up_in_every_stage(conker, out, expected):
    for stage in STAGES.values():
        conker(harm="full", at=f"^open .*({stage})", nth=1).refused("No space left", "repeat")
        assert_nothing_misleads(out, expected)
    conker(ok=True)
    assert_same(out, expected)
    assert_tidy(out)


def test_a_write_that_the_system_cuts_short(conker, out, expected):
    conker(file_limit=100_000).refused("File too large", "repeat")
    conker(ok=True)
    assert_same(out, expected)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_signals_stop_quietly(conker, out, expected, name):
    for stage in ("reading", "convolution", "publishing"):
        stopped = conker(harm=name, at=f"^open .*({STAGES[stage]})", nth=1)
        assert stopped.status == 128 + getattr(signal, name)
        assert stopped.text.endswith("Repeat the command to carry on from here.\n")
        assert "Traceback" not in stopped.text
    conker(ok=True)
    assert_same(out, expected)


def test_a_long_task_does_not_hold_up_the_stop(conker, out, expected):
    stopped = conker(harm="hang", at=r"^open .*cube\.zarr/W/c", nth=1, overwrite=True)
    assert stopped.status == 128 + signal.SIGTERM
    assert "without --overwrite" in stopped.text
    conker(ok=True)
    assert_same(out, expected)


@pytest.mark.parametrize("module", ["numpy._core._multiarray_umath", "pandas._libs.lib"])
def test_ctrl_c_during_an_import_that_would_hide_it(tiled, out, module):
    script = f"""
import os, signal, sys
from conker_dask.cli import main

class Importer:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                os.kill(os.getpid(), signal.SIGINT)
                signal.pause()
            except KeyboardInterrupt as error:
                raise ImportError("as extension modules do") from error

sys.meta_path.insert(0, Importer())
main()
"""
    words = [sys.executable, "-c", script, *command(tiled | {"out": out})]
    ended = subprocess.run(words, capture_output=True, text=True, timeout=240)
    assert ended.returncode == 130
    assert ended.stderr.strip() == "Stopped. Repeat the command to carry on from here."


@pytest.mark.parametrize("moment", ["starting", "working"])
@pytest.mark.slow
def test_stopping_a_local_cluster_leaves_no_process(tiled, out, tmp_path, moment):
    """Ctrl-C reaches the whole group while the workers import; SIGTERM only us, at work."""
    options = tiled | {"out": out, "workers": 2, "memory": "1GB", "cell_size": 1, "no_cube": True}
    log = tmp_path / "log"
    with log.open("w") as stream:
        words = [sys.executable, "-m", "conker_dask", *command(options)]
        run = psutil.Popen(words, stdout=stream, stderr=stream, start_new_session=True)
    try:
        until(lambda: len(run.children()) >= 3 or run.poll() is not None)
        if moment == "working":
            until(lambda: "mapping" in log.read_text() or run.poll() is not None)
        children = run.children(recursive=True)
        os.killpg(run.pid, signal.SIGINT) if moment == "starting" else run.terminate()
        assert run.wait(240) == (130 if moment == "starting" else 143)
        until(lambda: not any(map(is_alive, children)))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
    assert log.read_text().endswith("carry on from here.\n")
    assert "Traceback" not in log.read_text()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
