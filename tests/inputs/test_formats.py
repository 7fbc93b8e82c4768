"""One catalog in every form gives one answer."""

import bz2
import gzip
import json
import lzma
import os
import pickle
import subprocess
import sys
import zipfile

import dask.dataframe as dd
import fsspec
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from pyarrow import feather

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import open_catalog, read_catalog
from conker_dask.inputs.files import remove_copies

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")


def padded(columns):
    """With columns of other types around those that matter."""
    rows = len(columns["ra"])
    return Table({"NAME": [f"a b{i}" for i in range(rows)], **columns, "OK": np.ones(rows, bool)})


def later_hdu(path, columns):
    notes = fits.table_to_hdu(Table({"key": ["a"], "value": [1.0]}))
    primary = fits.PrimaryHDU(np.arange(5000, dtype=np.uint8))
    table = padded(columns)
    table["FLUX"] = np.ones((len(table), 5), "f4")
    hdus = [primary, fits.ImageHDU(np.ones((3, 4))), notes, fits.table_to_hdu(table)]
    fits.HDUList(hdus).writeto(path)


def ascii_fits(path, columns):
    fields = [fits.Column(name, "F12.5", array=values) for name, values in columns.items()]
    fits.TableHDU.from_columns(fields).writeto(path)


def hdf5_group(path, columns):
    with h5py.File(path, "w") as file:
        for name, values in columns.items():
            file.create_dataset(f"survey/galaxies/{name}", data=values, compression="gzip")
        file["survey/galaxies/nz_table"] = np.ones(7)
        file["header/box"] = [1.0, 2.0]


def saved(function, convert):
    def write(path, columns):
        with open(path, "wb") as stream:
            converted = convert(columns)
            function(stream, **converted) if converted is columns else function(stream, converted)

    return write


def by_astropy(form, **options):
    return lambda path, columns: padded(columns).write(path, format=form, **options)


def user_block(path, columns):
    with h5py.File(path, "w", userblock_size=1 << 14) as file:
        file.update(columns)


def whole_columns(path, columns):
    table = padded(columns)
    table["FLUX"] = np.ones((len(table), 5), "f4")
    Table({name: np.array(values)[None] for name, values in table.items()}).write(
        path, format="fits"
    )


def zipped(path, columns):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/rows.csv", pd.DataFrame(columns).to_csv())
        archive.writestr("__MACOSX/folder/._rows.csv", b"\0\5")


def dataset(columns):
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


