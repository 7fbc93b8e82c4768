"""The pipeline against counts over objects."""

import numpy as np
import oracles
import pytest
from astropy.cosmology import Planck18
from oracles import assert_close, counts, diagonal, points, sides, survey

import conker_dask as ck

CELL, EDGES = 3.7, [4.0, 9.5, 13.0, 22.2, 31.0]
SIDES = ("numerator", "denominator")


@pytest.fixture(scope="module")
def catalogs():
    return survey(1, 300), survey(2, 700)


def check(result, objects, edges, cell, order, **options):
    others = options.pop("others", {})
    expected = {
        side: counts(objects[side], edges, cell, order, others=others.get(side), **options)
        for side in SIDES
    }
    for n in range(2, order + 1):
        top, bottom = (expected[side][n] for side in SIDES)
        for name, values in {"numerator": top, "denominator": bottom, "xi": top / bottom}.items():
            assert_close(result[f"{name}{n}"], values)
            if f"{name}{n}_diag" in result:
                assert_close(result[f"{name}{n}_diag"], diagonal(values))


@pytest.mark.parametrize("tile", [(999, 999, 999), (20, 17, 23)])
@pytest.mark.parametrize("self_pairs", ["keep", "remove"])
def test_orders_2_to_5(catalogs, tiles_of, tile, self_pairs):
    tiles_of(*tile)
    options = {"order": 5, "diagonal": 5, "self_pairs": self_pairs}
    fields = ck.paint(*catalogs, cell_size=CELL, **options)
    result = ck.correlate(ck.convolve(fields, edges=EDGES), **options).compute()
    assert {"xi3_diag", "xi4_diag", "xi5_diag"} <= set(result)
    check(result, sides(*catalogs, CELL), EDGES, CELL, 5, distinct=self_pairs == "remove")


@pytest.mark.parametrize(("order", "self_pairs"), [(6, "keep"), (9, "keep"), (7, "remove")])
def test_a_full_order_above_5_lists_its_combinations(catalogs, order, self_pairs):
    edges = [9.5, 22.2, 27, 31] if order < 9 else [9.5, 22.2, 31]
    options = {"cell_size": CELL, "edges": edges, "order": order, "self_pairs": self_pairs}
    result = ck.run(catalogs[0], randoms=catalogs[1], **options)
    dim = f"combination{order}"
    index = [np.searchsorted(result.s1, result[f"{dim}_s{n}"]) for n in range(1, order)]
    assert len(set(zip(*index, strict=True))) == result.sizes[dim] > len(edges)
    for side, objects in sides(*catalogs, CELL).items():
        filled = counts(objects, edges, CELL, order, distinct=self_pairs == "remove")[order]
        assert_close(result[f"{side}{order}"], filled[tuple(index)])


@pytest.mark.parametrize("tile", [(999, 999, 999), (20, 17, 23)])
def test_pairs_alone_come_from_the_lag_map(catalogs, tiles_of, tile):
    tiles_of(*tile)
    cube = ck.convolve(ck.paint(*catalogs, cell_size=CELL), edges=EDGES)
    result = ck.correlate(cube, order=2)
    assert not any(str(key[0]).startswith("shell") for key in result.xi2.data.dask)
    check(result.compute(), sides(*catalogs, CELL), EDGES, CELL, 2)


def test_high_powers_do_not_overflow(catalogs):
    data, randoms = catalogs
    heavy = data | {"weight": data["weight"] * 1e12}
    result = ck.run(heavy, randoms=randoms, cell_size=CELL, edges=EDGES, order=2, diagonal=60)
    top, bottom = (
        sum(w * np.bincount(s, v, 4) ** 59 for _, w, s, _, v in near)
        for near in (
            oracles.neighbourhoods(o, o, EDGES, CELL) for o in sides(*catalogs, CELL).values()
        )
    )
    assert (result.exponent60_diag > 1024).all()
    np.testing.assert_allclose(result.xi60_diag, top / bottom, rtol=1e-3)


