"""Sky frames, sexagesimal angles, and RA in hours."""

import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK5, SkyCoord
from astropy.table import Table

from conker_dask.errors import ConkerError, ConkerWarning
from conker_dask.inputs.catalogs import open_catalog

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")

RA, DEC = np.array([153.824, 0.25, 359.5]), np.array([-0.303, 45.0, -80.5])
SKY, Z = SkyCoord(RA, DEC, unit="deg"), {"Z": [0.1, 0.2, 0.3]}


def assert_icrs(found, rows=slice(None)):
    np.testing.assert_allclose([found["ra"], found["dec"]], [RA[rows], DEC[rows]], atol=1e-7)


def angles(frame, lon, lat):
    turned = SKY.transform_to(frame).spherical
    return {lon: turned.lon.deg, lat: turned.lat.deg} | Z


@pytest.mark.parametrize(
    ("frame", "names", "columns"),
    [
        ("galactic", "GLON GLAT", None),
        ("galactic", "l b", None),
        ("galactic", "GLON GLAT", "GLON,GLAT,Z"),
        ("galactic", "p q", "l=p,b=q"),
        ("barycentricmeanecliptic", "ecl_lon ecl_lat", None),
        ("barycentricmeanecliptic", "p q", "elon=1,elat=2,z=3"),
        ("supergalactic", "SGL SGB", None),
        ("fk4", "RAB1950 DEB1950", None),
    ],
)
def test_frames_by_name(frame, names, columns, read):
    table = angles(frame, *names.split())
    assert_icrs(read(table, columns=columns))
    assert_icrs(read(table, columns=columns, where="dec < 0 and ra < 200"), [0])


def test_the_galactic_centre_and_pole(read):
    found = read({"GLON": [0, 0] * u.rad, "GLAT": [0, np.pi / 2] * u.rad, "Z": [1, 1]})
    np.testing.assert_allclose(found["ra"], [266.4050, 192.8595], atol=1e-4)
    np.testing.assert_allclose(found["dec"], [-28.9362, 27.1283], atol=1e-4)


@pytest.mark.parametrize(
    "frame", ["fk4", FK5(equinox="J1975"), "galactic", "barycentricmeanecliptic"]
)
def test_declared_frames(frame, read):
    table = Table({"coord": SKY.transform_to(frame)} | Z)
    assert_icrs(read(table))
    plain = open_catalog({"ra": RA, "dec": DEC} | Z).fingerprint()["columns"]
    assert plain == [{"ra": "ra", "dec": "dec", "redshift": "Z", "weight": "1"}]
    assert open_catalog(table).fingerprint()["columns"][0]["ra"] != "coord.ra"


def test_a_header_frame_holds_for_its_own_angles_only(read, tmp_path):
    columns = angles("fk4", "RA", "DEC") | angles("galactic", "GLON", "GLAT")
    Table(columns, meta={"RADESYS": "FK4"}).write(tmp_path / "a.fits")
    for columns in (None, "GLON,GLAT,Z", "l=4,b=5"):
        assert_icrs(read(tmp_path / "a.fits", columns=columns))


def test_other_frames_never_pass_as_ra_and_dec_in_silence(read):
    table = angles("galactic", "GLON", "GLAT")
    with pytest.warns(ConkerWarning, match="look like galactic"):
        assert list(read(table, columns="ra=GLON,dec=GLAT")["ra"]) == list(table["GLON"])
    for columns, message in [
        ("GLAT,GLON,Z", "in that order"),
        ("GLON,DEC,Z", "different frames"),
        ("l=GLON,dec=DEC", "does not describe one position"),
    ]:
        with pytest.raises(ConkerError, match=message):
            open_catalog(table | {"DEC": DEC}, columns=columns)
    with pytest.raises(ConkerError, match="GLAT has 1 of 3 values outside"):
        open_catalog(table | {"GLAT": [0, 95, 0]})


