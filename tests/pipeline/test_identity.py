"""An input is known by its content, whatever its name, place and time."""

import gzip
import http.server
import io
import json
import os
import shutil
import threading

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr

import conker_dask as ck
from conker_dask.inputs import files
from conker_dask.inputs.formats import packing
from conker_dask.runtime import checksums
from conker_dask.runtime.identity import as_first_recorded, is_same
from conker_dask.runtime.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
BOX = {"box_size": 40, "edges": [5, 10], "order": 2, "no_report": True}


def table(seed):
    return pd.DataFrame(oracles.points(seed, 200, (40, 40, 40)))[["x", "y", "z"]]


def text(seed):
    stream = io.BytesIO()
    np.savetxt(stream, table(seed), fmt="%10.5f", header="x y z")
    return stream.getvalue()


def write(path, seed):
    """Other values for each seed, at the same size and time."""
    path.parent.mkdir(exist_ok=True)
    cells = np.random.default_rng(seed).normal(size=(8, 8, 8))
    if path.suffix == ".npy":
        np.save(path, cells)
    elif path.suffix == ".zarr":
        plain = {"delta": {"compressors": None}}
        cube = xr.Dataset({"delta": (("X", "Y", "Z"), cells)})
        cube.to_zarr(path, mode="w", encoding=plain, consolidated=False)
    elif path.suffix == ".parquet":
        path.mkdir(exist_ok=True)
        table(seed).to_parquet(path / "0.parquet", compression=None)
    else:
        path.write_bytes(gzip.compress(text(seed), 0) if path.suffix == ".gz" else text(seed))
    for file in [path, *path.rglob("*")]:
        os.utime(file, (1e9, 1e9))
    return path


def run(path, **options):
    role = "map" if path.suffix in (".npy", ".zarr") else "data"
    return ck.run(**{role: path}, **BOX, **options)["xi2"].item()


def chunks(out):
    return {file: file.stat().st_mtime_ns for file in out.rglob("c.*")}


@pytest.mark.parametrize("name", ["a.txt.gz", "a.parquet", "a.npy", "a.zarr"])
def test_a_moved_input_resumes_and_an_edited_one_is_refused(tmp_path, out, name):
    first = run(write(tmp_path / name, 1), out=out)
    before = chunks(out)
    moved = (tmp_path / name).rename(tmp_path / f"moved-{name}")
    for file in [moved, *moved.rglob("*")]:
        file.touch()
    assert run(moved, out=out) == first
    assert chunks(out) == before
    with pytest.raises(ck.ConkerError, match=rf"/{name}.*: was .*content.* is now .*content"):
        run(write(tmp_path / name, 2), out=out)
    edited = run(tmp_path / name, out=out, overwrite=True)
    assert edited == run(write(tmp_path / "fresh" / name, 2), out=tmp_path / "other") != first


def test_the_one_changed_file_is_named(tmp_path):
    for seed in range(3):
        write(tmp_path / f"part{seed}.txt", seed)
    options = {"box_size": 40, "store": tmp_path / "fields.zarr"}
    ck.paint(tmp_path / "*.txt", **options)
    write(tmp_path / "part1.txt", 5)
    with pytest.raises(ck.ConkerError, match=r"part1.txt: was .* is now") as why:
        ck.paint(tmp_path / "*.txt", **options)
    assert "part0" not in str(why.value)
    (tmp_path / "part1.txt").unlink()
    with pytest.raises(ck.ConkerError, match=r"part1.txt: was read, is now not read"):
        ck.paint(tmp_path / "*.txt", **options)


def test_a_change_in_any_block_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(checksums, "BLOCK", 8)
    monkeypatch.setattr(checksums, "SPAN", 16)
    file, hashes = Location.of(tmp_path / "file"), set()
    for at in range(50):
        file.write(bytes(at) + b"\1" + bytes(49 - at))
        hashes.add(checksums.content_hash(file, 50))
    assert len(hashes) == 50


