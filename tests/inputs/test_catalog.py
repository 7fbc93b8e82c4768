"""Frames, provenance and the report of `conker inspect`."""

import gc
import json
import os
import pickle
import re
import weakref

import numpy as np
import pytest
from astropy.table import Table

from conker_dask.cli import call
from conker_dask.inputs.catalogs import catalog_of, inspect_catalog, open_catalog, read_catalog

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")


@pytest.fixture
def path(truth, tmp_path):
    Table(truth).write(tmp_path / "a.fits")
    return tmp_path / "a.fits"


def test_frames_are_named_by_what_they_hold(path, truth):
    frame = read_catalog(path, where="ra > 0", partition_rows=100)
    assert frame.npartitions == 3
    tally = {"read": 100, "cut": (truth["ra"][:100] <= 0).sum(), "dropped": 0}
    assert frame.partitions[0].compute().attrs["tally"] == tally
    assert frame._name == read_catalog(path, where="ra > 0", partition_rows=100)._name
    assert frame._name != read_catalog(path, where="ra > 1", partition_rows=100)._name


def test_an_untouched_frame_gives_its_catalog_back(path):
    frame = read_catalog(path, weight="2 * weight")
    assert catalog_of(frame).paths == (str(path),)
    again = open_catalog(frame, role="randoms", survey="boss", partition_rows=50)
    assert (len(again.parts()), again.describe()["weight"]) == (6, "2 * weight")
    assert open_catalog(again) is again
    frame["weight"] = 1.0
    assert catalog_of(frame) is None
    assert catalog_of(path) is None


def test_a_filtered_frame_is_not_converted_twice(truth, same):
    small = truth | {"ra": truth["ra"] / 1e4, "dec": truth["dec"] / 1e4}
    frame = read_catalog(small, weight="2 * weight", angle_unit="rad", partition_rows=100)
    cut = frame[frame.redshift > 0.5]
    assert catalog_of(cut) is None
    for options in ({}, {"survey": "boss", "angle_unit": "rad"}):
        same(read_catalog(cut, **options).compute(), cut.compute())


def test_a_changed_frame_still_tells_its_survey_and_unit(read):
    sky = {"RA": [10.0, 200], "DEC": [-5.0, 40], "Z": [0.5, 0.25], "WEIGHT_FKP": [0.5, 0.25]}
    galaxies = sky | {"WEIGHT_SYSTOT": [2, 2], "WEIGHT_CP": [2, 1], "WEIGHT_NOZ": [3, 1]}
    randoms = read_catalog(sky, randoms=True)
    changed = randoms[randoms.ra > 0].repartition(npartitions=1).persist()
    assert list(read(galaxies, companion=changed)["weight"]) == [4, 0.5]

    box = {"x": [1e3], "y": [2e3], "z": [3e3]}
    plain, declared = read_catalog(box), read_catalog(box, length_unit="Mpc/h")
    assert [read(frame, h=0.5)["x"][0] for frame in (plain, declared)] == [1e3, 2e3]
    for first, second in [("kpc/h", None), ("kpc/h", "kpc/h"), (None, "kpc/h")]:
        frame = read_catalog(box, length_unit=first)
        for source in (frame, frame[frame.x > 0]):
            catalog = open_catalog(source, length_unit=second, h=0.5)
            assert list(catalog.frame().compute()["z"]) == [6]


def test_a_frame_is_known_by_value_and_forgotten_when_dropped(path):
    frame = read_catalog(path)
    copy = pickle.loads(pickle.dumps(frame))
    assert open_catalog(copy).fingerprint() == open_catalog(path).fingerprint()
    catalog = weakref.ref(catalog_of(frame))
    del frame
    gc.collect()
    assert catalog() is None


def test_fingerprints(path, truth):
    def of(source, **options):
        return json.dumps(open_catalog(source, **options).fingerprint())

    assert of(path) == of(path, partition_rows=7, role="randoms")
    assert of(truth) == of(Table(truth))
    changes = [{}, {"weight": 1}, {"where": "ra > 0"}, {"drop_invalid": True}]
    prints = [of(path, **options) for options in changes]
    os.utime(path, ns=(1, 1))
    prints += [of(path), of(truth), of(truth | {"ra": np.roll(truth["ra"], 1)})]
    prints += [of(truth, angle_unit="arcmin")]
    assert len(set(prints)) == len(prints)


def test_relative_paths_survive_a_change_of_directory(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    catalog = open_catalog("a.fits")
    monkeypatch.chdir("/")
    assert catalog.parts()[0]()[1]["read"] == 300
    assert json.loads(json.dumps(catalog.describe()))["files"] == [str(path)]


def test_inspect(path, truth):
    report, readable = inspect_catalog(path, where="ra > 0")
    assert readable
    assert "a.fits: FITS (HDU 1), 300 rows" in report
    assert f"{truth['dec'].min():.7g} to {truth['dec'].max():.7g}" in report
    assert "weight (the plain weight column)" in report
    assert f"{(truth['ra'] > 0).sum()} of 300 rows used" in report


def test_inspect_fails_if_no_row_is_usable(path, capsys):
    assert call(["inspect", str(path), "--where", "ra > 400"]) == 1
    assert "0 of 300 rows used" in capsys.readouterr().out


def test_inspect_takes_a_box_and_its_unit(tmp_path, capsys):
    (tmp_path / "box").write_text("1000 2000 3000\n4000 5000 6000\n")
    assert (
        call(["inspect", str(tmp_path / "box"), "--box-size", "9", "--length-unit", "kpc/h"]) == 0
    )
    assert re.search(r"z +col3 \(kpc/h\) +3 to 6", capsys.readouterr().out)


def test_inspect_shows_what_would_be_refused(tmp_path):
    (tmp_path / "a.csv").write_text("name,lon,lat,v\nfoo,1,2,nan\nbar,3,4,5\n")
    report, readable = inspect_catalog(tmp_path / "a.csv")
    assert not readable
    for expected in ("not numeric", "5 to 5, 1 missing", "Cannot be read", "--columns"):
        assert expected in report
