"""Each refusal names the file, the column, the count, a value and the way out."""

import gzip

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import open_catalog, read_catalog


@pytest.mark.parametrize("form", ["fits", "ascii.csv"])
@pytest.mark.parametrize(
    ("column", "value", "shown"),
    [
        ("ra", np.nan, "NaN"),
        ("dec", -999, "-999"),
        ("weight", np.inf, "inf"),
        ("redshift", -999, "-999"),
        ("redshift", -0.001, "-0.001"),
    ],
)
def test_invalid_values(column, value, shown, form, truth, read, same, tmp_path):
    bad = np.isin(np.arange(300), [4, 150, 299])
    path = tmp_path / "a.cat"
    Table(truth | {column: np.where(bad, value, truth[column]), "bad": bad}).write(
        path, format=form
    )
    message = rf"(?s)a.cat: column {column} has 3 of 300 .*{shown}.* row 5.*--drop-invalid"
    with pytest.raises(ConkerError, match=message):
        open_catalog(path)
    clean = {name: values[~bad] for name, values in truth.items()}
    for options, counted in (({"drop_invalid": True}, "dropped"), ({"where": "not bad"}, "cut")):
        same(read(path, partition_rows=70, **options), clean)
        tallies = [part()[1] for part in open_catalog(path, partition_rows=70, **options).parts()]
        assert pd.DataFrame(tallies).sum().to_dict() == {"read": 300, "cut": 0, "dropped": 0} | {
            counted: 3
        }


def test_a_fault_found_late_is_counted_over_the_whole_file(truth, tmp_path):
    many = {name: np.tile(values, 200) for name, values in truth.items()}
    many["weight"][[3000, 31_000, 55_000]] = np.nan
    Table(many).write(tmp_path / "a.fits")
    parts = open_catalog(tmp_path / "a.fits", weight="2 * weight", partition_rows=10_000).parts()
    with pytest.raises(ConkerError, match=r"3 of 60,000 .*weight = NaN or masked in row 3,001"):
        parts[3]()


@pytest.mark.parametrize("drop_invalid", [False, True])
def test_misread_columns_are_never_dropped(drop_invalid, truth):
    swapped = truth | {"ra": truth["dec"], "dec": truth["ra"]}
    count, largest = (truth["ra"] > 90).sum(), f"{truth['ra'].max():.6g}"
    message = rf"(?s)dec has {count} of 300 .*\[-90, 90\].*{largest}.*swapped.*--randoms-columns"
    with pytest.raises(ConkerError, match=message):
        open_catalog(swapped, role="randoms", drop_invalid=drop_invalid)
    with pytest.raises(ConkerError, match=r"(?s)300 of 300 .*--columns cz=redshift"):
        open_catalog(truth | {"redshift": truth["redshift"] * 3e5}, drop_invalid=drop_invalid)
    with pytest.raises(ConkerError, match=r"(?s)300 of 300 .*'J1230.5'.*right columns"):
        open_catalog(truth | {"ra": ["J1230.5"] * 300}, drop_invalid=drop_invalid)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"dec": None}, {}, "no column for dec.*columns are: ra, redshift, weight.*--columns"),
        ({"redshift": None}, {}, "no column for redshift"),
        ({"RAJ2000": 1}, {}, "ra and RAJ2000 could each be the ra column"),
        ({"z_spec": 1}, {}, "redshift and z_spec could each be"),
        ({"redshift": None, "x": 1, "y": 1, "z": 1}, {}, "redshift or a Cartesian coordinate"),
        ({}, {"weight": "FKP", "role": "cross"}, "no column FKP, which --cross-weight.*ra, dec"),
        ({}, {"survey": "desi"}, "no column WEIGHT_FKP, which --survey desi"),
        ({}, {"survey": "2df"}, "Use boss, eboss, desi, patchy"),
        ({}, {"columns": "0,1,2"}, "count from 1 to 4"),
        ({}, {"columns": "1,2"}, "three columns, not 2"),
        ({}, {"columns": "ra=1,dec=1"}, "two coordinates"),
        ({}, {"columns": "redshift,ra,dec"}, "in that order"),
        ({}, {"columns": "ra=1,y=2"}, "does not describe one position"),
        ({}, {"angle_unit": "km"}, "Use deg or rad"),
        ({}, {"angle_unit": "rad"}, "really in rad"),
        ({"dec": u.Jy}, {}, "unit 'Jy', which is not an angle"),
        ({}, {"weight": np.ones(300)}, "column name or an expression"),
    ],
)
def test_columns_and_options(changes, options, message, truth):
    table = truth | {k: v if v is None else np.ones(300) * v for k, v in changes.items()}
    with pytest.raises(ConkerError, match=f"(?s){message}"):
        open_catalog({k: v for k, v in table.items() if v is not None}, **options)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["a.fits", "a.parquet", "a.h5", "a.npy", "a.npz", "a.csv"])
def test_truncated_files(name, packed, truth, tmp_path):
    table, path = Table({k: np.tile(v, 30) for k, v in truth.items()}), tmp_path / name
    if name == "a.npy":
        np.save(path, table.as_array())
    elif name == "a.npz":
        np.savez(path, **table.columns)
    else:
        table.write(path, **({"path": "t"} if name == "a.h5" else {}))
    raw = gzip.compress(path.read_bytes(), 1) if packed else path.read_bytes()
    cut = len(raw) * 9 // 10
    path.write_bytes(
        raw[: raw.rindex(b"\n", 0, cut) + 5 if name == "a.csv" and not packed else cut]
    )
    with pytest.raises(ConkerError, match=f"{name}: the file is truncated"):
        open_catalog(path, scratch=tmp_path / "scratch").parts()
    assert not list(tmp_path.glob("scratch/*"))


def test_sources_that_hold_no_catalog(truth, tmp_path):
    Table(truth)[:0].write(tmp_path / "empty.fits")
    fits.writeto(tmp_path / "image.fits", np.ones((3, 3, 3)))
    np.save(tmp_path / "objects.npy", np.array([{}]))
    for source, message in [
        (tmp_path / "empty.fits", "empty.fits: there are no rows"),
        (tmp_path / "image.fits", "holds no table"),
        (tmp_path / "objects.npy", "pickled"),
        (tmp_path / "absent.fits", "no such file"),
        (tmp_path / "*.txt", "no file matches"),
        (tmp_path, "is a directory"),
        (3, "from this int"),
        (truth | {"ra": [1, 2]}, "differ in length .ra has 2, dec has 300"),
        ([truth, {"x": [1], "y": [1], "z": [1]}], "same kind"),
        ([truth, {"ra": [10], "dec": [1], "z": [1]}], "weight weight, but .* weight 1"),
    ]:
        with pytest.raises(ConkerError, match=message):
            open_catalog(source)


def test_dask_dataframes_are_validated(truth):
    truth["redshift"][250] = np.nan
    frame = dd.from_pandas(pd.DataFrame(truth), npartitions=3)
    with pytest.raises(ConkerError, match="column redshift has 1 of"):
        read_catalog(frame).compute()
    assert len(read_catalog(frame, drop_invalid=True).compute()) == 299
