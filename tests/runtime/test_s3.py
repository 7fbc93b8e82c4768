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


def test_the_life_of_a_run(expected, s3, bucket, remote):
    out = f"{bucket}/run"
    ck.run(**remote, out=out)
    assert_same(out, expected)
    assert_same(ck.correlate(xr.open_zarr(f"{out}/cube.zarr")).compute(), expected)
    assert not [name for name in s3.find(out) if "scratch" in name or "leases" in name]

    fields = stamps(s3, f"{out}/fields.zarr")
    s3.rm(f"{out}/cube.zarr/W/c.0.0.0.0")
    with pytest.raises(ck.ConkerError, match=r"W/c\.0\.0\.0\.0 is missing"):
        ck.open_cube(f"{out}/cube.zarr").compute()
    ck.run(**remote | {"edges": [5, 15]}, out=out, no_cube=True)
    assert s3.glob(f"{out}/earlier/*/cube.zarr/zarr.json")
    ck.run(**remote, out=out)
    assert_same(ck.correlate(ck.open_cube(f"{out}/cube.zarr")).compute(), expected)
    assert stamps(s3, f"{out}/fields.zarr") == fields

    s3.pipe(f"{out}/notes.txt", b"mine")
    with pytest.raises(ck.ConkerError, match="cell_size: was 5"):
        ck.run(**remote, out=out, cell_size=4)
    assert ck.run(**remote, out=out, cell_size=4, overwrite=True, no_cube=True).cell_size == 4
    assert s3.cat(f"{out}/notes.txt") == b"mine"
    assert not s3.find(f"{out}/earlier") + s3.find(f"{out}/cube.zarr")


def test_workers_read_and_write_urls(expected, bucket, remote, client):
    def adopt(environment):
        os.environ.update(environment)

    client.run(adopt, {n: v for n, v in os.environ.items() if n.startswith(("AWS_", "no_proxy"))})
    assert_same(ck.run(**remote, out=f"{bucket}/by-workers"), expected)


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
