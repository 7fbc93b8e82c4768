"""Inputs and stores behind s3:// URLs, on a local S3 server."""

import os

import fsspec
import pandas as pd
import pytest
import xarray as xr
from small_run import assert_same, catalogs, settings

import conker_dask as ck
from conker_dask.runtime.lease import leased
from conker_dask.runtime.location import Location


@pytest.fixture(scope="session")
def s3(bucket):
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture(scope="session")
def remote(s3, bucket, folder):
    for file in folder.iterdir():
        s3.pipe(f"{bucket}/in/{file.name}", file.read_bytes())
    pd.DataFrame(catalogs()[0]).to_csv(f"{bucket}/in/data.csv.gz", index=False)
    return settings(f"{bucket}/in") | {"data": f"{bucket}/in/data.csv.gz"}


def stamps(s3, url):
    return {name: info["LastModified"] for name, info in s3.find(url, detail=True).items()}


@pytest.mark.slow
def test_workers_read_and_write_urls(expected, s3, bucket, remote, client, tmp_path):
    def adopt(environment):
        os.environ.update(environment)

    client.run(adopt, {n: v for n, v in os.environ.items() if n.startswith(("AWS_", "no_proxy"))})
    out = f"{bucket}/run"
    ck.run(**remote, out=out)
    assert_same(out, expected)
    assert not [name for name in s3.find(out) if "scratch" in name or "leases" in name]

    fields = stamps(s3, f"{out}/fields.zarr")
    s3.rm(f"{out}/cube.zarr/W/c.0.0.0.0")
    s3.pipe(f"{out}/cube.zarr/B/c.0.0.0.0", b"not what was written")
    with pytest.raises(ck.ConkerError, match=r"W/c\.0\.0\.0\.0 is missing"):
        ck.open_cube(f"{out}/cube.zarr")["W"].compute()
    ck.run(**remote, out=out)
    assert stamps(s3, f"{out}/fields.zarr") == fields
    # Given the URL, Zarr would open a session of its own with S3, and never close it.
    s3.get(f"{out}/cube.zarr", str(tmp_path / "copy"), recursive=True)
    assert_same(ck.correlate(xr.open_zarr(tmp_path / "copy")).compute(), expected)


def test_moving_and_removing_take_a_name_as_it_is(s3, bucket):
    root, files = Location.of(f"{bucket}/names"), ["W/c.0", "zarr.json"]
    for name in ("run1", "run[1]"):
        for file in files:
            (root / name / file).write(name.encode())
    (root / "run[1]").move(root / "run?")
    assert root.names() == ["run1", "run?"]
    assert [(root / "run?" / file).read() for file in files] == [b"run[1]"] * 2
    (root / "run?").remove()
    assert s3.find(root.url) == [f"survey/names/run1/{file}" for file in files]


def test_refusals(s3, bucket, remote):
    with pytest.raises(ck.ConkerError, match="left alone"):
        ck.run(**remote, out=f"{bucket}/in")
    with pytest.raises(ck.ConkerError, match="create its bucket"):
        ck.run(**remote, out="s3://absent/run")
    with pytest.raises(ck.ConkerError, match="create its bucket"):
        ck.paint(remote["data"], remote["randoms"], store="s3://absent/fields.zarr")
    busy = Location.of(f"{bucket}/busy")
    with leased(busy / ".conker/leases", busy), pytest.raises(ck.ConkerError, match="in use"):
        ck.run(**remote, out=busy.url)


def test_missing_credentials_are_named(bucket, options, monkeypatch):
    import s3fs

    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3fs.S3FileSystem.clear_instance_cache()
    try:
        with pytest.raises(ck.ConkerError, match=r"(?s)cannot be reached.*credentials"):
            ck.run(**options, out=f"{bucket}/locked-out")
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
