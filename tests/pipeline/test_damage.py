"""Lost, cut, unfinished, replaced and too new: the same numbers or a clear error."""

import json
import os
import re
import shutil

import pytest
import xarray as xr
from small_run import EDGES, assert_same, snapshot

import conker_dask as ck


def damage(path, how):
    if how == "cut":
        os.truncate(path, path.stat().st_size // 2)
    else:
        (shutil.rmtree if path.is_dir() else os.remove)(path)


def correlate(out):
    return ck.correlate(ck.open_cube(out / "cube.zarr")).compute()


@pytest.mark.parametrize("how", ["cut", "deleted"])
@pytest.mark.parametrize(
    "file",
    [
        "fields.zarr/N/c.0.0.0",
        "fields.zarr/X/c/0",
        "cube.zarr/W/c.1.0.0.0",
        "cube.zarr/B/zarr.json",
        "cube.zarr/B0/c.0.0.0",
        "cube.zarr/radius/c/0",
    ],
)
def test_damage_is_named_and_the_advice_mends_it(finished, tiled, expected, file, how):
    damage(finished / file, how)
    with pytest.raises(ck.ConkerError, match=r"is (damaged|missing)") as caught:
        if file.startswith("cube"):
            correlate(finished)
        else:
            ck.open_fields(finished / "fields.zarr").compute()
    named, problem = re.match(r"(.*) is (\w+)", str(caught.value)).groups()
    assert str(finished / file).startswith(named)
    if problem == "damaged":
        damage(finished / named, "deleted")
    shutil.rmtree(finished / ".conker/sums")
    assert_same(ck.run(**tiled, out=finished), expected)
    assert_same(correlate(finished), expected)


def test_only_the_lost_chunk_is_redone(conker, finished, expected):
    damage(finished / "cube.zarr/W/c.1.0.0.0", "cut")
    mended = conker(ok=True)
    assert mended.wrote(r"/c\.") == [str(finished / "cube.zarr/W/c.1.0.0.0")]
    assert mended.transforms == 1
    assert_same(correlate(finished), expected)


def test_a_deleted_variable_comes_back_in_the_chunks_of_the_rest(finished, tiled, expected):
    damage(finished / "cube.zarr/W", "deleted")
    ck.run(**tiled | {"memory": "1GB", "threads": 2}, out=finished)
    assert_same(correlate(finished), expected)


def test_a_run_refuses_fields_that_it_cannot_decode(conker, finished):
    damage(finished / "fields.zarr/R/c.0.0.0", "cut")
    conker(edges=[5, 15]).refused("fields.zarr/R/c.0.0.0 is damaged", "Delete it")


@pytest.mark.parametrize("how", ["cut", "deleted"])
def test_damaged_work_in_progress_is_redone(conker, out, expected, how):
    conker(harm="SIGKILL", at=r"^open .*fields\.zarr/D/c")
    for name in ("0.bin", "1.json"):
        damage(next(out.glob(f"fields.zarr/.scratch/randoms-*/{name}")), how)
    assert len(conker(ok=True).wrote(r"\.bin$")) == 2
    assert_same(out, expected)
    damage(next(out.glob(".conker/sums/*/*.npz")), how)
    damage(out / "result.nc", how)
    with pytest.raises(ck.ConkerError, match=r"(?i)repeat"):
        ck.open_result(out)
    assert len(conker(ok=True).wrote(r"\.npz$")) == 1
    assert_same(out, expected)


def test_overwrite_replaces_a_store_with_unreadable_attributes(conker, finished, expected):
    damage(finished / "cube.zarr/zarr.json", "cut")
    conker().refused("cube.zarr/zarr.json is damaged")
    conker(ok=True, overwrite=True)
    assert_same(correlate(finished), expected)


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store", "ignore:Object at")
def test_partly_written_stores_are_refused(conker, out):
    conker(harm="SIGKILL", at=r"^open .*fields\.zarr/N/c")
    with pytest.raises(ck.ConkerError, match="only partly written"):
        ck.open_fields(out / "fields.zarr")
    with pytest.raises(ck.ConkerError, match="only partly written"):
        ck.convolve(xr.open_zarr(out / "fields.zarr"), edges=EDGES)
    conker(harm="SIGKILL", at=r"^open .*cube\.zarr/W/c", nth=2)
    with pytest.raises(ck.ConkerError, match="only partly written"):
        ck.open_cube(out / "cube.zarr")
    with pytest.raises(ck.ConkerError, match="only partly written"):
        ck.correlate(xr.open_zarr(out / "cube.zarr"))


def test_lazy_data_never_reads_its_stores_successor(tiled, tmp_path):
    files, store = (tiled["data"], tiled["randoms"]), tmp_path / "fields.zarr"
    fields = ck.paint(*files, store=store)
    lazy = ck.convolve(fields, edges=EDGES)
    stored = ck.convolve(fields, edges=EDGES, store=tmp_path / "cube.zarr")
    before = float(fields["D"].sum())
    doubled = ck.paint(*files, weight="2 * weight", store=store, overwrite=True)
    ck.convolve(doubled, edges=EDGES, store=tmp_path / "cube.zarr", overwrite=True)
    for stale in (fields, lazy, stored):
        with pytest.raises(ck.ConkerError, match="replaced, moved or deleted"):
            stale.compute()
    assert float(doubled["D"].sum()) == pytest.approx(2 * before)
    shutil.rmtree(store)
    with pytest.raises(ck.ConkerError, match="replaced, moved or deleted"):
        doubled.compute()
    assert not store.exists()


@pytest.mark.parametrize("file", ["fields.zarr", "cube.zarr", ".conker/manifest.json"])
def test_a_newer_format_is_refused_by_name(finished, tiled, file):
    path = finished / file / "zarr.json" if file.endswith("zarr") else finished / file
    content = json.loads(path.read_text())
    content.get("attributes", content).update(format_version=7, conker_version="9.9")
    path.write_text(json.dumps(content))
    before = snapshot(finished)
    message = r"format version 7, written by conker-dask 9\.9"
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(**tiled, out=finished)
    assert snapshot(finished) == before
    if reader := {"fields.zarr": ck.open_fields, "cube.zarr": ck.open_cube}.get(file):
        with pytest.raises(ck.ConkerError, match=message):
            reader(finished / file)


def test_a_newer_result_is_refused_by_name(expected, tmp_path):
    expected.assign_attrs(format_version=7).to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    with pytest.raises(ck.ConkerError, match="format version 7"):
        ck.open_result(tmp_path)
