"""What the mapping stage does with catalogs: options, refusals and warnings."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from oracles import assert_close, points, survey

import conker_dask as ck

DATA, RANDOMS = survey(1, 300), survey(2, 600)
OPTIONS = {"edges": [5, 12, 20], "order": 2}


def xi2(data=DATA, randoms=RANDOMS, **options):
    return ck.run(data, randoms=randoms, **OPTIONS | options).xi2


def warned(data, randoms, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ck.run(data, randoms=randoms, dry_run=True, **options)
    return [str(w.message) for w in caught if w.category is ck.ConkerWarning]


def test_one_catalog_in_every_format_gives_one_xi2(tmp_path):
    table, frame = Table(DATA), pd.DataFrame(DATA)
    for name in ("a.fits", "a.fits.gz", "a.ecsv"):
        table.write(tmp_path / name)
    table.write(tmp_path / "a.h5", path="galaxies")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    frame.to_csv(tmp_path / "a.txt.gz", sep=" ", index=False)
    np.save(tmp_path / "a.npy", table.as_array())
    np.savez(tmp_path / "a.npz", **DATA)
    for number, rows in enumerate((slice(100), slice(0), slice(100, None))):
        table[rows].write(tmp_path / f"part{number}.fits")
    in_radians = table.copy()
    for name in ("ra", "dec"):
        in_radians[name] = np.radians(table[name])
        in_radians[name].unit = "rad"
    others = [tmp_path / "part?.fits", frame, in_radians, ck.read_catalog(DATA, partition_rows=70)]
    assert_close(xi2(tmp_path / "a.fits"), xi2(), 1e-6)
    expected = ck.paint(DATA, RANDOMS).N.values
    for source in [*tmp_path.glob("a.*"), *others]:
        assert_close(ck.paint(source, RANDOMS).N, expected, 1e-6)


def test_dropping_invalid_rows_equals_the_clean_catalog():
    bad = {"ra": [np.nan, 12, 12], "dec": [22, 22, 22], "redshift": [0.26, -999, 0.26]}
    bad["weight"] = [1, 1, np.inf]
    dirty = {name: np.insert(values, [0, 50, 300], bad[name]) for name, values in DATA.items()}
    with pytest.raises(ck.ConkerError, match="--drop-invalid"):
        xi2(dirty)
    result = ck.run(dirty, randoms=RANDOMS, drop_invalid=True, **OPTIONS)
    assert (result.attrs["data_rows"], result.attrs["data_rows_dropped"]) == (300, 3)
    assert_close(result.xi2, xi2(), 1e-7)


def test_weight_and_where_pass_to_the_randoms_unless_they_have_their_own():
    def used(randoms=RANDOMS, **options):
        data = DATA | {"extra": DATA["weight"]}
        attrs = ck.run(data, randoms=randoms, dry_run=True, **OPTIONS, **options).attrs
        return attrs["randoms_weight"], attrs["randoms_rows"]

    assert used(weight="weight**2", where="dec > 23") == ("weight**2", (RANDOMS["dec"] > 23).sum())
    own = {"randoms_weight": "1", "randoms_where": "dec > 0"}
    assert used(weight="weight**2", where="dec > 23", **own) == ("1", 600)
    bare = {name: RANDOMS[name] for name in ("ra", "dec", "redshift")}
    assert used(bare, weight="extra") == ("1", 600)
    with pytest.warns(ck.ConkerWarning, match="lacks the columns of the data's weight"):
        assert used(weight="extra") == ("weight", 600)
    with pytest.raises(ck.ConkerError, match="no column extra, which --where"):
        used(where="extra > 1")


def test_columns_pass_to_the_randoms_unless_they_have_their_own():
    def renamed(catalog, names):
        return dict(zip([*names, "weight"], catalog.values(), strict=True))

    data, expected = renamed(DATA, "abc"), xi2()
    assert_close(xi2(data, renamed(RANDOMS, "abc"), columns="a,b,c"), expected)
    assert_close(
        xi2(data, renamed(RANDOMS, "def"), columns="a,b,c", randoms_columns="d,e,f"), expected
    )


def test_a_stray_object_is_named():
    data = points(1, 500)
    data["x"][7], data["y"][7] = 9e4, 2e4
    with pytest.raises(ck.ConkerError, match=r"the object at x = 90000, y = 20000, .* lies far"):
        xi2(data, points(2, 500))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "-weight"}, r"weights \(-weight\) of its 300 rows sum to -"),
        ({"randoms_weight": "0"}, r"weights \(0\) of its 600 rows sum to 0"),
        ({"where": "redshift > 3"}, "none of its 300 rows is left"),
        ({"randoms": None}, "A survey needs randoms"),
        ({"cell_size": 1e-3, "edges": [0.002, 0.004]}, "Raise --cell-size"),
        ({"edges": [20, 10]}, "rise"),
        ({"edges": [5.1, 5.2]}, "no cell"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ck.ConkerError, match=message):
        xi2(**options)


@pytest.mark.slow
def test_the_dr7_lrgs_give_their_pair_counts(shared):
    folder = shared / "sdss-dr7-lrg"
    files = {"data": folder / "DR7-lrg.fits", "randoms": folder / "randcat_DR72_1x.dat"}
    result = ck.run(**files, randoms_angle_unit="rad", edges="20:50:10", order=2, memory="2GB")
    expected = np.loadtxt(folder / "xi2_pair_counts.txt")[:3, 3]
    np.testing.assert_allclose(result.xi2, expected, rtol=0, atol=2e-5)
    assert all("The grid's error" in text for text in json.loads(result.attrs["warnings"]))
    doubts = warned(*files.values())
    assert any("radians" in text and "--randoms-angle-unit" in text for text in doubts)
    assert any("The footprints disagree" in text for text in doubts)


def test_painting_does_not_overwrite_its_own_randoms(tmp_path):
    before = ck.paint(DATA, RANDOMS, store=tmp_path / "fields").R.values
    with pytest.raises(ck.ConkerError, match="would remove the input"):
        ck.paint(DATA, tmp_path / "fields", store=tmp_path / "fields", overwrite=True)
    np.testing.assert_array_equal(ck.open_fields(tmp_path / "fields").R, before)


def test_a_weight_beyond_single_precision_is_refused_before_painting():
    data = points(1, 400) | {"weight": np.r_[2e5, np.ones(399)]}
    with pytest.raises(ck.ConkerError, match=r"weight above 1.31e\+05, raised to the power 5"):
        xi2(data, None, box_size=60, diagonal=6, self_pairs="remove", dry_run=True)
