"""Whose directory it is, and what may be removed from it."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from small_run import assert_same, catalogs, snapshot

import conker_dask as ck
from conker_dask.runtime.location import Location

BAD = [
    {"where": "x < -1"},
    {"weight": "-weight"},
    {"weight": "nothing"},
    {"memory": "50MB"},
    {"cell_size": 0.001},
    {"edges": [5, 5000], "cell_size": 1},
    {"regions": "absent.fits"},
    {"jackknife": 9000},
    {"weight": "1e30 * weight"},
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


@pytest.mark.filterwarnings("ignore:the ndarray")
def test_replacing_a_store_with_bad_settings_loses_nothing(finished, tiled, monkeypatch):
    before, store = snapshot(finished), finished / "fields.zarr"
    with pytest.raises(ck.ConkerError, match="none of its"):
        ck.paint(tiled["data"], tiled["randoms"], where="x < -1", store=store, overwrite=True)
    with pytest.raises(ck.ConkerError, match="single precision"):  # met only while writing
        ck.paint_map(np.full((4, 4, 4), 1e30), box_size=20, store=store, overwrite=True)
    with pytest.raises(ck.ConkerError, match="would remove the input"):
        ck.paint(tiled["data"], store, store=store, overwrite=True)
    fields, how = ck.open_fields(store), {"store": finished / "cube.zarr", "overwrite": True}
    with pytest.raises(ck.ConkerError, match="NaN"):
        ck.convolve(fields.where(fields.X > 100), edges=[5, 10], **how)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    with pytest.raises(ck.ConkerError, match="more of disk"):
        ck.convolve(fields, edges="5:40:5", **how)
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


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_the_life_of_a_run_under_an_odd_name(tiled, finished, expected, scheme):
    sibling = Location.of(f"{scheme}{finished.parent}/z1 ::#%31")
    for name, file in Location.of(finished).files().items():
        (sibling / name).write(file.location.read())
    before, out = sibling.files(), sibling.parent / "z[12]*::#%31"
    options = tiled | {"memory": None, "out": out.url}
    assert_same(ck.run(**options), expected)
    fields = (out / "fields.zarr").files()
    ck.run(**options | {"edges": [5, 15]}, no_cube=True)
    assert any(name.endswith("cube.zarr/zarr.json") for name in (out / "earlier").files())
    ck.run(**options)
    assert_same(ck.correlate(ck.open_cube(out / "cube.zarr")).compute(), expected)
    assert (out / "fields.zarr").files() == fields

    (out / "notes.txt").write(b"mine")
    with pytest.raises(ck.ConkerError, match="cell_size: was 5"):
        ck.run(**options, cell_size=8)
    assert ck.run(**options, cell_size=8, overwrite=True, no_cube=True).cell_size == 8
    assert (out / "notes.txt").read() == b"mine"
    assert not (out / "earlier").exists()
    assert not (out / "cube.zarr").exists()
    assert sibling.files() == before
    sibling.parent.remove()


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