@pytest.mark.parametrize(
    ("ra", "dec", "options"),
    [
        ({"sep": ":"}, {"sep": ":"}, {}),
        ({"sep": " "}, {"sep": " ", "alwayssign": True, "pad": True}, {}),
        ({}, {}, {}),
        ({"format": "unicode"}, {"format": "unicode"}, {}),
        ({"unit": "deg"}, {"sep": ":"}, {}),
        ({"unit": "deg", "sep": ":"}, {"sep": ":"}, {"angle_unit": "deg"}),
    ],
)
def test_sexagesimal(ra, dec, options, read):
    table = {"RA": SKY.ra.to_string(**{"unit": "hour"} | ra), "DEC": SKY.dec.to_string(**dec)} | Z
    assert_icrs(read(table, **options))
    assert_icrs(read(table, where="RA > 100 and DEC > -1", **options), [0])


@pytest.mark.parametrize(("between", "within"), [(",", " "), (" ", ":"), ("\t", " "), (";", ":")])
def test_sexagesimal_text_files(between, within, read, tmp_path):
    ra, dec = SKY.ra.to_string("hour", sep=within), SKY.dec.to_string(sep=within, alwayssign=True)
    rows = [("RA", "DEC", "Z"), *zip(ra, dec, map(str, Z["Z"]), strict=True)]
    (tmp_path / "a").write_text("".join(between.join(row) + "\n" for row in rows))
    assert_icrs(read(tmp_path / "a"))


def test_sexagesimal_in_seven_columns(read):
    parts = [*SKY.ra.hms, np.where(DEC < 0, "-", "+"), *SKY.dec.signed_dms[1:]]
    names = ["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"]
    assert_icrs(read(dict(zip(names, parts, strict=True)) | Z))


def test_bad_sexagesimal_cells(read):
    table = {"RA": ["10:15:17.76", "10:61:00", "10.5"], "DEC": ["-0:18:10.8"] * 3} | Z
    with pytest.raises(ConkerError, match=r"RA has 2 of 3 .*'10:61:00' in row 2"):
        open_catalog(table)
    assert_icrs(read(table, drop_invalid=True), [0])
    with pytest.raises(ConkerError, match=r"(?s)beyond 24 hours.*--angle-unit deg"):
        open_catalog(table | {"RA": ["153:49:26", "0:15:00", "9:00:00"]}, drop_invalid=True)


def field(ra, dec, rows=2000):
    rng = np.random.default_rng(0)
    return {"ra": rng.uniform(*ra, rows), "dec": rng.uniform(*dec, rows), "z": np.ones(rows)}


@pytest.mark.parametrize(
    ("ra", "dec"),
    [((120, 240), (0, 30)), ((0, 360), (-90, 90)), ((-50, 60), (-1, 1)), ((149, 151), (1, 3))],
)
def test_ra_in_hours(ra, dec, read):
    degrees = field(ra, dec)
    hours = degrees | {"ra": degrees["ra"] % 360 / 15}
    with pytest.warns(ConkerWarning, match="(?s)hours.*--angle-unit hourangle or --angle-unit deg"):
        open_catalog(hours)
    open_catalog(hours, angle_unit="deg")
    found = read(hours, angle_unit="hourangle")
    np.testing.assert_allclose([found["ra"], found["dec"]], [degrees["ra"] % 360, degrees["dec"]])


def test_galactic_angles_may_be_radians_but_not_hours():
    tall = dict(zip("lbz", field((8, 16), (0, 30)).values(), strict=True))
    open_catalog(tall)
    with pytest.warns(ConkerWarning, match="look like radians"):
        open_catalog(tall | {"l": np.radians(tall["l"]), "b": np.radians(tall["b"])})


def test_narrow_fields_in_degrees_raise_no_doubt(tmp_path):
    open_catalog(field((0, 15), (10, 25)))
    open_catalog(field((0, 15), (-6, 36)))
    open_catalog(field((8, 11), (-45, -43)))
    open_catalog(field((0, 45), (-10, 35)), where="ra < 15")
    open_catalog(field((0, 45), (-10, 35)), where="ra < 6 and abs(dec) < 1")
    # Only the head of a compressed file is sampled.
    rows = np.column_stack(list(field((0, 100), (-40, 40), 20_000).values()))
    with gzip.open(tmp_path / "sorted.gz", "wt", 1) as file:
        np.savetxt(file, rows[rows[:, 0].argsort()], header="ra dec z")
    open_catalog(tmp_path / "sorted.gz")
