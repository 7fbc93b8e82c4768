"""Columns, units, expressions and weights."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table

from conker_dask.errors import ConkerError, ConkerWarning
from conker_dask.inputs.catalogs import open_catalog, read_catalog

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")

SKY = {"RA": np.array([10.0, 200.0]), "DEC": np.array([-5.0, 40.0]), "Z": np.array([0.5, 0.25])}
BOSS = SKY | {"WEIGHT_FKP": [0.5, 0.25], "WEIGHT_SYSTOT": [1.5, 1], "WEIGHT_CP": [2, 1]}
BOSS |= {"WEIGHT_NOZ": [3, 1]}
BOSS_RANDOMS = SKY | {"WEIGHT_FKP": [0.5, 0.25]}
COMBINED = BOSS | {"WEIGHT_ALL_NOFKP": [5, 6]}
DESI = SKY | {"WEIGHT": [3, 2], "WEIGHT_FKP": [0.5, 0.25], "WEIGHT_SYS": [7, 7]}


def named(*names):
    return {name: [25.0 if name in ("c", "cz") else 10.0 + i] for i, name in enumerate(names)}


@pytest.mark.parametrize(
    ("names", "columns", "expected"),
    [
        (
            "Z_SPEC _RAJ2000 DEJ2000",
            None,
            {"ra": "_RAJ2000", "dec": "DEJ2000", "redshift": "Z_SPEC"},
        ),
        (
            "coord_ra coord_dec zhel",
            None,
            {"ra": "coord_ra", "dec": "coord_dec", "redshift": "zhel"},
        ),
        (
            "coord_ra coord_dec ra dec zhel zcmb",
            None,
            {"ra": "ra", "dec": "dec", "redshift": "zcmb"},
        ),
        ("ra dec Vhel dist", None, {"ra": "ra", "dec": "dec", "distance": "dist"}),
        ("GLON GLAT x y z", None, {"x": "x", "y": "y", "z": "z"}),
        ("ra dec cz", None, {"ra": "ra", "dec": "dec", "cz": "cz"}),
        ("ra dec Dist", None, {"ra": "ra", "dec": "dec", "distance": "Dist"}),
        ("X Y Z", None, {"x": "X", "y": "Y", "z": "Z"}),
        ("X Y Z", "x,y,z", {"x": "X", "y": "Y", "z": "Z"}),
        ("ra dec x y z z_obs", None, {"ra": "ra", "dec": "dec", "redshift": "z_obs"}),
        ("a b c", "3,1,B", {"ra": "c", "dec": "a", "redshift": "b"}),
        ("a b c", "ra=1,dec=2,cz=3", {"ra": "a", "dec": "b", "cz": "c"}),
        ("a b c", "a,b,distance=c", {"ra": "a", "dec": "b", "distance": "c"}),
        ("a b c", {"z": 1, "y": 2, "x": 3}, {"x": "c", "y": "b", "z": "a"}),
        ("ra dec z z_spec", "z=z_spec", {"ra": "ra", "dec": "dec", "redshift": "z_spec"}),
    ],
)
def test_positions(names, columns, expected):
    assert open_catalog(named(*names.split()), columns=columns).describe()["columns"] == expected


def test_redshift_is_taken_over_a_z_magnitude():
    table = named("ra", "dec", "z", "redshift")
    assert open_catalog(table).describe()["notes"] == ["took redshift as the redshift, not z"]
    with pytest.warns(ConkerWarning, match="the cut uses column z"):
        open_catalog(table, where="z > 0.4")


@pytest.mark.parametrize(
    ("unit", "h", "factor"),
    [
        ("Mpc/h", 1, 1),
        ("MPC/H", 0.5, 2),
        ("kpc / littleh", 1, 1e-3),
        ("10+3pc/h", 1, 1e-3),
        ("$h^{-1}$Mpc", 1, 1),
        ("h-1 Mpc", 0.5, 2),
        ("kpc h^-1", 1, 1e-3),
        ("Gpc", 0.7, 1e3),
        ("", 0.7, 1),
    ],
)
def test_lengths(unit, h, factor, read, tmp_path):
    (tmp_path / "a").write_text(f"x [{unit}],y [{unit}],z [{unit}]\n-1,2,3\n")
    assert read(tmp_path / "a", h=h)["x"] == pytest.approx([-factor])
    assert read(read_catalog(tmp_path / "a") if "h" in unit.lower() else tmp_path / "a", h=h)[
        "y"
    ] == [2 * factor]


@pytest.mark.parametrize(
    ("changes", "options", "message", "ra"),
    [
        ({"Z": [5, 6] * u.Mpc}, {}, "Mpc, with no h, and stay so", 10),
        ({"RA": [1, 6], "DEC": [0, 1]}, {}, r"look like radians \(RA 1 to 6", 1),
        ({"RA": [1, 6] * u.rad}, {"angle_unit": "deg"}, "in rad, but --angle-unit says deg", 1),
        ({}, {"columns": "cz=Z"}, "reaches only 0.5 km/s", 10),
        ({"w": [-999, 1]}, {}, "goes down to -999", 10),
        ({"WEIGHT_SYSTOT": [1, 2]}, {}, "weight 1, and leaving WEIGHT_SYSTOT unused", 10),
        ({"w": [1, 2], "weight": [1, 2]}, {}, "weight 1, and leaving w, weight unused", 10),
    ],
)
def test_warnings_change_nothing(changes, options, message, ra, read):
    with pytest.warns(ConkerWarning, match=message):
        assert read(SKY | changes, **options)["ra"][0] == ra


def test_a_small_patch_in_declared_degrees_is_no_cause_for_warning(read):
    patch = {"ra": [1.0, 2.0], "dec": [0.0, 1.0], "z": [0.5, 0.5]}
    assert list(read(patch, angle_unit="deg")["ra"]) == [1, 2]
    assert list(read(patch | {"ra": [1, 2] * u.hourangle})["ra"]) == [15, 30]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a * 200 + `b c`", [201, 402, 40_003]),
        ("(1 - A) / 10", [0, -0.1, -19.9]),
        ("-a ** 2 / 2 % 7", [6.5, 5, 6]),
        ("1 < a <= 2 or $5 == 3", [0, 1, 1]),
        ("(a > 1) & ~(a > 2)", [0, 1, 0]),
        ("a & 8 == 0 and not a == 1", [0, 1, 0]),
        ("a in (1, 200)", [1, 0, 1]),
        ("kind != 'QSO'", [1, 0, 1]),
        ("where(a > 1, sqrt(4), maximum(a, 1e1))", [10, 2, 2]),
        ("redshift + z", [1, 1, 1]),
        ("b c", [1, 2, 3]),
        (2, [2, 2, 2]),
    ],
)
def test_expressions(expression, expected, read):
    table = {"ra": [10] * 3, "dec": [9] * 3, "z_spec": [0.5] * 3, "a": np.uint8([1, 2, 200])}
    table |= {"b c": [1, 2, 3], "kind": np.array([b"LRG", b"QSO  ", b"ELG"])}
    np.testing.assert_array_equal(read(table, weight=expression)["weight"], expected)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("print(Z)", "only columns"),
        ("(Z).real", "only columns"),
        ("[Z for Z in RA]", "valid expression|only columns"),
        ("Z = 1", "Compare with =="),
        ("Z ^ 2", r"powers as \*\*"),
        ("Z > 0.4 & Z < 0.7", "parentheses"),
        ("(Z > 0.4) & Z < 0.7", "parentheses"),
        ("Z == 'a'", "numbers with text"),
        ("DECC > 0", "no column DECC.*Did you mean DEC"),
    ],
)
def test_bad_expressions(expression, message):
    with pytest.raises(ConkerError, match=message):
        open_catalog(SKY, where=expression)


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (BOSS, {"survey": "boss"}, [3, 0.25]),
        (BOSS, {"companion": BOSS_RANDOMS}, [3, 0.25]),
        (BOSS_RANDOMS, {"role": "randoms", "companion": BOSS}, [0.5, 0.25]),
        (BOSS_RANDOMS, {"role": "cross-randoms", "survey": "BOSS"}, [0.5, 0.25]),
        (BOSS_RANDOMS, {}, [0.5, 0.25]),
        (BOSS, {"survey": "eboss"}, [4.5, 0.25]),
        (BOSS, {"companion": BOSS}, [4.5, 0.25]),
        (BOSS, {"role": "randoms"}, [4.5, 0.25]),
        (COMBINED, {}, [2.5, 1.5]),
        (COMBINED, {"survey": "eboss"}, [2.5, 1.5]),
        (COMBINED, {"role": "randoms", "companion": COMBINED}, [2.5, 1.5]),
        (DESI, {}, [1.5, 0.5]),
        (DESI, {"role": "randoms", "companion": DESI}, [1.5, 0.5]),
        (DESI, {"survey": "desi", "weight": "WEIGHT_SYS"}, [7, 7]),
        (SKY | {"wts": [0, 2]}, {}, [0, 2]),
        (SKY, {}, [1, 1]),
    ],
)
def test_weights(table, options, expected, read):
    np.testing.assert_array_equal(read(table, **options)["weight"], expected)


def test_boss_and_eboss_are_not_guessed(read, tmp_path):
    with pytest.raises(ConkerError, match=r"(?s)fit boss and eboss.*--survey"):
        read_catalog(BOSS)
    with pytest.raises(ConkerError, match="randoms=True"):
        read_catalog(BOSS_RANDOMS, survey="boss")
    for name, weight in (("galaxy_DR12v5_CMASS.fits", 3), ("eBOSS_LRG_random-NGC.fits", 4.5)):
        Table(BOSS).write(tmp_path / name)
        assert read(tmp_path / name)["weight"][0] == weight


def test_survey_weights_never_go_to_half_of_a_pair(read):
    with pytest.warns(ConkerWarning, match="leaving WEIGHT_FKP unused"):
        assert list(read(BOSS_RANDOMS, role="randoms", companion=SKY)["weight"]) == [1, 1]


@pytest.mark.parametrize("mass", ["11.2 ", ""])
def test_patchy(mass, read, tmp_path):
    text = f"10 20 0.5 {mass}3e-4 2 1 2\n30 40 0.6 {mass}1e-4 2 0 1\n30 40 0.1 {mass}1e-4 2 1 1\n"
    for name, survey in (("mock.dat", "patchy"), ("Patchy-Mocks-DR12NGC.dat", None)):
        (tmp_path / name).write_text(text)
        found = read(tmp_path / name, survey=survey, where="Z > 0.43")
        assert found["weight"] == pytest.approx([0.5, 0])


def test_a_filtered_frame_keeps_its_length_unit(tmp_path):
    (tmp_path / "a").write_text("x [Mpc/h],y [Mpc/h],z [Mpc/h]\n-1,2,3\n")
    frame = read_catalog(tmp_path / "a")
    assert list(open_catalog(frame[frame.y > 0], h=0.5).frame().compute()["z"]) == [6]


@pytest.mark.parametrize("name", ["Vhel", "czhel", "Vh", "HRV"])
def test_heliocentric_velocities_go_before_an_r_magnitude(name, read):
    found = read({"RA": [150], "DEC": [9], name: [2997.92458], "r": [17.5]})
    assert found["redshift"] == pytest.approx([0.01])


def test_unnamed_columns_of_a_box_are_cartesian(read):
    rows = np.array([[1.0, 200, 3], [4, 5, 600]])
    assert list(read(rows, periodic=True)["z"]) == [3, 600]
    assert list(read(rows, periodic=True, columns="3,2,1")["x"]) == [3, 600]
    with pytest.warns(ConkerWarning, match="first three as x, y and z"):
        open_catalog(np.hstack([rows, rows]), periodic=True)


def test_a_length_unit_is_never_passed_over_in_silence(read):
    box = {axis: [1000.0] * u.Mpc for axis in "xyz"}
    with pytest.warns(ConkerWarning, match="in Mpc, but --length-unit says kpc/h"):
        assert read(box, length_unit="kpc/h")["x"] == [1]
    with pytest.warns(ConkerWarning, match="--length-unit has no effect"):
        open_catalog(SKY, length_unit="kpc/h")
    with pytest.raises(ConkerError, match="--length-unit Mpc/h70 is not a length"):
        open_catalog(box, length_unit="Mpc/h70")


@pytest.mark.parametrize("tracer", ["", "cross-"])
@pytest.mark.parametrize(
    ("name", "value", "offer"),
    [("where", "Q > 2", " true"), ("weight", "Q", " 1"), ("columns", "RA,DEC,Q", "")],
)
def test_errors_blame_the_flag_that_was_given(name, value, offer, tracer):
    options, own = {"role": f"{tracer}randoms", name: value}, f"--{tracer}randoms-{name}"
    with pytest.raises(ConkerError, match=f"(?s)Q, which --{tracer}{name} asks.*{own}{offer}"):
        open_catalog(SKY, inherited=[name], **options)
    with pytest.raises(ConkerError, match=f"Q, which {own} asks"):
        open_catalog(SKY, **options)


def test_a_cut_on_lists_of_varying_length_is_refused():
    tiles = np.array([np.array([1]), np.array([1, 2])], dtype=object)
    with pytest.raises(ConkerError, match=r"TILES holds a list of varying length.*--where"):
        open_catalog(SKY | {"TILES": tiles}, where="TILES[0] == 1")


def test_further_weight_columns_rule_out_boss_randoms():
    with pytest.warns(ConkerWarning, match="WEIGHT_FKP, WEIGHT_SYS unused"):
        open_catalog(BOSS_RANDOMS | {"WEIGHT_SYS": [1, 2]})
