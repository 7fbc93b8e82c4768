"""Wedges, and boxes of any shape, against loops over pairs."""

import numpy as np
import oracles
import pytest
from oracles import assert_close, points, survey
from scipy.special import eval_legendre

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
EDGES = [5, 9, 13, 17]
OPTIONS = {"edges": EDGES, "cell_size": 2, "no_report": True}
DATA, RANDOMS = points(1, 150, 40), points(2, 300, 40)
FINE = 1e-6  # cells of this size hold true positions


def pairs_by_mu(objects, edges, cell_size, los=None, period=None):
    """Each pair's shell, |mu| and weight."""
    rows = []
    for cell, weight, shell, offset, w in oracles.neighbourhoods(
        objects, objects, edges, cell_size, period
    ):
        sight = cell + 0.5 if los is None else np.array(los, float)
        mu = offset @ sight / np.linalg.norm(sight) / np.linalg.norm(offset, axis=1)
        rows.append([shell, np.abs(mu), weight * w])
    return np.hstack(rows)


def wedges(count, objects, edges, *args, **options):
    shell, mu, weight = pairs_by_mu(objects, edges, *args, **options)
    bins = np.linspace(0, 1, count + 1), np.arange(len(edges))
    return np.histogram2d((mu + 1e-12).clip(0, 1), shell, bins, weights=weight)[0]


@pytest.mark.parametrize(("los", "count"), [("z", 3), ("x", 5)])
def test_wedges_about_an_axis_are_exact(los, count, tiles_of):
    tiles_of(9, 20, 13)
    result = ck.run(DATA, randoms=RANDOMS, order=2, wedges=count, los=los, **OPTIONS)
    axis = np.eye(3)["xyz".index(los)]
    sums = {
        side: wedges(count, objects, EDGES, 2, axis)
        for side, objects in oracles.sides(DATA, RANDOMS, 2).items()
    }
    for side, expected in sums.items():
        assert_close(result[f"{side}2_wedges"], expected)
    assert_close(result.xi2_wedges, sums["numerator"] / sums["denominator"], 1e-4)
    assert result.xi2_wedges.dims == ("wedge", "s1")
    np.testing.assert_allclose(result.mu_high, np.arange(1, count + 1) / count)


def test_a_surveys_wedges_are_those_of_its_legendre_series():
    data, randoms, edges = survey(1, 150), survey(2, 300), [10, 20, 30]
    result = ck.run(data, randoms=randoms, order=2, wedges=3, edges=edges, cell_size=5)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    for side, objects in oracles.sides(data, randoms, 5).items():
        shell, mu, weight = pairs_by_mu(objects, edges, 5)
        expected = np.zeros((3, 2))
        for ell in (0, 2, 4):
            moment = np.bincount(shell.astype(int), weight * eval_legendre(ell, mu))
            inside = eval_legendre(ell, (np.arange(3)[:, None] + (nodes + 1) / 2) / 3) @ weights / 6
            expected += (2 * ell + 1) * np.outer(inside, moment)
        assert_close(result[f"{side}2_wedges"], expected)
        assert_close(result[f"{side}2_wedges"].sum("wedge"), result[f"{side}2"])


def test_wedges_have_errors_and_add_up_over_caps(tmp_path):
    options = OPTIONS | {"order": 2, "wedges": 2, "los": "z"}
    one = ck.run(DATA, randoms=RANDOMS, jackknife=4, out=tmp_path / "run", **options)
    assert (one.xi2_wedges_error > 0).all()
    assert_close(ck.open_result(tmp_path / "run").xi2_wedges, one.xi2_wedges)
    two = ck.run(points(3, 150, 40), randoms=RANDOMS, jackknife=4, **options)
    both = ck.combine([one, two])
    assert_close(
        both.xi2_wedges,
        (one.numerator2_wedges + two.numerator2_wedges)
        / (one.denominator2_wedges + two.denominator2_wedges),
    )