WRITERS = {
    "fits": by_astropy("fits"),
    "fits-later-hdu": later_hdu,
    "fits-ascii": ascii_fits,
    "fits-one-row": whole_columns,
    "votable": by_astropy("votable"),
    "votable-binary": by_astropy("votable", tabledata_format="binary"),
    "votable-binary2": by_astropy("votable", tabledata_format="binary2"),
    "ipac": lambda p, c: Table(c).write(p, format="ascii.ipac"),
    "mrt": lambda p, c: Table(c).write(p, format="ascii.mrt"),
    "rdb": by_astropy("ascii.rdb"),
    "feather": lambda p, c: feather.write_feather(pa.table(c), p, chunksize=110),
    "netcdf3": lambda p, c: dataset(c).to_netcdf(p, engine="scipy"),
    "netcdf4": lambda p, c: dataset(c).to_netcdf(p, engine="h5netcdf"),
    "hdf5-user-block": user_block,
    "zip": zipped,
    "ecsv": by_astropy("ascii.ecsv"),
    "ecsv-commas": by_astropy("ascii.ecsv", delimiter=","),
    "csv": by_astropy("ascii.csv"),
    "commented": by_astropy("ascii.commented_header"),
    "fixed-width": by_astropy("ascii.fixed_width"),
    "pandas-index": lambda p, c: pd.DataFrame(c).to_csv(p),
    "parquet": lambda p, c: pq.write_table(pa.table(c), p, row_group_size=110),
    "hdf5-compound": lambda p, c: padded(c).write(str(p), format="hdf5", path="a/b"),
    "hdf5-group": hdf5_group,
    "npy": saved(np.save, lambda c: padded(c).as_array()),
    "npz": saved(np.savez, lambda c: c),
    "npz-compressed": saved(np.savez_compressed, lambda c: c),
    "npz-structured": saved(np.savez, lambda c: padded(c).as_array()),
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_content_decides_the_format(form, packed, truth, read, same, tmp_path):
    path = tmp_path / "catalog"
    WRITERS[form](path, truth)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    same(read(path, partition_rows=47, scratch=tmp_path / "scratch"), truth)


@pytest.mark.parametrize(
    "form", ["fits", "csv", "parquet", "hdf5-group", "npz", "netcdf3", "feather"]
)
def test_urls(form, truth, read, same, tmp_path):
    WRITERS[form](tmp_path / "catalog", truth)
    system, folder = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    system.pipe(f"{folder}/a.cat", (tmp_path / "catalog").read_bytes())
    system.pipe(f"{folder}/b.cat", gzip.compress((tmp_path / "catalog").read_bytes()))
    found = read(f"{folder}/*.cat", partition_rows=100, scratch=f"{folder}/scratch")
    same(found, {name: np.tile(values, 2) for name, values in truth.items()})
    system.rm(folder, recursive=True)


@pytest.mark.parametrize("codec", [bz2, lzma])
def test_other_compression(codec, truth, read, same, tmp_path):
    (tmp_path / "a").write_bytes(codec.compress(pd.DataFrame(truth).to_csv().encode()))
    same(read(tmp_path / "a"), truth)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axis", [0, 1])
def test_plain_arrays(axis, order, truth, read, same, tmp_path):
    array = np.stack(list(truth.values()), axis=axis).astype(">f8", order=order)
    np.save(tmp_path / "a.npy", array)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = array
    for source in (array, tmp_path / "a.npy", tmp_path / "a.h5"):
        same(read(source, columns="1,2,3", weight="$4", partition_rows=70), truth)


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "parquet", "hdf5", "npz", "memory"])
def test_vector_columns(form, read, same, tmp_path):
    position = np.random.default_rng(0).uniform(-500, 500, (3, 40)).T
    source = {"pos": position, "vel": 2 * position}
    path = tmp_path / "a.npz"
    if form == "npz":
        np.savez(path, **source)
    elif form != "memory":
        Table(source).write(str(path), format=form, **({"path": "t"} if form == "hdf5" else {}))
    found = read(source if form == "memory" else path, extra={"velocity": "vel[2]"})
    expected = dict(zip("xyz", position.T, strict=True))
    same(found, expected | {"weight": np.ones(40), "velocity": 2 * position[:, 2]})


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "parquet", "hdf5", "memory"])
def test_units_and_masks_are_honoured(form, truth, read, same, tmp_path):
    mask = np.arange(300) % 50 == 7
    table = Table({"RAJ2000": np.radians(truth["ra"]) * u.rad, "DEJ2000": truth["dec"] * u.deg})
    table["cz"] = truth["redshift"] * 299_792_458 * u.m / u.s
    table["w"] = MaskedColumn(np.arange(300), mask=mask)
    source = table if form == "memory" else str(tmp_path / "a")
    if form != "memory":
        options = {"path": "t", "serialize_meta": True} if form == "hdf5" else {}
        table.write(source, format=form, **options)
    with pytest.raises(ConkerError, match="column w has 6 of 300"):
        read(source)
    expected = {
        name: values[~mask] for name, values in (truth | {"weight": np.arange(300)}).items()
    }
    same(read(source, drop_invalid=True), expected, rtol=1e-14)


def test_fits_encodings_match_astropy(truth, read, tmp_path):
    rows = np.arange(300)
    bits = np.random.default_rng(1).random((300, 11)) < 0.5
    fields = [fits.Column(name, "D", array=values) for name, values in truth.items()]
    fields[:0] = [
        fits.Column("BITS", "11X", array=bits),
        fits.Column("RAGGED", "PJ()", array=[np.arange(i % 3) for i in rows]),
        fits.Column("U", "I", bzero=2**15, array=(rows * 200).astype("u2")),
        fits.Column("ID", "K", bzero=2**63, array=rows.astype("u8") + 2**62),
        fits.Column("GOOD", "L", array=rows % 3 == 0),
        fits.Column("SCALED", "J", array=rows),
    ]
    fits.BinTableHDU.from_columns(fields).writeto(tmp_path / "a.fits")
    fits.setval(tmp_path / "a.fits", "TSCAL6", value=0.25, ext=1)
    extra = {"bit": "BITS[9]", "u": "U", "id": f"ID == {2**62 + 5}", "ok": "GOOD", "s": "SCALED"}
    found, table = read(tmp_path / "a.fits", extra=extra), fits.getdata(tmp_path / "a.fits")
    expected = [table["BITS"][:, 9], table["U"], rows == 5, table["GOOD"], table["SCALED"]]
    np.testing.assert_array_equal([found[name] for name in extra], expected)


