"""HEALPix files in each of their forms."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from ducc0.healpix import Healpix_Base

from conker_dask import ConkerError
from conker_dask.inputs.maps.healpix import UNSEEN, read_healpix

NSIDE = 16
PIXELS = np.arange(12 * NSIDE**2)
RING = Healpix_Base(NSIDE, "RING")
DIRECTIONS = np.random.default_rng(0).standard_normal((3, 500))


def write(path, columns, **cards):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update({"PIXTYPE": "HEALPIX", "NSIDE": NSIDE} | cards)
    hdu.writeto(path, overwrite=True)
    return path


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("form", ["column", "rows of 1024", "explicit"])
def test_every_form_gives_the_same_values(ordering, form, tmp_path):
    ring = PIXELS if ordering == "RING" else RING.nest2ring(PIXELS)
    values = np.where(ring % 3, ring, UNSEEN).astype(np.float32)
    listed = np.random.default_rng(1).permutation(np.flatnonzero(ring % 3))
    columns = {
        "column": {"T": values},
        "rows of 1024": {"T": values.reshape(-1, 1024)},
        "explicit": {"PIXEL": listed, "SIGNAL": values[listed]},
    }[form]
    scheme = "EXPLICIT" if form == "explicit" else "IMPLICIT"
    sky = read_healpix(write(tmp_path / "map.fits.gz", columns, ORDERING=ordering, INDXSCHM=scheme))
    pixels = RING.vec2pix(DIRECTIONS.T)
    np.testing.assert_array_equal(sky.at(*DIRECTIONS), np.where(pixels % 3, pixels, np.nan))


def test_an_array_is_in_ring_order():
    np.testing.assert_array_equal(read_healpix(PIXELS).at(*DIRECTIONS), RING.vec2pix(DIRECTIONS.T))


def test_a_galactic_map_is_turned_and_a_column_can_be_chosen(tmp_path):
    path = write(
        tmp_path / "map.fits", {"A": 0 * PIXELS, "B": PIXELS}, ORDERING="RING", COORDSYS="G"
    )
    galactic = SkyCoord(*DIRECTIONS, representation_type="cartesian").galactic.cartesian.xyz.value
    np.testing.assert_array_equal(
        read_healpix(f"{path}[b]").at(*DIRECTIONS), RING.vec2pix(galactic.T)
    )


@pytest.mark.parametrize(
    ("dtype", "mark", "key"),
    [("u1", 255, "TNULL1"), ("f4", 99.99, "BAD_DATA"), ("i2", -9, "BAD_DATA")],
)
def test_marked_pixels_have_no_value(dtype, mark, key, tmp_path):
    columns = {"T": np.where(PIXELS % 3, 1, mark).astype(dtype)}
    sky = read_healpix(f"{write(tmp_path / 'a.fits', columns, ORDERING='RING', **{key: mark})}[1]")
    np.testing.assert_array_equal(sky.values, np.where(PIXELS % 3, 1, np.nan))


def test_spellings_of_the_frame(tmp_path):
    def rotation(name):
        path = write(tmp_path / "a.fits", {"T": PIXELS}, ORDERING="RING", COORDSYS=name)
        return read_healpix(path).rotation

    for name, usual in [("GAL", "G"), ("Ecliptic", "E"), ("CEL", "C"), ("EQU", "C")]:
        np.testing.assert_array_equal(rotation(name), rotation(usual))
    with pytest.warns(match="taking it as equatorial"):
        assert rotation("unknown") is None
    with pytest.raises(ConkerError, match="must be C, G or E"):
        rotation("SGAL")


def test_refusals(tmp_path):
    path = tmp_path / "map.fits"
    with pytest.raises(ConkerError, match="ORDERING is not given"):
        read_healpix(write(path, {"T": PIXELS}))
    with pytest.raises(ConkerError, match="do not belong to different pixels of NSIDE 16"):
        read_healpix(write(path, {"T": PIXELS[:100]}, ORDERING="RING"))
    path.write_bytes(write(path, {"T": PIXELS}, ORDERING="RING").read_bytes()[:9000])
    with pytest.raises(ConkerError, match="truncated"):
        read_healpix(path)
    with pytest.raises(ConkerError, match="has 100 values"):
        read_healpix(np.ones(100))
