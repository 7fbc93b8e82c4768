"""One map in every format, and what its coordinates say."""

import gzip
import pickle

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS

import conker_dask as ck
from conker_dask.inputs.maps.images import is_map, open_image
from conker_dask.mapping import fields as writing

pytestmark = pytest.mark.filterwarnings("ignore:.*is taken as a contrast")

VALUES = np.random.default_rng(0).integers(-99, 99, (5, 6, 7)) / 8
CENTRES = {"x": 11 + 2.0 * np.arange(5), "y": -3 + 2.0 * np.arange(6), "z": 1 + 2.0 * np.arange(7)}
LABELLED = xr.DataArray(VALUES, CENTRES, name="delta")
TWISTED = LABELLED.transpose("z", "x", "y").isel(x=slice(None, None, -1))


def npy(path, values):
    with open(path, "wb") as file:
        np.save(file, values)


def npz(path):
    with open(path, "wb") as file:
        np.savez_compressed(file, delta=VALUES, k=np.arange(3))


def gzipped_fits(path):
    fits.writeto(path, VALUES.T)
    path.write_bytes(gzip.compress(path.read_bytes()))


def scaled_fits(path):
    hdu = fits.PrimaryHDU(VALUES.T.copy())
    hdu.scale("int16", bscale=0.125, bzero=3)
    hdu.writeto(path)


def tiled_fits(path):
    hdu = fits.CompImageHDU(VALUES.T.copy(), compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)


def hdf5(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("fields/delta", data=VALUES, chunks=(2, 3, 4), compression="gzip")


PLAIN = {
    "npy": lambda path: npy(path, VALUES.astype(">f4")),
    "fortran npy": lambda path: npy(path, np.asfortranarray(VALUES)),
    "npz": npz,
    "fits": lambda path: fits.writeto(path, VALUES.T),
    "fits with a lone fourth axis": lambda path: fits.writeto(path, VALUES.T[None]),
    "gzipped fits": gzipped_fits,
    "scaled fits": scaled_fits,
    "tiled fits": tiled_fits,
    "hdf5": hdf5,
    "zarr array": lambda path: zarr.save_array(path, VALUES),
    "zarr group": lambda path: zarr.save_group(path, delta=VALUES),
    "dask": lambda path: da.from_array(VALUES, 3),
}
PLACED = {
    "netcdf4": lambda path: TWISTED.to_netcdf(path, engine="h5netcdf"),
    "netcdf3": lambda path: TWISTED.to_netcdf(path, engine="scipy"),
    "zarr 3": lambda path: TWISTED.to_zarr(path, consolidated=False),
    "zarr 2": lambda path: TWISTED.to_zarr(path, zarr_format=2),
    "data array": lambda path: TWISTED,
    "lazy dataset": lambda path: TWISTED.chunk(2).to_dataset(),
}


@pytest.mark.parametrize("name", [*PLAIN, *PLACED])
def test_every_format_gives_one_map(name, tmp_path):
    path = tmp_path / "map"
    source = (PLAIN | PLACED)[name](path)
    source = path if path.exists() else source
    assert is_map(source)
    fields = ck.paint_map(source, cell_size=2 if name in PLAIN else None)
    np.testing.assert_array_equal(fields.N, VALUES)
    np.testing.assert_allclose(fields.X, CENTRES["x"] - 10 * (name in PLAIN))
    image = pickle.loads(pickle.dumps(open_image(source)))  # as it would reach a worker
    part = image.read((range(1, 3), range(2, 6), range(3, 4)))
    np.testing.assert_array_equal(part, VALUES[1:3, 2:6, 3:4])


def image(path, values=VALUES.T, **cards):
    fits.writeto(path, values, fits.Header(cards), overwrite=True)
    return path


def steps(*sizes, **cards):
    return {f"CDELT{i + 1}": size for i, size in enumerate(sizes)} | cards


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    ("seed", "key", "others"),
    [
        (0, "", {}),
        (1, "PC{}_{}", steps(2.5, 2.5, 2.5)),
        (2, "CD{}_{}", {}),
        (3, "PC{}_{}", {}),
        (4, "PC0{}_0{}", steps(2.5, 2.5, 2.5)),
        (5, "PC00{}00{}", steps(2.5, 2.5, 2.5)),
        (6, "PC{}_{}", steps(2.5, 2.5, 2.5, CD1_1=2, CD2_2=2, CD3_3=2)),
    ],
)
def test_a_wcs_places_each_value_where_astropy_does(seed, key, others, tmp_path):
    rng = np.random.default_rng(seed)
    matrix = np.diag(rng.choice([-2.5, 2.5], 3))[rng.permutation(3) if key else [0, 1, 2]]
    cards, names = dict(others), rng.permutation(list("XYZ"))
    for i in range(3):
        cards |= {f"CRPIX{i + 1}": rng.uniform(-5, 5), f"CRVAL{i + 1}": rng.uniform(-99, 99)}
        cards[f"CTYPE{i + 1}"] = str(names[i])
        row = matrix[i] / others.get("CDELT1", 1)
        given = {key.format(i + 1, j + 1): row[j] for j in range(3)}
        cards |= given if key else {f"CDELT{i + 1}": row[i]}
    fields = ck.paint_map(image(tmp_path / "map.fits", VALUES, **cards))
    world = WCS(fits.Header(cards)).array_index_to_world_values(*np.indices(VALUES.shape))
    points = {str(n): xr.DataArray(w.ravel()) for n, w in zip(names, world, strict=True)}
    found = fields.N.compute().sel(points, method="nearest", tolerance=1e-9)
    np.testing.assert_array_equal(found, VALUES.ravel())


