"""Missing cells, packing, long integers, units and frames, as libraries write them."""

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import FK4, FK5, Galactic, SkyCoord
from astropy.cosmology.units import littleh
from astropy.io import fits, votable
from astropy.table import MaskedColumn, QTable, Table

from conker_dask.inputs.formats.sources import open_tables
from conker_dask.inputs.table import numbers

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")


def columns(source):
    return {column.name: column for column in open_tables(source)[1][0].columns}


def cells(source, name, rows=1000):
    """A column as Python numbers, with None where one is missing."""
    (table,) = open_tables(source)[1]
    blocks = (block for span in table.spans(rows) for block in table.blocks(span, [name]))
    found = [cell for block in blocks for cell in numbers(block[name]).ravel().tolist()]
    return [cell if cell == cell else None for cell in found]


def fits_file(path, *fields, kind=fits.BinTableHDU, **cards):
    kind.from_columns(fields).writeto(path)
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(cards)
    return path


@pytest.mark.parametrize("seed", range(8))
def test_random_fits_tables_read_as_astropy_reads_them(seed, tmp_path):
    rng, table = np.random.default_rng(seed), Table()
    rows, kinds = rng.integers(2, 40), ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "?"]
    for dtype in map(np.dtype, rng.permutation(kinds)):
        shape = (rows, *rng.integers(1, 4, rng.integers(3)))
        values = rng.integers(0, 2 if dtype == "?" else 256, (*shape, dtype.itemsize), "u1")
        table[dtype.name] = np.nan_to_num(values.view(dtype)[..., 0])
        table[f"after {dtype.name}"] = ["x" * rng.integers(1, 9)] * rows
    table.write(path := tmp_path / "a.fits")
    scaled = 1 + table.colnames.index(rng.choice(["uint8", "int16", "int32"]))
    fits.setval(path, f"TSCAL{scaled}", value=rng.uniform(), ext=1)
    fits.setval(path, f"TZERO{scaled}", value=rng.normal(), ext=1)
    expected = fits.getdata(path)
    for name in table.colnames[::2]:
        assert cells(path, name, rng.integers(5, 50)) == expected[name].ravel().tolist()


@pytest.mark.parametrize(
    ("form", "stored", "cards", "expected"),
    [
        ("J", [1, -9, 3], {"TNULL1": -9}, [1, None, 3]),
        ("I", [2, -9, 4], {"TNULL1": -9, "TSCAL1": 0.5, "TZERO1": -10}, [-9, None, -8]),
        ("I", [-1, 32767, 0], {"TNULL1": 32767, "TZERO1": 2**15}, [32767, None, 32768]),
        ("J", [999 - 2**31, 5], {"TNULL1": 999, "TZERO1": 2**31}, [None, 2**31 + 5]),
        ("K", [1, 2**63 - 1], {"TNULL1": 2**63 - 1, "TZERO1": 2**63}, [2**63 + 1, None]),
    ],
)
def test_nulls_of_binary_fits(form, stored, cards, expected, tmp_path):
    path = fits_file(tmp_path / "a", fits.Column("a", form, array=stored), **cards)
    assert cells(path, "a") == cells(fits.getdata(path), "a") == expected


@pytest.mark.parametrize(
    ("form", "stored", "null", "expected"),
    [
        ("F5.2", [1.5, 99.99], "99.99", [1.5, None]),
        ("I20", [2**62 + 1, -1, 0], "-1", [2**62 + 1, None, 0]),
        ("D12.4", [0.25, -999], "-999", [0.25, None]),
    ],
)
def test_nulls_of_ascii_fits(form, stored, null, expected, tmp_path):
    column = fits.Column("a", form, array=np.array(stored))
    path = fits_file(tmp_path / "a", column, kind=fits.TableHDU, TNULL1=null)
    assert cells(path, "a") == cells(fits.getdata(path), "a") == expected


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, 99.99]), {"missing_value": 99.99}, [1, None]),
        (np.int32([1, 2, 3]), {"missing_value": [1, 3]}, [None, 2, None]),
        (np.float64([-1, 0, 5, 6]), {"valid_range": [0, 5]}, [None, 0, 5, None]),
        (np.float64([-1, 9]), {"valid_min": 0}, [None, 9]),
        (np.int16([2, 7]), {"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": 7}, [2, None]),
        (np.int16([4, 6]), {"scale_factor": -0.5, "valid_max": 5}, [-2, None]),
        (np.int16([4, 6]), {"scale_factor": 0.5, "valid_range": [0.0, 2.5]}, [2, None]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "valid_max": np.int8(-2)}, [200, None]),
    ],
)
def test_cf_attributes(stored, attrs, expected, tmp_path):
    dataset = xr.Dataset({"a": ("row", stored, attrs)})
    dataset.to_netcdf(tmp_path / "3", engine="scipy")
    dataset.to_netcdf(tmp_path / "4", engine="h5netcdf")
    dataset.to_zarr(tmp_path / "zarr", consolidated=False)
    for source in (dataset, *tmp_path.iterdir()):
        assert cells(source, "a") == expected, source
    if stored.dtype != "f4" and "missing_value" not in attrs:
        assert cells(xr.decode_cf(dataset), "a") == expected


def test_a_cell_of_ascii_fits_that_is_no_number_is_missing(tmp_path):
    path = fits_file(
        tmp_path / "a", fits.Column("a", "F5.2", array=[1.5, 7.25, 8.25]), kind=fits.TableHDU
    )
    path.write_bytes(path.read_bytes().replace(b" 7.25 8.25", b"*****  825"))
    assert cells(path, "a") == [1.5, None, 8.25]


