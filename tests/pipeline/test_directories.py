"""Whose directory it is, what may be removed from it, and who may work in it."""

import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pandas as pd
import pytest
from small_run import assert_same, catalogs, snapshot, until

import conker_dask as ck
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime import lease
from conker_dask.runtime.location import Location

BAD = [
    {"where": "x < -1"},
    {"weight": "-weight"},
    {"weight": "nothing"},
    {"memory": "50MB"},
    {"cell_size": 0.001},
    {"edges": [5, 5000], "cell_size": 1},
    {"regions": "absent.fits"},
]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cell_size": 4}, "cell_size: was 5.0, is now 4.0"),
        ({"where": "x > 10"}, "where: was not given, is now x > 10"),
        ({"randoms_weight": "1"}, "randoms columns weight: was weight, is now 1"),
    ],
)
def test_other_settings_are_named(finished, tiled, change, words):
    before = snapshot(finished)
    with pytest.raises(ck.ConkerError, match=f"(?s){words}.*--overwrite"):
        ck.run(**tiled | change, out=finished)
    assert snapshot(finished) == before


def test_the_one_changed_file_is_named(tiled, out, tmp_path):
    folder = shutil.copytree(os.path.dirname(tiled["data"]), tmp_path / "catalogs")
    options = tiled | {"randoms": f"{folder}/randoms?.parquet", "out": out}
    ck.run(**options)
    os.utime(folder / "randoms1.parquet", (1e9, 1e9))
    with pytest.raises(ck.ConkerError, match=r"randoms1.parquet: was .* is now .*2001-09") as why:
        ck.run(**options)
    assert "randoms0" not in str(why.value)


def test_overwrite_removes_only_ours(finished, tiled, expected):
    ck.run(**tiled | {"edges": [5, 15]}, out=finished)
    notes = [finished / "notes.csv", next(finished.glob("earlier/*")) / "notes.txt"]
    for path in notes:
        path.write_text("mine")
    result = ck.run(**tiled | {"weight": "2 * weight"}, order=2, out=finished, overwrite=True)
    assert result["numerator2"].values == pytest.approx(4 * expected["numerator2"].values)
    assert [path.read_text() for path in notes] == ["mine", "mine"]
    assert list(finished.glob("earlier/*/*")) == notes[1:]
    assert not (finished / "xi3.csv").exists()


@pytest.mark.parametrize("bad", BAD, ids=str)
def test_overwrite_with_bad_settings_loses_nothing(finished, tiled, bad):
    before = snapshot(finished)
    with pytest.raises(ck.ConkerError):
        ck.run(**tiled | bad, out=finished, overwrite=True)
    assert snapshot(finished) == before


def test_repainting_with_bad_settings_loses_nothing(finished, tiled):
    before, store = snapshot(finished), finished / "fields.zarr"
    with pytest.raises(ck.ConkerError, match="none of its"):
        ck.paint(tiled["data"], tiled["randoms"], where="x < -1", store=store, overwrite=True)
    assert snapshot(finished) == before


def test_overwrite_spares_its_own_input(finished, tiled):
    with pytest.raises(ck.ConkerError, match="would remove the input"):
        ck.run(**tiled | {"randoms": finished}, out=finished, overwrite=True)
    assert ck.open_fields(finished / "fields.zarr")["R"].sum() > 0


def test_overwrite_follows_no_link(finished, tiled, tmp_path):
    elsewhere = shutil.move(finished / "cube.zarr", tmp_path / "kept.zarr")
    (finished / "cube.zarr").symlink_to(elsewhere)
    before = snapshot(tmp_path / "kept.zarr")
    ck.run(**tiled, out=finished, overwrite=True)
    assert snapshot(tmp_path / "kept.zarr") == before


def test_a_users_file_is_not_written_over(finished, tiled):
    (finished / "xi4.csv").write_text("mine")
    with pytest.raises(ck.ConkerError, match=r"xi4\.csv is in the way"):
        ck.run(**tiled, order=4, out=finished)
    assert (finished / "xi4.csv").read_text() == "mine"


def test_a_refused_first_attempt_needs_no_overwrite(out, tiled, expected):
    with pytest.raises(ck.ConkerError, match="none of its"):
        ck.run(**tiled, where="x < -1", out=out)
    assert_same(ck.run(**tiled, out=out), expected)


@pytest.mark.parametrize("valid", [True, False])
def test_foreign_places_are_left_alone(out, tiled, tmp_path, valid):
    """Even by a gzipped catalog, which is unpacked to be read, or to count its bad rows."""
    packed = tmp_path / "data.csv.gz"
    pd.DataFrame(catalogs()[0]).assign(**{} if valid else {"x": float("inf")}).to_csv(packed)
    out.mkdir()
    (out / "thesis.tex").write_text("mine")
    before = snapshot(out)
    for place in (out, out / "thesis.tex"):
        with pytest.raises(ck.ConkerError, match="left alone" if valid else "x"):
            ck.run(**tiled | {"data": packed}, out=place, overwrite=True)
        with pytest.raises(ck.ConkerError, match="left alone" if valid else "x"):
            ck.paint(packed, tiled["randoms"], store=place, overwrite=True)
    assert snapshot(out) == before


def test_unpacked_copies_do_not_pile_up(conker, out, tmp_path, expected):
    packed = tmp_path / "data.csv.gz"
    pd.DataFrame(catalogs()[0]).to_csv(packed, index=False)
    for _ in range(2):
        conker(data=packed, harm="SIGKILL", at=r"^open .*\.bin")
        assert len(list(out.rglob("*data.csv*"))) == 1
    conker(data=packed, ok=True)
    assert not list(out.rglob("*data.csv*"))
    assert_same(out, expected)


def test_a_name_with_brackets_is_no_pattern(tiled, tmp_path, expected):
    ck.run(**tiled, out=tmp_path / "z1")
    before = snapshot(tmp_path / "z1")
    for _ in range(2):
        assert_same(ck.run(**tiled, out=tmp_path / "z[12] *", overwrite=True), expected)
    assert snapshot(tmp_path / "z1") == before


def test_a_dry_run_writes_nothing(conker, finished, tmp_path):
    for out in (finished, tmp_path / "new"):
        planned = conker(ok=True, dry_run=True, overwrite=True, out=out)
        assert not planned.matching(r"^(os\.|open)")


@pytest.mark.parametrize(("free", "absent"), [(1e3, "*.bin"), (1e6, "c.*")])
def test_too_little_disk_is_refused_up_front(out, tiled, monkeypatch, free, absent):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free))
    with pytest.raises(ck.ConkerError, match=r"needs [\d.]+ [kM]B more of disk, and only 1 [kM]B"):
        ck.run(**tiled, out=out)
    assert not list(out.rglob(absent))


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