@pytest.mark.parametrize(
    ("step", "unit", "h0", "cell", "expected"),
    [(2000, "kpc/h", 100, 2, "Mpc/h"), (2, "Mpc", 100, 2, "Mpc"), (2, "Mpc/h", 50, 4, "Mpc")],
)
def test_units(step, unit, h0, cell, expected, tmp_path):
    cards = steps(step, step, step, CUNIT1=unit, CUNIT2=unit, CUNIT3=unit)
    fields = ck.paint_map(image(tmp_path / "map.fits", **cards), h0=h0)
    assert (fields.attrs["cell_size"], fields.X.attrs["units"]) == (pytest.approx(cell), expected)


def test_a_bare_mask_follows_the_map_index_for_index(tmp_path):
    path = image(tmp_path / "map.fits", **steps(-2, 2, 2))
    fields = ck.paint_map(path, mask=fits.getdata(path) > 0)
    np.testing.assert_array_equal(fields.N, VALUES[::-1].clip(0))


def test_a_labelled_mask_is_placed_by_its_labels():
    np.testing.assert_array_equal(ck.paint_map(LABELLED, mask=TWISTED > 0).N, VALUES.clip(0))
    names = {"x": "a", "y": "b", "z": "c"}
    for mask in (TWISTED > 0, (LABELLED.T > 0).drop_vars(["x", "y", "z"])):
        fields = ck.paint_map(LABELLED.rename(names), mask=mask.rename(names))
        np.testing.assert_array_equal(fields.N, VALUES.clip(0))
    with pytest.raises(ck.ConkerError, match="Give both on one grid"):
        ck.paint_map(LABELLED, mask=LABELLED.assign_coords(x=LABELLED.x + 2) > 0)


def test_missing_values_are_masked(tmp_path):
    whole = (VALUES * 8).astype(np.int16)
    missing = whole == whole[0, 0, 0]
    encoding = {"delta": {"dtype": "int16", "_FillValue": -999, "scale_factor": 0.125}}
    LABELLED.where(~missing).to_netcdf(tmp_path / "map.nc", engine="h5netcdf", encoding=encoding)
    with h5py.File(tmp_path / "map.h5", "w") as root:
        root.create_dataset("delta", data=whole).attrs["_FillValue"] = whole[0, 0, 0]
    blank = image(tmp_path / "map.fits", whole.T, BLANK=whole[0, 0, 0])
    tiled = fits.CompImageHDU(whole.T.copy(), fits.Header({"BLANK": whole[0, 0, 0]}))
    tiled.writeto(tmp_path / "map.tiled")
    ranged = LABELLED.where(~missing, 50).assign_attrs(valid_range=[-20.0, 20.0])
    for source in (blank, np.ma.array(whole, mask=missing), ranged, *tmp_path.glob("map.[nht]*")):
        np.testing.assert_array_equal(ck.paint_map(source, cell_size=2).R, ~missing)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_by_its_own_path_is_unpacked_and_placed(version, tmp_path):
    encoding = {
        "delta": {"dtype": "int16", "scale_factor": 0.125, "add_offset": 3, "_FillValue": -999}
    }
    TWISTED.to_zarr(tmp_path / "a", zarr_format=version, encoding=encoding, consolidated=False)
    fields = ck.paint_map(tmp_path / "a/delta")
    np.testing.assert_array_equal(fields.N, VALUES)
    np.testing.assert_allclose(fields.X, CENTRES["x"])


@pytest.mark.parametrize(("fill", "masked"), [(0, False), (-5, True)])
def test_zarr_2_marks_missing_cells_by_its_fill_value_unless_that_is_zero(fill, masked, tmp_path):
    values, attrs = np.where(VALUES > 0, VALUES, fill), {"_ARRAY_DIMENSIONS": list("xyz")}
    zarr.create_array(tmp_path, data=values, fill_value=fill, attributes=attrs, zarr_format=2)
    np.testing.assert_array_equal(
        ck.paint_map(tmp_path, cell_size=2).R, (VALUES > 0) | (not masked)
    )