@pytest.mark.parametrize(
    ("region", "cell", "cosmology"),
    [
        ({"ra": (-3, 3)}, CELL, {}),
        ({"ra": (0, 360), "dec": (86, 90)}, CELL, {}),
        ({"ra": (0, 360), "dec": (-90, 90), "z": (0.001, 0.02)}, CELL, {}),
        ({"ra": (0, 360), "dec": (-90, 90), "z": (1e-5, 1e-4)}, 0.02, {}),
        ({"ra": (200, 201), "dec": (-40, -39), "z": (3.4, 3.5)}, CELL, {}),
        ({}, CELL, {"omega_m": 0.25, "omega_k": 0.2}),
        ({}, CELL, {"omega_m": 0.4, "omega_k": -0.15, "h0": 70}),
        ({}, CELL, {"cosmology": Planck18}),
    ],
    ids=["ra0", "pole", "sky", "near", "far", "open", "closed", "astropy"],
)
def test_footprints_redshifts_and_cosmologies(region, cell, cosmology):
    data, randoms = survey(3, 200, **region), survey(4, 500, **region)
    edges = np.array([1, 3.2, 6]) * cell
    result = ck.run(data, randoms=randoms, cell_size=cell, edges=edges, **cosmology)
    check(result, sides(data, randoms, cell, **cosmology), edges, cell, 3)
    assert result.s1.units == ("Mpc" if {"h0", "cosmology"} & set(cosmology) else "Mpc/h")


def test_ties_fall_in_the_upper_shell_whatever_the_round_off():
    data, randoms = points(5, 200, side=1.2), points(6, 400, side=1.2)
    edges = [0.1 * 3, 0.5, 0.7]  # 3.0000000000000004, 5 and 6.999999999999999 cells
    result = ck.run(data, randoms=randoms, cell_size=0.1, edges=edges)
    check(result, sides(data, randoms, 0.1), [3, 5, 7], 1, 3)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("tile", [(999, 999, 999), (9, 8, 11)])
def test_cross_correlation_of_tracers_that_partly_overlap(tiles_of, tile, order):
    tiles_of(*tile)
    first = points(7, 200), points(8, 400)
    second = points(9, 250, (70, 30, 50), 24), points(10, 500, (70, 30, 50), 24)
    crossed = {"cross": second[0], "cross_randoms": second[1]}
    result = ck.run(first[0], randoms=first[1], cell_size=CELL, edges=EDGES, order=order, **crossed)
    check(result, sides(*first, CELL), EDGES, CELL, order, others=sides(*second, CELL))


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("tile", [(999, 999, 999), (4, 5, 3)])
def test_periodic_box(tiles_of, tile, order):
    tiles_of(*tile)
    period, edges = np.array([13, 11, 16]), [0, 5, 11, 15]
    data = points(11, 300, side=4.0 * period)
    result = ck.run(data, box_size=4.0 * period, cell_size=4, edges=edges, order=order)
    lattice = np.argwhere(np.ones(period))
    mean = np.full(len(lattice), data["weight"].sum() / len(lattice))
    cells = np.vstack([oracles.cells_of(data, 4), lattice])
    objects = {"numerator": (cells, np.append(data["weight"], -mean)), SIDES[1]: (lattice, mean)}
    check(result, objects, edges, 4, order, period=period)


@pytest.mark.parametrize("order", [2, 3])
def test_a_shell_with_no_random_pairs_is_nan(order):
    data, randoms = points(12, 100, side=20), points(13, 300, side=20)
    randoms["x"][0] = 200  # the grid is wide enough for the last shell, but no pair is in it
    with pytest.warns(ck.ConkerWarning, match="no random pairs at s = 70"):
        result = ck.run(data, randoms=randoms, cell_size=4, edges=[4, 12, 60, 80], order=order)
    assert np.isfinite(result.xi2[:2]).all()
    assert np.isnan(result.xi2[2])
    assert result.denominator2[2] == 0
    if order == 3:
        np.testing.assert_array_equal(np.isnan(result.xi3), [[0, 0, 1], [0, 0, 1], [1, 1, 1]])


@pytest.mark.parametrize(("order", "self_pairs"), [(2, "keep"), (3, "keep"), (3, "remove")])
def test_multipoles_in_a_survey_with_edges(tiles_of, order, self_pairs):
    tiles_of(20, 999, 999)
    data, randoms, edges = survey(14, 120), survey(15, 250), [8, 18, 31]
    options = {"cell_size": CELL, "edges": edges, "ells": [0, 1, 2, 3, 4], "order": order}
    result = ck.run(data, randoms=randoms, self_pairs=self_pairs, **options)
    for side, objects in sides(data, randoms, CELL).items():
        distinct = self_pairs == "remove"
        pairs, triangles = oracles.multipoles(objects, edges, CELL, range(5), distinct=distinct)
        assert_close(result[f"{side}2_poles"].sel(ell=[0, 2, 4]), pairs[::2])
        if order == 3:
            assert_close(result[f"{side}3_poles"], triangles)
            assert np.isnan(result.xi2_poles[1::2]).all()