def test_a_scale_factor_outside_netcdf_is_applied_aloud(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("a", data=[2.0]).attrs["scale_factor"] = 0.5
    with pytest.warns(match="expansion factor"):
        assert cells(tmp_path / "a", "a") == [1]


@pytest.mark.parametrize("first", [-(2**62) - 1, 2**64 - 3])
def test_long_integers_stay_exact_beside_nulls(first, tmp_path):
    ids, dtype = [first, None, first + 2], "int64" if first < 0 else "uint64"
    arrow = pa.table({"a": pa.array(ids, dtype), "b": [0.5] * 3})
    frame = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    masked = MaskedColumn(np.array([first, 0, first + 2], dtype), mask=[0, 1, 0], fill_value=7)
    pq.write_table(arrow, tmp_path / "parquet")
    frame.to_csv(tmp_path / "csv")
    frame.to_csv(tmp_path / "words", na_rep="NA")
    (tmp_path / "points").write_text(f"a,b\n{first}.0,0.5\n,0.5\n{first + 2}.0,0.5\n")
    for form in ("fits", "ascii.ecsv"):
        Table({"a": masked, "b": [0.5] * 3}).write(tmp_path / form, format=form)
    with h5py.File(tmp_path / "hdf5", "w") as file:
        file.create_dataset("a", data=masked.filled()).attrs["_FillValue"] = 7
    nullable = pd.DataFrame({"a": pd.array(ids, dtype.title().replace("Ui", "UI"))})
    for source in (arrow, frame, nullable, {"a": masked}, {"a": ids}, *tmp_path.iterdir()):
        assert cells(source, "a") == ids, source


def test_a_text_column_may_begin_with_small_integers(tmp_path):
    expected = [1] * 150 + [2**60 + 1, 0.5]
    (tmp_path / "a").write_text("a,b\n" + "".join(f"{cell},1.5\n" for cell in expected))
    assert cells(tmp_path / "a", "a", rows=1) == expected


def test_lists_of_varying_length(tmp_path):
    lists = [[1], [], [2, 3]]
    pq.write_table(pa.table({"a": [*lists, None]}), tmp_path / "parquet")
    assert cells(tmp_path / "parquet", "a") == [1, None, None, None, 2, 3, None, None]
    table = Table({"a": np.array([np.array(cell, int) for cell in lists], object)})
    table.write(tmp_path / "a.fits")
    table.write(tmp_path / "a.ecsv")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=table["a"], dtype=h5py.vlen_dtype(int))
    for source in (table, pd.DataFrame({"a": lists}), *tmp_path.glob("a.*")):
        assert columns(source)["a"].ragged, source


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
@pytest.mark.parametrize("frame", [FK4(equinox="B1900"), Galactic()], ids=lambda frame: frame.name)
def test_what_astropy_serialises(frame, tmp_path):
    sky = SkyCoord([1, 2] * u.deg, [3, 4] * u.deg, frame=frame)
    table = QTable({"sky": sky, "RA": [5.0, 6.0], "x": [7, 8] * u.kpc / littleh})
    table["x"].info.description = "so long that a FITS comment is folded " * 4
    for name in ("a.fits", "a.ecsv", "a.parquet"):
        table.write(tmp_path / name)
    table.write(tmp_path / "a.h5", path="t", serialize_meta=True)
    for source in (table, *tmp_path.iterdir()):
        longitude, _, plain, length = columns(source).values()
        assert longitude.frame.is_equivalent_frame(frame), source
        assert (longitude.unit, plain.frame, length.unit) == ("deg", None, "kpc / littleh")


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EQUINOX": 2000.0}, None),
        ({"RADESYS": "ICRS", "EQUINOX": 1950}, None),
        ({"EQUINOX": 1950}, FK4()),
        ({"RADECSYS": "FK4"}, FK4()),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, FK5(equinox="J1975")),
    ],
)
def test_the_frame_that_keywords_declare(cards, frame, tmp_path):
    fields = [fits.Column(name, "D", array=[1.0]) for name in ("RA", "RAJ2000")]
    table = Table.read(fits_file(tmp_path / "a.fits", *fields, **cards))
    table.write(tmp_path / "a.ecsv")
    ipac = Table(table, meta={"keywords": {key: {"value": cards[key]} for key in cards}})
    ipac.write(tmp_path / "a.tbl", format="ipac")
    for source in (table, *tmp_path.iterdir()):
        plain, named = columns(source).values()
        assert plain.frame is None if frame is None else plain.frame.is_equivalent_frame(frame)
        assert named.frame is None


def test_each_votable_field_has_its_own_frame(tmp_path):
    document = votable.from_table(Table({"old": [1.0], "new": [2.0]}))
    systems = [
        votable.tree.CooSys("old_", system="eq_FK4"),
        votable.tree.CooSys("new_", system="ICRS"),
    ]
    document.resources[0].coordinate_systems.extend(systems)
    for field in document.get_first_table().fields:
        field.ref = f"{field.name}_"
    document.to_xml(str(tmp_path / "a"))
    old, new = columns(tmp_path / "a").values()
    assert old.frame.is_equivalent_frame(FK4())
    assert new.frame is None


def test_a_unit_may_run_over_cards(tmp_path):
    unit = "Mpc" + " " * 70 + "/h"
    path = fits_file(tmp_path / "a", fits.Column("x", "D", array=[1.0]), TUNIT1=unit)
    assert columns(path)["x"].unit == unit