def on_cells(table, sides, steps):
    """The objects at the centres of their cells, and a uniform field, in units of FINE."""
    cells = np.floor(np.transpose([table[a] for a in "xyz"]) % sides / steps)
    shape = np.round(sides / steps).astype(int)
    every = np.indices(shape).reshape(3, -1).T
    field = np.full(len(every), -table["weight"].sum() / len(every))
    np.add.at(field, np.ravel_multi_index(cells.astype(int).T, shape), table["weight"])
    return (every * np.round(steps / FINE).astype(int), field), np.round(steps / FINE) * shape


def test_a_box_that_no_cube_divides_keeps_true_separations(tiles_of):
    tiles_of(6, 20, 7)
    sides, edges = np.array([40.37, 37.1, 42.61]), [5, 11, 17]
    data = points(4, 200, sides)
    options = {"edges": edges, "cell_size": 4, "box_size": sides, "los": "z"}
    result = ck.run(data, ells=[0, 2], wedges=2, **options)
    steps = np.array(result.attrs["cell_sizes"])
    np.testing.assert_allclose(sides / steps, [10, 9, 11])
    objects, period = on_cells(data, sides, steps)
    period = period.astype(int)
    pairs, triangles = oracles.multipoles(
        objects, edges, FINE, [0, 2], los=(0, 0, 1), period=period
    )
    assert_close(result.numerator2_poles[::2], pairs)
    assert_close(result.numerator3_poles[::2], triangles)
    assert_close(result.numerator2_wedges, wedges(2, objects, edges, FINE, (0, 0, 1), period))


def test_clouds_in_such_a_box_come_close_to_exact_counts():
    sides = np.array([40.37, 37.1, 42.61])
    data, edges = points(4, 400, sides), [6, 10, 14, 18]
    options = {"cell_size": 1.5, "assignment": "cic", "self_pairs": "remove", "los": "z"}
    result = ck.run(data, box_size=sides, edges=edges, order=2, ells=[0, 2], wedges=2, **options)
    objects = np.round(np.transpose([data[a] for a in "xyz"]) / FINE).astype(int), data["weight"]
    period = np.round(sides / FINE).astype(int)
    chance = data["weight"].sum() ** 2 / sides.prod() * 4 / 3 * np.pi * np.diff(np.power(edges, 3))
    counts = wedges(2, objects, edges, FINE, (0, 0, 1), period)
    assert_close(result.xi2_wedges, 2 * counts / chance - 1, 0.02)
    pairs = oracles.multipoles(objects, edges, FINE, [0, 2], los=(0, 0, 1), period=period)[0]
    assert_close(result.xi2_poles, pairs * [[1], [5]] / chance - [[1], [0]], 0.02)


def test_alcock_paczynski_scales_the_box_after_the_shift_to_redshift_space():
    data = points(5, 200, 40) | {"vy": np.random.default_rng(5).normal(0, 3, 200)}
    options = OPTIONS | {"order": 2, "ells": [0, 2], "los": "y"}
    result = ck.run(
        data, box_size=40, velocity="100 * vy", box_redshift=0, ap=(1.07, 0.96), **options
    )
    moved = data | {"y": (data["y"] + data["vy"]) % 40}
    scales = {"x": 0.96, "y": 1.07, "z": 0.96}
    scaled = moved | {axis: moved[axis] / q for axis, q in scales.items()}
    expected = ck.run(scaled, box_size=[40 / q for q in scales.values()], **options)
    assert_close(result.xi2_poles, expected.xi2_poles)
    np.testing.assert_allclose(result.attrs["cell_sizes"], expected.attrs["cell_sizes"])


def test_wedges_that_hold_no_cell_are_named():
    with pytest.warns(ck.ConkerWarning, match="bins of xi2_wedges are NaN") as caught:
        result = ck.run(DATA, box_size=40, order=2, wedges=12, **OPTIONS | {"cell_size": 4})
    empty = int(result.xi2_wedges.isnull().sum())
    assert [str(w.message).split()[0] for w in caught if "NaN" in str(w.message)] == [str(empty)]
