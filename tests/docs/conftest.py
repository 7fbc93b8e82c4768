"""Small files with the names that the manual's examples use."""

import gzip
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from ducc0.healpix import Healpix_Base

import conker_dask as ck

RA, DEC, REDSHIFT = (-3, 3), (0, 6), (0.46, 0.53)


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example-files")
    write_catalogs(folder)
    write_footprint(folder)
    write_maps(folder)
    rng = np.random.default_rng(0)
    with h5py.File(folder / "halos.h5", "w") as file:
        file["POS"], file["VEL"] = rng.uniform(0, 300, (3000, 3)), rng.normal(0, 300, (3000, 3))
    s = np.arange(20.0, 200, 8)
    np.savetxt(folder / "published.dat", np.transpose([s, 50 / s**2, 5 / s**2]))
    return folder


def write_catalogs(folder):
    sky = {"ra": RA, "dec": DEC, "redshift": REDSHIFT}
    mocks, randoms = ck.mock(folder / "made", galaxies=900, randoms=2000, count=6, **sky)
    shutil.move(randoms, folder / "randoms.fits")
    names = ["galaxies", "other", "lrg", "mocks/mock_1", "mocks/mock_2", "mocks/mock_3"]
    (folder / "mocks").mkdir()
    for mock, name in zip(mocks, names, strict=True):
        shutil.move(mock, folder / f"{name}.fits")
    shutil.copy(folder / "other.fits", folder / "elg.fits")
    shutil.copy(folder / "lrg.fits", folder / "quasars.fits")
    table = Table.read(folder / "randoms.fits")
    for n, tracer in enumerate(["lrg", "elg"]):
        table[n::2].write(folder / f"random{n}.fits")
        table[n::2].write(folder / f"{tracer}_randoms.fits")
    (folder / "shifted").mkdir()
    for n, name in enumerate(["shifted", *(f"shifted/shifted_{n}" for n in (1, 2, 3))]):
        moved = table.copy()
        moved["DEC"] += 0.01 * (n + 1)
        moved.write(folder / f"{name}.fits")
    for ours, theirs in {"galaxies": "galaxy", "random0": "random0", "random1": "random1"}.items():
        packed = gzip.compress((folder / f"{ours}.fits").read_bytes(), 1)
        (folder / f"{theirs}_DR12v5_CMASS_South.fits.gz").write_bytes(packed)


def write_footprint(folder, nside=128):
    colatitude, ra = np.degrees(Healpix_Base(nside, "RING").pix2ang(np.arange(12 * nside**2))).T
    ra, dec = (ra + 180) % 360 - 180, 90 - colatitude
    inside = (abs(ra - np.mean(RA)) < 3.5) & (abs(dec - np.mean(DEC)) < 3.5)
    hdu = fits.table_to_hdu(Table({"MASK": inside.astype("f4")}))
    hdu.header.update(PIXTYPE="HEALPIX", NSIDE=nside, ORDERING="RING")
    hdu.writeto(folder / "mask.fits")


def write_maps(folder, side=32):
    """Maps of 5 Mpc/h cells that overlap the catalogs."""
    rng = np.random.default_rng(1)
    delta, weights = rng.normal(0, 0.1, (side,) * 3), rng.uniform(0.5, 1, (side,) * 3)
    corners = {"x": 1220, "y": -80, "z": 0}
    coords = {
        axis: (axis, corner + 5 * (np.arange(side) + 0.5), {"units": "Mpc/h"})
        for axis, corner in corners.items()
    }
    header = fits.Header({f"CDELT{axis}": 5.0 for axis in (1, 2, 3)})
    for values, image, labelled in [(delta, "delta", "forest"), (weights, "weights", "weights")]:
        fits.writeto(folder / f"{image}.fits", values, header)
        array = xr.DataArray(values, coords, list(corners), name=image)
        array.to_netcdf(folder / f"{labelled}.nc", engine="h5netcdf")
    np.save(folder / "counts.npy", rng.poisson(10 * weights))
    np.save(folder / "mean.npy", 10 * weights)
