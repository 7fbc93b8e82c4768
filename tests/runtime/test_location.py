"""A place's name is taken as it is, and only "not found" means absent."""

import gzip
import zipfile

import fsspec
import numpy as np
import pytest
import zarr

import conker_dask as ck
from conker_dask.inputs.files import find_files
from conker_dask.runtime.location import Location


@pytest.fixture(params=["local", "memory"])
def root(request, tmp_path):
    place = Location.of(tmp_path if request.param == "local" else f"memory://{tmp_path.name}")
    yield place
    place.remove()


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?", "run::1", "run#1", "run%31"])
def test_a_name_is_never_a_pattern(root, name):
    def fill(place, value):
        group = zarr.open_group(place.zarr(read_only=False), mode="a")
        group.create_array("a", data=np.full(3, value), overwrite=True)

    fill(root / "run1", 1)
    before = (root / "run1").files()
    assert not (root / name).exists()
    fill(root / name, 2)
    fill(root / name, 3)
    assert (root / name).files().keys() == before.keys()
    (root / name).move(root / "moved" / name)
    assert list(zarr.open_array((root / "moved" / name).zarr(), path="a")[:]) == [3, 3, 3]
    (root / name).remove()
    (root / "moved").remove()
    assert root.names() == ["run1"]
    assert (root / "run1").files() == before


def test_an_outage_is_not_absence(monkeypatch):
    def down(*_, **__):
        raise ConnectionError("no route")

    for method in ("info", "ls"):
        monkeypatch.setattr(type(fsspec.filesystem("memory")), method, down)
    place = Location.of("memory://bucket/run")
    for ask in (place.exists, place.is_file, place.names, place.files, place.remove):
        with pytest.raises(ck.ConkerError, match=r"bucket/run cannot be reached \(no route"):
            ask()


def test_patterns_and_selectors(root):
    for name in ("a", "a1", "b[1]/x.fits", "b[1]/.y.fits", "b[1]/deep/z.fits", "b1/w.fits"):
        (root / name).write(b"rows")

    def found(pattern):
        return [file.label + "/" * file.is_folder for file in find_files(f"{root}/{pattern}")]

    assert found("a[1]") == ["a[1]"]
    assert found("[a]1") == ["a1"]
    assert found("b[1]/*.fits[2]") == ["x.fits[2]"]
    assert found("b[0-9]/*") == ["w.fits"]
    assert found("**/*.fits") == ["w.fits", "z.fits", "x.fits"]
    assert found("*") == ["a", "a1"]
    assert found("b*") == ["b1/", "b[1]/"]
    with pytest.raises(ck.ConkerError, match="no file matches"):
        found("c*")


def test_files_in_an_archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("rows.csv", "x,y,z\n1,2,3\n")
        archive.writestr("more/rows.csv.gz", gzip.compress(b"x,y,z\n4,5,6\n"))
    assert list(ck.read_catalog("zip://rows.csv::all.zip").compute().x) == [1]
    assert list(ck.read_catalog("zip://**/rows.*::all.zip").compute().x) == [4, 1]
