"""Who may work in a directory or store."""

import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from dask.callbacks import Callback
from small_run import EDGES, snapshot, until

import conker_dask as ck
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime import lease
from conker_dask.runtime.location import Location
from conker_dask.runtime.store_attrs import held_store


def test_a_second_live_run_is_refused(conker, finished):
    directory = RunDirectory(Location.of(finished))
    with lease.leased(directory.private / "leases", directory.location):
        second = conker(overwrite=True)
    second.refused("in use by another run", f"process {os.getpid()}")
    assert not second.matching(r"^(os\.|open)")
    conker(ok=True)


def test_of_runs_that_start_together_exactly_one_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 100)
    place, together, refused = Location.of(tmp_path), threading.Barrier(2), threading.Event()
    names = Location.names

    def look_together(self):
        together.wait(100)
        found = names(self)
        together.wait(100)
        return found

    def attempt(_):
        try:
            with lease.leased(place, place):
                return refused.wait(100)
        except ck.ConkerError:
            return refused.set()

    monkeypatch.setattr(Location, "names", look_together)
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(attempt, range(2))) == {True, None}


@pytest.mark.parametrize("where", [{"host": "node7"}, {"namespace": "pid:[1]"}, {"born": 1.0}])
def test_a_run_elsewhere_blocks_only_while_its_heart_beats(tmp_path, monkeypatch, where):
    place, theirs = Location.of(tmp_path), tmp_path / "theirs.json"
    with lease.leased(place, place):
        holder = json.loads(next(tmp_path.iterdir()).read_text()) | where

    def beat(_):
        theirs.write_text(json.dumps(holder | {"beat": time.time()}))

    beat(0)
    monkeypatch.setattr(lease, "time", SimpleNamespace(**vars(time) | {"sleep": beat}))
    with pytest.raises(ck.ConkerError, match="in use"), lease.leased(place, place):
        pass
    lease.time.sleep = lambda seconds: None
    with lease.leased(place, place):
        assert not theirs.exists()


def test_a_held_lease_is_refreshed(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.01)
    with lease.leased(Location.of(tmp_path), Location.of(tmp_path)):
        (mine,) = tmp_path.glob("*.json")
        first = mine.read_text()
        until(lambda: mine.read_text() != first)
    assert not list(tmp_path.iterdir())


def test_a_lost_lease_is_not_taken_back(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.01)
    place, looks, check = Location.of(tmp_path), [], Location.check_lease
    with lease.leased(place, place) as held:
        (held / "kept").write(b"")
        monkeypatch.setattr(Location, "check_lease", lambda self: looks.append(1) or check(self))
        until(lambda: not [file.unlink(missing_ok=True) for file in tmp_path.glob("*.json")])
        looks.clear()
        until(lambda: len(looks) > 3)
        for change in ((held / "new").write, (held / "kept").remove, lambda: held.move(place)):
            with pytest.raises(ck.ConkerError, match="no longer holds its lease"):
                change()
        assert os.listdir(tmp_path) == ["kept"]


@pytest.mark.parametrize("moment", [".scratch/*/*.bin", "W/c.*", "sums/*/*.npz"])
def test_a_run_that_lost_its_lease_writes_nothing_more(tiled, out, moment):
    left = {}

    def take_over(*_):
        if not left and list(out.rglob(moment)):
            next(out.glob(".conker/leases/*.json")).unlink()
            left.update(snapshot(out))

    with Callback(pretask=take_over), pytest.raises(ck.ConkerError, match="no longer holds"):
        ck.run(**tiled, out=out)
    assert snapshot(out) == left


def test_paint_and_convolve_take_a_lease(tiled, finished, tmp_path):
    fields = ck.open_fields(finished / "fields.zarr")
    makers = {
        "fields": lambda **how: ck.paint(tiled["data"], tiled["randoms"], **how),
        "cube": lambda **how: ck.convolve(fields, edges=EDGES, **how),
    }
    run = Location.of(finished)
    for content, make in makers.items():
        alone = tmp_path / f"{content}.zarr"
        with held_store(alone, content), pytest.raises(ck.ConkerError, match="in use"):
            make(store=alone)
        make(store=alone)
        assert not list(alone.glob(".*"))
        with (
            lease.leased(run / ".conker/leases", run),
            pytest.raises(ck.ConkerError, match="in use"),
        ):
            make(store=finished / alone.name, overwrite=True)