@pytest.mark.parametrize(
    "make",
    [
        dict,
        padded,
        pd.DataFrame,
        pa.table,
        dataset,
        lambda c: pd.DataFrame(c, index=np.arange(300)[::-1]).convert_dtypes(),
        lambda c: padded(c).as_array(),
        lambda c: fits.table_to_hdu(padded(c)).data,
        lambda c: {name: list(values) for name, values in c.items()},
        lambda c: dd.from_pandas(pd.DataFrame(c), npartitions=3),
        lambda c: [{k: v[:9] for k, v in c.items()}, dd.from_pandas(pd.DataFrame(c)[9:])],
    ],
)
def test_tables_in_memory(make, truth, same):
    before = {name: values.copy() for name, values in truth.items()}
    frame = read_catalog(make(truth), partition_rows=70).compute()
    same(frame, before)
    frame.iloc[:, :] = 0.0
    same(truth, before)


def test_sky_coordinates(truth, read):
    sky = SkyCoord(truth["ra"] * u.deg, truth["dec"] * u.deg)
    found = read(QTable({"sky": sky, "z": truth["redshift"]}))
    np.testing.assert_allclose(found["ra"], truth["ra"] % 360)


def test_lists_and_globs_equal_their_concatenation(truth, read, same, tmp_path):
    cuts = {"fits": (0, 100), "npz": (100, 100), "csv": (100, 101), "parquet": (101, 300)}
    cuts |= {"ecsv": (0, 0), "commented": (0, 0), "hdf5-compound": (0, 0), "pandas-index": (0, 0)}
    for i, (form, cut) in enumerate(cuts.items()):
        WRITERS[form](tmp_path / f"part{i}", {k: v[slice(*cut)] for k, v in truth.items()})
    (tmp_path / "part9").touch()
    same(read(tmp_path / "part[0-9]"), truth)
    same(read(sorted(tmp_path.iterdir())), truth)