@pytest.fixture
def web():
    """A server's URL, and its answer, which the test may change."""
    answer = {"status": 200, "body": text(1), "headers": {}}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = answer["status"] if self.path == "/a.txt" else 404, answer["body"]
            if status == 200 and "Range" in self.headers:
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                status, body = 206, body[first : last + 1]
            self.send_response(status)
            for header in (answer["headers"] | {"Content-Length": len(body)}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/a.txt", answer
        server.shutdown()


def test_a_file_on_a_web_server(web, tmp_path, monkeypatch):
    (url, answer), options = web, {"box_size": 40, "store": tmp_path / "fields.zarr"}
    ck.paint(write(tmp_path / "a.txt", 1), **options)
    ck.paint(url, **options)
    monkeypatch.setattr(files, "MOST_HASHED", 0)
    answer["body"] = text(2)
    with pytest.raises(ck.ConkerError, match=r"a\.txt: was .* is now"):
        ck.paint(url, **options)

    def tagged(tag):
        answer["headers"] = {"ETag": tag}
        return files.find_files(url)[0].fingerprint()[-1]

    assert tagged("one") != tagged("two")
    with pytest.raises(ck.ConkerError, match="no such file"):
        files.find_files(f"{url}.gz")
    answer["status"] = 503
    with pytest.raises(ck.ConkerError, match=r"cannot be reached \(503"):
        files.find_files(url)


def test_mocks_are_known_by_content(tmp_path, out):
    def measure(folder):
        result = ck.ensemble(str(folder / "*.txt"), out=out, **BOX)
        return list(result["xi2"].values.ravel()), set(out.glob(".conker/sums/*/*.npz"))

    for seed in range(2):
        write(tmp_path / "a" / f"{seed}.txt", seed)
    first, records = measure(tmp_path / "a")
    copies = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    assert measure(copies) == (first, records)
    second, more = measure(write(tmp_path / "a" / "1.txt", 7).parent)
    assert second[0] == first[0]
    assert second[1] != first[1]
    assert len(more - records) == 1


def test_a_cube_outlives_the_fields_that_it_was_made_from(tmp_path):
    def convolve(path):
        fields = ck.paint(path, box_size=40)
        ck.convolve(fields, edges=[5, 10], store=tmp_path / "cube.zarr")
        return chunks(tmp_path / "cube.zarr")

    assert convolve(write(tmp_path / "a.txt", 1)) == convolve(write(tmp_path / "b.txt", 1))
    with pytest.raises(ck.ConkerError, match="other inputs"):
        convolve(write(tmp_path / "a.txt", 2))


@pytest.mark.parametrize("kind", ["weights", "positions", "map", "mock"])
def test_what_version_0_1_0_misread_is_not_carried_on(tmp_path, out, monkeypatch, kind):
    rows = table(1).assign(weight=np.arange(200.0)).to_xarray().drop_vars("index")
    stored = xr.Dataset({"delta": (("X", "Y", "Z"), np.arange(512.0).reshape(8, 8, 8))})
    stored, name = (stored, "delta") if kind == "map" else (rows, "weight")
    stored["x" if kind == "positions" else name].attrs |= {"scale_factor": 0.9, "add_offset": 2.0}
    stored.to_netcdf(path := tmp_path / "packed.nc", engine="h5netcdf")

    def measure(**options):
        if kind == "mock":
            return ck.ensemble(path, **BOX, **options)["xi2"].item()
        return ck.run(**{"map" if kind == "map" else "data": path}, **BOX, **options)["xi2"].item()

    with monkeypatch.context() as first_version:
        first_version.setattr(packing._CfPacking, "of", lambda attrs: None)
        first_version.setattr(files.File, "fingerprint", lambda f: [f.path, "", f.size, f.stamp])
        wrong = measure(out=out)
    for _ in range(2 * (kind != "mock")):
        with pytest.raises(ck.ConkerError, match="now read differently"):
            measure(out=out)
    right = pytest.approx(measure(), rel=1e-6)
    assert measure(out=out, overwrite=kind != "mock") == right != wrong


def test_inputs_that_version_0_1_0_knew_by_path_size_and_time(tmp_path, out):
    path, store = write(tmp_path / "a.txt", 1), out / "fields.zarr/zarr.json"
    run(path, out=out, no_cube=True)
    manifest, group = (json.loads(f.read_text()) for f in (out / ".conker/manifest.json", store))
    old = as_first_recorded(manifest["inputs"])
    assert old[""]["data"]["files"] == [[str(path), "", len(text(1)), str(10**18)]]
    (out / ".conker/manifest.json").write_text(json.dumps(manifest | {"inputs": old}))
    group["attributes"]["identity"] = json.dumps(old[""], sort_keys=True)
    store.write_text(json.dumps(group))

    path.touch()
    with pytest.raises(ck.ConkerError, match=r"a\.txt: was .*2001-09"):
        run(path, out=out)
    fields = chunks(out)
    first = run(write(path, 1), out=out)
    before = chunks(out)
    assert fields.items() < before.items()
    path.touch()  # from now on it is known by content
    assert run(path, out=out) == first
    assert chunks(out) == before
    assert is_same({"map": ["a.zarr", "", "s"]}, {"map": ["a.zarr", "", 9, "s", "content:c"]})
