"""Shifted randoms, against naive counts: N = D - S over the randoms' own denominator."""

import numpy as np
import pytest
from astropy.table import Table
from oracles import assert_close, counts, multipoles, points, sides, survey

import conker_dask as ck
from conker_dask.cli import call

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few to invert|The grid's error)")
CELL, EDGES = 6.0, [6.0, 15.0, 25.0]
OPTIONS = {"cell_size": CELL, "edges": EDGES}
DATA, RANDOMS, SHIFTED = survey(1, 150), survey(2, 400), survey(3, 300, ra=(9.5, 16.5))


def objects(data=DATA, randoms=RANDOMS, shifted=SHIFTED):
    return sides(data, randoms, CELL) | {"numerator": sides(data, shifted, CELL)["numerator"]}


@pytest.mark.parametrize("self_pairs", ["keep", "remove"])
def test_orders_multipoles_and_jackknife(self_pairs):
    options = {"order": 4, "ells": [0, 2], "jackknife": 3, "self_pairs": self_pairs}
    result = ck.run(DATA, randoms=RANDOMS, shifted=SHIFTED, **OPTIONS, **options)
    distinct = self_pairs == "remove"
    for side, centres in objects().items():
        for order, expected in counts(centres, EDGES, CELL, 4, distinct=distinct).items():
            assert_close(result[f"{side}{order}"], expected)
            assert_close(result[f"{side}{order}_regions"].sum("region"), expected)
        poles = multipoles(centres, EDGES, CELL, [0, 2], distinct=distinct)
        for order, expected in enumerate(poles, 2):
            assert_close(result[f"{side}{order}_poles"].sel(ell=[0, 2]), expected)
    assert (result.randoms_rows, result.shifted_rows) == (400, 300)


def test_a_box_needs_no_randoms_and_only_its_galaxies_have_velocities():
    data, shifted = points(1, 150), points(2, 400, low=-1)
    velocity = {"velocity": "vz", "box_redshift": 0}
    result = ck.run(
        data | {"vz": np.full(150, 700.0)}, shifted=shifted, box_size=60, **velocity, **OPTIONS
    )
    moved = sides(data | {"z": data["z"] + 7}, shifted, CELL)["numerator"]
    uniform = np.argwhere(np.ones((10,) * 3)), np.full(1000, data["weight"].sum() / 1000)
    top, bottom = (counts(side, EDGES, CELL, 3, period=10) for side in (moved, uniform))
    assert_close(result.xi2, top[2] / bottom[2])
    assert_close(result.xi3, top[3] / bottom[3])


def test_both_tracers_of_a_cross_correlation():
    second = {
        "cross": survey(4, 120),
        "cross_randoms": survey(5, 250),
        "cross_shifted": survey(6, 200),
    }
    result = ck.run(DATA, randoms=RANDOMS, shifted=SHIFTED, **second, **OPTIONS)
    for side, others in objects(*second.values()).items():
        assert_close(result[f"{side}3"], counts(objects()[side], EDGES, CELL, 3, others=others)[3])


def test_the_command_with_both_positions_in_one_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    after = survey(3, 400) | {"weight": RANDOMS["weight"]}
    Table(DATA).write("data.fits")
    columns = {name: RANDOMS[name] for name in ("ra", "dec", "redshift")} | {"w2": after["weight"]}
    Table(columns | {"a": after["ra"], "d": after["dec"], "r": after["redshift"]}).write("r.fits")
    run = ["run", "data.fits", "--cell-size", "6", "--edges", "6,15,25", "--randoms-weight", "w2"]
    shifted = ["--shifted", "r.fits", "--shifted-columns", "ra=a,dec=d,redshift=r"]
    top, bottom = (counts(side, EDGES, CELL, 2)[2] for side in objects(shifted=after).values())

    assert call([*run, "--randoms", "r.fits", "--out", "before", "--no-report"]) == 0
    assert "--randoms before is quicker" in capsys.readouterr().out
    assert call([*run, "--randoms", "r.fits", *shifted, "--out", "before"]) == 1
    assert "shifted: was not given, is now given" in capsys.readouterr().err
    assert call([*run, "--randoms", "before", *shifted, "--out", "after"]) == 0
    assert "Shifted        r.fits: 400 rows" in capsys.readouterr().out
    assert_close(ck.open_result("after").xi2, top / bottom)
    assert call(["run", "--config", "after/run.toml"]) == 0
    with pytest.raises(ck.ConkerError, match="shifted: False and True"):
        ck.combine("before", "after")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"randoms": None}, "A survey needs randoms"),
        ({"shifted": None, "shifted_where": "z > 0"}, "--shifted-where needs --shifted"),
        ({"shifted_weight": "nothing"}, "--shifted-weight"),
        (
            {"randoms": RANDOMS | {"w": RANDOMS["weight"]}, "randoms_weight": "w"},
            "--randoms-weight holds for the shifted.*--shifted-weight",
        ),
        ({"shifted": DATA}, "copy of the data(?s:.*)--shifted"),
        ({"shifted": RANDOMS, "strict": True}, "exactly where the randoms do"),
        (
            {"randoms": survey(2, 900, ra=(30, 36)), "shifted": survey(3, 900), "strict": True},
            "different volumes",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(DATA, **{"randoms": RANDOMS, "shifted": SHIFTED} | OPTIONS | options)