def test_choosing_among_tables(truth, read, same, tmp_path):
    half = {name: values[:150] for name, values in truth.items()}
    hdus = [fits.BinTableHDU(Table(c), name=n) for n, c in (("ALL", truth), ("HALF", half))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    for name, columns in (("all", truth), ("half", half)):
        Table(columns).write(tmp_path / "a.h5", path=name, append=True)
    for name, choices in (("a.fits", ["2", "half"]), ("a.h5", ["half", "/half"])):
        with pytest.raises(ConkerError, match=rf"(?s)several tables.*{name}\["):
            open_catalog(tmp_path / name)
        with pytest.raises(ConkerError, match="no such table"):
            open_catalog(tmp_path / f"{name}[7]")
        for choice in choices:
            same(read(tmp_path / f"{name}[{choice}]"), half)


def test_three_arrays_are_one_table(truth, read, same):
    found = read(tuple(truth.values())[:3], columns="1,2,3")
    same(found, truth | {"weight": np.ones(300)})


def test_columns_choose_their_group(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Group/GroupPos"], file["Subhalo/SubhaloPos"] = np.ones((2, 3)), np.eye(4, 3)
        file["Subhalo/Mass"] = np.arange(4.0)
    for columns in ("Subhalo/SubhaloPos", "SubhaloPos"):
        found = read(tmp_path / "a.h5", columns=columns, weight="Mass")
        assert (list(found["y"]), list(found["weight"])) == ([0, 1, 0, 0], [0, 1, 2, 3])


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_table(version, truth, read, same, tmp_path):
    dataset(truth).chunk(110).to_zarr(tmp_path / "a", zarr_format=version, consolidated=False)
    same(read(tmp_path / "a", partition_rows=200), truth)


@pytest.mark.parametrize(
    ("first", "second", "stray"),
    [
        ("a.parquet", "b.parq", "_sample.parquet"),
        ("half=0/cap=N/0", "half=1/cap=S%20W/0", "_temporary/half=0/0.parquet"),
        (
            "dataset/Norder=0/Npix=1.parquet",
            "dataset/Norder=1/Npix=9/0.parquet",
            "dataset/data_thumbnail.parquet",
        ),
    ],
)
def test_parquet_trees(first, second, stray, truth, read, same, tmp_path):
    table = pa.table(truth)
    for name, rows in ((first, table[:100]), (second, table[100:]), (stray, table[:3])):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(rows, tmp_path / name)
    (tmp_path / "properties").write_text("hats_nrows=300")
    same(read(tmp_path), truth)
    if "half" in first:
        for where in ("half == 1", "cap == 'S W'"):
            same(read(tmp_path, where=where), {k: v[100:] for k, v in truth.items()})


def test_other_folders_are_not_merged(truth, read, same, tmp_path):
    (tmp_path / "randoms").mkdir()
    pq.write_table(pa.table(truth), tmp_path / "randoms/a.parquet")
    with pytest.raises(ConkerError, match=r"randoms/\*\.parquet'"):
        read(tmp_path)
    pq.write_table(pa.table(truth), tmp_path / "a.parquet")
    with pytest.warns(match="left out 1 Parquet"):
        same(read(tmp_path), truth)


def test_a_cds_table_is_described_by_its_readme(read, same, tmp_path):
    columns = ["1- 2 I2 h RAh (B1950)", "4- 7 F4.1 min RAm", "9 A1 --- DE-", "10-11 I2 deg DEd"]
    columns += ["13-14 I2 arcmin DEm J2000, from B1950", "16-19 F4.2 --- z ?=9.99 Redshift"]
    head = ["Byte-by-byte Description of file: table*.dat", "-" * 80, "Bytes Format", "-" * 80]
    (tmp_path / "ReadMe").write_text("\n".join(["Title", *head, *columns, "-" * 80, "(End)"]))
    (tmp_path / "table2.dat").write_text("01 30.0 -00 30 0.25\n02 00.0 +10 00 9.99\n\n")
    sky = SkyCoord(22.5, -0.5, unit="deg", frame="fk4").icrs
    expected = {"ra": [sky.ra.deg], "dec": [sky.dec.deg], "redshift": [0.25], "weight": [1]}
    same(read(tmp_path / "table2.dat", drop_invalid=True), expected, rtol=1e-7)
    assert (
        open_catalog(tmp_path / "table2.dat", drop_invalid=True).tables[0].columns[-1].frame is None
    )
    (tmp_path / "table2.dat").write_text("01 30.0 -00 30 0.25\n02 00.0 +10 00 0.3")
    with pytest.raises(ConkerError, match="truncated"):
        read(tmp_path / "table2.dat")


@pytest.mark.parametrize("form", ["votable", "ipac", "mrt"])
def test_files_read_whole_have_a_limit(form, truth, tmp_path):
    WRITERS[form](tmp_path / "a", truth)
    (tmp_path / "a").write_text((tmp_path / "a").read_text() + " \n" * 70_000)
    os.truncate(tmp_path / "a", 10**8 + 1)
    with pytest.raises(ConkerError, match="read whole, up to 100 MB"):
        open_catalog(tmp_path / "a")


def test_one_huge_row_group_is_rewritten_once(truth, read, same, tmp_path):
    many = {name: np.tile(values, 2700) for name, values in truth.items()}
    pq.write_table(pa.table(many), tmp_path / "a.parquet", row_group_size=10**6)
    options = {"partition_rows": 100_000, "scratch": tmp_path / "scratch"}
    same(read(tmp_path / "a.parquet", **options), many)
    open_catalog(tmp_path / "a.parquet", **options).parts()
    assert len(list((tmp_path / "scratch").iterdir())) == 1


def test_parts_run_in_another_process_without_heavy_imports(truth, tmp_path):
    WRITERS["fits"](tmp_path / "a", truth)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    catalog = open_catalog(tmp_path / "a.gz", partition_rows=100, scratch=tmp_path / "scratch")
    sent = pickle.dumps(catalog.parts())
    script = (
        "import pickle, sys; parts = pickle.load(sys.stdin.buffer)\n"
        "print([sum(len(part()[0]['ra']) for part in parts), len({'pandas', 'dask', 'astropy', "
        "'h5py', 'pyarrow', 'gzip'} & set(sys.modules))])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert json.loads(done.stdout) == [300, 0], done.stderr
    assert len(sent) < 4000
    remove_copies(str(tmp_path / "scratch"))
    assert not list((tmp_path / "scratch").iterdir())


def test_real_files_match_astropy_and_numpy(shared, read):
    folder = shared / "sdss-dr7-lrg"
    galaxies, table = read(folder / "DR7-lrg.fits"), fits.getdata(folder / "DR7-lrg.fits", 1)
    np.testing.assert_array_equal(galaxies["dec"], table["dec"])
    z, ra, _ = np.loadtxt(folder / "randcat_DR72_1x.dat", skiprows=1, unpack=True)
    randoms = read(folder / "randcat_DR72_1x.dat", angle_unit="rad", partition_rows=30_000)
    np.testing.assert_array_equal(randoms["redshift"], z)
    np.testing.assert_allclose(randoms["ra"], np.degrees(ra), rtol=1e-15)
    with pytest.warns(match=r"(?s)look like radians.*--randoms-angle-unit rad"):
        open_catalog(folder / "randcat_DR72_1x.dat", role="randoms")