def test_sky_axes_are_refused_unless_a_cell_size_overrides_them(tmp_path):
    cards = steps(-0.1, 0.1, 1e5, CTYPE1="RA---SIN", CTYPE2="DEC--SIN", CTYPE3="FREQ", CUNIT3="Hz")
    path = image(tmp_path / "map.fits", **cards)
    with pytest.raises(ck.ConkerError, match=r"RA---SIN, DEC--SIN, FREQ \[Hz\] are not lengths"):
        ck.paint_map(path)
    with pytest.warns(ck.ConkerWarning, match="taken as a cube of side 3"):
        assert ck.paint_map(path, cell_size=3).attrs["cell_size"] == 3


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        (steps(2, 2, 3), {}, "2 x 2 x 3, which are not cubic"),
        (steps(2, 2, 2, PC1_2=0.5), {}, "rotated"),
        (steps(2, 2, 0), {}, "singular|step of zero"),
        (steps(2, 2, 2, CTYPE3="DIST-LOG", CRVAL3=100), {}, "not evenly spaced"),
        (steps(2, 2, 2, CTYPE3="DIST-TAB"), {}, "tabulated"),
        ({"CD1_1": 2, "CD2_2": 2, "CDELT3": 3}, {}, "2 x 2 x 3"),
        (steps(2, 2, 2), {"cell_size": 4}, "4 by --cell-size and 2 by its own coordinates"),
    ],
)
def test_headers_that_are_refused(cards, options, message, tmp_path):
    with pytest.raises(ck.ConkerError, match=message):
        ck.paint_map(image(tmp_path / "map.fits", **cards), **options)


def test_coordinates_must_be_even_and_may_merely_count_cells():
    with pytest.raises(ck.ConkerError, match="not evenly spaced"):
        ck.paint_map(LABELLED.assign_coords(x=[0, 2, 4, 6, 9]))
    counted = LABELLED.assign_coords({dim: np.arange(n) for dim, n in LABELLED.sizes.items()})
    assert ck.paint_map(counted, cell_size=3).X[0] == 1.5


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_the_coordinates_of_a_map_are_no_catalog(engine, tmp_path):
    LABELLED[:, :5, :5].to_netcdf(tmp_path / "a", engine=engine)
    with pytest.raises(ck.ConkerError, match=r"(?s)holds no table.*--map"):
        ck.read_catalog(tmp_path / "a")


def test_one_of_several_arrays_must_be_chosen(tmp_path):
    hdus = [fits.PrimaryHDU(VALUES.T), fits.ImageHDU(np.abs(VALUES.T), name="IVAR")]
    fits.HDUList(hdus).writeto(path := tmp_path / "map.fits")
    with pytest.raises(ck.ConkerError, match=r"several arrays .* 0 PRIMARY, 1 IVAR"):
        ck.paint_map(path, cell_size=1)
    fields = ck.paint_map(f"{path}[0]", mask=f"{path}[ivar]", cell_size=1)
    np.testing.assert_array_equal(fields.N, VALUES * np.abs(VALUES))


@pytest.mark.parametrize("name", ["npy", "npz", "fits", "gzipped fits", "hdf5", "netcdf3"])
def test_a_truncated_file_is_refused(name, tmp_path):
    (PLAIN | PLACED)[name](path := tmp_path / "map")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ck.ConkerError, match="truncated or damaged"):
        ck.paint_map(path, cell_size=2)


def test_a_map_is_read_in_many_boxes(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CHUNK_CELLS", 1)
    monkeypatch.setattr("conker_dask.runtime.memory.SLAB_CELLS", 2 * 130 * 7)
    values = np.random.default_rng(1).standard_normal((5, 260, 7)).astype(np.float32)
    fields = ck.paint_map(image(tmp_path / "map.fits", values.T, **steps(-1.5, -1.5, 1.5)))
    assert fields.N.data.numblocks == (5, 2, 1)
    np.testing.assert_array_equal(fields.N, values[::-1, ::-1])


def test_a_truncated_gzipped_hdf5_map_is_named(tmp_path):
    path = tmp_path / "cut.h5"
    with h5py.File(path, "w") as file:
        file["delta"] = np.random.default_rng(0).random((24, 24, 24))
    packed = gzip.compress(path.read_bytes(), 1)
    path.write_bytes(packed[: len(packed) * 9 // 10])
    with pytest.raises(ck.ConkerError, match=r"cut\.h5: the file is truncated"):
        ck.run(map=path, cell_size=5, edges="10:30:10")
