"""Lost, cut, altered, unfinished, replaced and too new: the same numbers or a clear error."""

import json
import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from small_run import EDGES, assert_same, snapshot

import conker_dask as ck
from conker_dask.mapping.fields import read_samples
from conker_dask.runtime.location import Location
from conker_dask.summation.ledger import Ledger
from conker_dask.summation.totals import Sums


def damage(path, how):
    if how == "cut":
        os.truncate(path, path.stat().st_size // 2)
    elif how == "altered":
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0x10
        path.write_bytes(content)
    else:
        (shutil.rmtree if path.is_dir() else os.remove)(path)


def correlate(out):
    return ck.correlate(ck.open_cube(out / "cube.zarr")).compute()


PARTS = [
    "fields.zarr/N/c.0.0.0",
    "fields.zarr/X/c/0",
    "fields.zarr/sample/data/c/0/0",
    "cube.zarr/W/c.1.0.0.0",
    "cube.zarr/B/zarr.json",
    "cube.zarr/B0/c.0.0.0",
    "cube.zarr/radius/c/0",
]
HARMS = ["cut", "deleted", "altered"]


@pytest.mark.parametrize("how", HARMS)
def test_damage_is_named_and_a_repeated_run_mends_it(finished, tiled, expected, how):
    parts = [finished / part for part in PARTS if how != "altered" or "json" not in part]
    for part in parts:
        whole = part.read_bytes()
        damage(part, how)
        with pytest.raises(ck.ConkerError, match=r"is (damaged|missing)\.\nRepeat") as caught:
            read_all(finished)
        assert str(part).startswith(re.match(r"(.*) is \w+\.\n", str(caught.value))[1])
        part.write_bytes(whole)
    for part in parts:
        damage(part, how)
    shutil.rmtree(finished / ".conker/sums")
    assert_same(ck.run(**tiled, out=finished), expected)
    read_all(finished)
    assert_same(correlate(finished), expected)


def read_all(out):
    ck.open_fields(out / "fields.zarr").compute()
    read_samples(out / "fields.zarr")
    ck.open_cube(out / "cube.zarr").compute()


def test_every_chunk_has_a_checksum_that_zarr_accepts(first_run):
    for name in ("fields.zarr", "cube.zarr"):
        for _, array in zarr.open_group(first_run[0] / name, mode="r").members(max_depth=None):
            if isinstance(array, zarr.Array):
                assert isinstance(array.compressors[-1], zarr.codecs.Crc32cCodec)
                assert np.isfinite(array[:]).all()


def test_only_the_lost_chunks_are_redone(conker, finished, expected):
    lost = [finished / f"cube.zarr/W/c.{radius}.0.0.0" for radius in (0, 1)]
    damage(lost[0], "altered")
    damage(lost[1], "cut")
    mended = conker(ok=True)
    assert sorted(mended.wrote(r"/c\.")) == list(map(str, lost))
    assert f"{lost[0]} is damaged, and is computed again" in mended.text
    assert mended.transforms == 1
    assert_same(correlate(finished), expected)


def test_paint_and_convolve_mend_their_stores(finished, tiled, expected):
    for part in ("fields.zarr/R/c.0.0.0", "cube.zarr/B/c.0.0.0.0"):
        damage(finished / part, "altered")
    with pytest.raises(ck.ConkerError, match=r"fields\.zarr/R/c\.0\.0\.0 is damaged"):
        ck.run(**tiled | {"randoms": finished})  # their catalog is not at hand
    store = finished / "fields.zarr"
    fields = ck.paint(tiled["data"], tiled["randoms"], weight="weight", store=store)
    assert float(fields["R"].sum()) == pytest.approx(expected.attrs["weight_sum"])
    cube = ck.convolve(fields, edges=EDGES, store=finished / "cube.zarr")
    assert_same(ck.correlate(cube).compute(), expected)


def test_a_deleted_variable_comes_back_in_the_chunks_of_the_rest(finished, tiled, expected):
    damage(finished / "cube.zarr/W", "deleted")
    ck.run(**tiled | {"memory": "1GB", "threads": 2}, out=finished)
    assert_same(correlate(finished), expected)


def test_damaged_work_in_progress_is_redone(conker, out, expected):
    conker(harm="SIGKILL", at=r"^open .*fields\.zarr/D/c")
    lost = ("randoms-*/0.bin", "randoms-*/1.json", "randoms-*/2.bin", "data-*/0.json")
    for name, how in zip(lost, [*HARMS, "altered"], strict=True):
        damage(next(out.glob(f"fields.zarr/.scratch/{name}")), how)
    assert len(conker(ok=True).wrote(r"\.bin$")) == 4
    assert_same(out, expected)
    for how, record in zip(HARMS, sorted(out.glob(".conker/sums/*/*.npz")), strict=False):
        damage(record, how)
    for how in HARMS[:2]:
        damage(out / "result.nc", how)
        with pytest.raises(ck.ConkerError, match=r"(?i)repeat"):
            ck.open_result(out)
    assert len(conker(ok=True).wrote(r"\.npz$")) == 3
    assert_same(out, expected)


def test_no_altered_byte_of_a_sum_goes_unnoticed(tmp_path):
    ledger, file = Ledger(Location.of(tmp_path)), tmp_path / "unit.npz"
    ledger.record(file.name, {"numerator2": Sums.plain(np.ones((1, 3)))})
    whole = file.read_bytes()
    assert ledger.finished() == [file.name]
    for at in range(len(whole)):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
        assert not ledger.finished()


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
