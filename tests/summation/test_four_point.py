"""The 4pcf's multipoles against a loop over quadruplets, their symmetries, and closed forms."""

import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_close, points

import conker_dask as ck
from conker_dask.geometry import isotropic
from conker_dask.summation.statistics.four_point import FourPoint

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
EDGES, CELL = [4, 9, 13, 16, 19], 2
OPTIONS = {"edges": EDGES, "cell_size": CELL, "order": 2, "no_report": True}
DATA, RANDOMS = points(1, 150, 40), points(2, 500, 40)
PARTS = ("xi4_poles", "xi4_poles_disconnected", "xi4_poles_connected")


def listed(array):
    """On (..., trio)."""
    if "trio" in array.dims:
        return array.values
    return array.values[..., *np.transpose(list(itertools.combinations(range(len(array.s1)), 3)))]


@pytest.fixture(scope="module")
def survey():
    return ck.run(DATA, randoms=RANDOMS, ells4=2, **OPTIONS)


@pytest.fixture(scope="module")
def few():
    data, randoms = points(3, 9, 22), points(4, 13, 22)
    sides = oracles.sides(data, randoms, CELL).items()
    return data, randoms, {s: oracles.quadruplets(objects, EDGES, CELL, 3) for s, objects in sides}


@pytest.mark.parametrize("tile", [(99, 99, 99), (4, 11, 6)])
def test_the_sums_equal_a_loop_over_quadruplets(few, tiles_of, tile):
    tiles_of(*tile)
    result = ck.run(few[0], randoms=few[1], ells4=3, **OPTIONS)
    ells = np.transpose([result.ell1, result.ell2, result.ell3])
    assert list(map(tuple, ells)) == oracles.triples(3)
    np.testing.assert_array_equal(result.parity, (-1) ** ells.sum(axis=1))
    for side, expected in few[2].items():
        found = result[f"{side}4_poles"]
        assert found.dims == ("triple", "s1", "s2", "s3")
        assert found.notnull().sum() == expected.size
        assert_close(listed(found), expected)
        assert_close(listed(found)[result.parity < 0], expected[result.parity < 0])


def test_two_tracers_with_extreme_weights_and_six_shells():
    edges, first, second = [2, 6, 9, 11, 13, 15, 18], points(5, 4, 20), points(6, 14, 20)
    first["weight"] *= 1e-15
    second["weight"] *= 1e15
    fields = [
        ck.paint(tracer, tracer | {"x": tracer["y"]}, cell_size=CELL) for tracer in (first, second)
    ]
    cube = ck.convolve(fields[0], cross=fields[1], edges=edges, ells4=2)
    centres, others = (
        oracles.sides(t, t | {"x": t["y"]}, CELL)["numerator"] for t in (first, second)
    )
    expected = oracles.quadruplets(centres, edges, CELL, 2, others=others)
    assert_close(listed(ck.correlate(cube, order=2, ells4=2).numerator4_poles), expected)


def test_a_periodic_map():
    delta = np.zeros((20, 20, 20))
    cells, weights = np.random.default_rng(0).integers(-4, 5, (12, 3)) % 20, np.arange(-5.5, 6)
    np.add.at(delta, tuple(cells.T), weights)
    result = ck.run(map=delta, box_size=40, ells4=2, **OPTIONS)
    expected = oracles.quadruplets((cells, weights), EDGES, CELL, 2, period=[20] * 3)
    assert_close(listed(result.numerator4_poles), expected)
    # The lattice itself has no handedness.
    lattice = listed(result.denominator4_poles)
    assert np.abs(lattice[result.parity < 0]).max() < 1e-7 * lattice.max()


def test_the_monopole_is_the_plain_4pcf_and_nothing_else_changes():
    plain = ck.run(DATA, randoms=RANDOMS, **OPTIONS | {"order": 4})
    both = ck.run(DATA, randoms=RANDOMS, ells4=0, **OPTIONS | {"order": 4})
    assert_close(listed(both.xi4_poles)[0], (4 * np.pi) ** 1.5 * listed(plain.xi4))
    assert "ells4" not in plain.attrs
    for name in plain:
        assert_close(both[name], plain[name], 1e-12)


def test_a_mirror_flips_the_odd_multipoles_only(survey):
    data, randoms = (table | {"y": -table["y"]} for table in (DATA, RANDOMS))
    mirrored = ck.run(data, randoms=randoms, ells4=2, **OPTIONS)
    for name in PARTS:
        assert np.abs(survey[name][survey.parity < 0]).max() > 1e-3 * np.abs(survey[name]).max()
        assert_close(mirrored[name], survey[name] * survey.parity)


def test_edges_are_corrected_exactly_for_functions_within_the_basis():
    """N = zeta R on a fine grid of directions, for a zeta that is all disconnected."""
    rng, largest = np.random.default_rng(0), 2
    cosine, weights = np.polynomial.legendre.leggauss(4)
    turn, cosine = np.tile(np.arange(8) * np.pi / 4, 4), cosine.repeat(8)
    sine, weights = np.sqrt(1 - cosine**2), weights.repeat(8) * np.pi / 4
    u = np.transpose([sine * np.cos(turn), sine * np.sin(turn), cosine])
    y = isotropic._harmonics_at(largest, cosine, turn)
    conjugates = np.array([oracles.isotropic(t, u, u, u).conj() for t in oracles.triples(largest)])
    basis = conjugates.real + conjugates.imag

    def project(function):
        return np.einsum("tijk,ijk,i,j,k->t", basis, function, *[weights] * 3, optimize=True)

    xi, eta = y @ rng.normal(size=(9, 3)), y @ rng.normal(size=(3, 9, 9)) @ y.T
    rr, rrr = 1 + y @ rng.normal(0, 0.2, (9, 3)), 1 + y @ rng.normal(0, 0.2, (3, 9, 9)) @ y.T
    zeta = rng.normal(size=len(basis))
    rrrr = 1 + np.tensordot(rng.normal(size=len(basis)), basis, 1)
    weighted = y.T * weights
    sums = (
        np.array([project(np.tensordot(zeta, basis, 1) * rrrr), project(rrrr)])[..., None],
        weighted @ np.array([xi * rr, rr]),
        (weighted @ np.array([eta * rrr, rrr]) @ weighted.T).reshape(2, 3, -1).swapaxes(1, 2),
    )
    full, apart, connected = FourPoint(largest).finish(*(s[:, None] for s in sums))
    products = np.einsum("i,jk->ijk", xi[:, 0], eta[2]) + np.einsum("j,ik->ijk", xi[:, 1], eta[1])
    assert_close(full.ravel(), zeta, 1e-10)
    assert_close(apart.ravel(), project(products + np.einsum("k,ij->ijk", xi[:, 2], eta[0])), 1e-8)
    assert_close(connected, full - apart, 1e-15)


def test_gaussian_fields_have_no_connected_part():
    rng, k = np.random.default_rng(1), np.fft.fftfreq(32)
    square = k[:, None, None] ** 2 + k[:, None] ** 2 + k[:17] ** 2
    axes, found = ("X", "Y", "Z"), []
    for _ in range(12):
        modes = np.fft.rfftn(rng.normal(size=(32,) * 3)) * np.exp(-40 * square) * (square > 0)
        delta = np.fft.irfftn(modes)
        fields = xr.Dataset(
            {"N": (axes, delta / delta.std()), "R": (axes, np.ones_like(delta))},
            {axis: np.arange(32.0) for axis in axes},
            {"cell_size": 1, "box_size": [32] * 3},
        )
        cube = ck.convolve(fields, edges=[1, 2.2, 3.2, 4.2], ells4=2)
        found.append(ck.correlate(cube, order=2, ells4=2)[list(PARTS)].compute())
    full, _, connected = (np.array([listed(one[name])[:, 0] for one in found]) for name in PARTS)
    error = connected.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert np.abs(full.mean(axis=0) / error).max() > 20
    assert np.abs(connected.mean(axis=0) / error).max() < 3.5


def test_stages_stores_and_tables_agree(survey, tmp_path):
    ck.run(DATA, randoms=RANDOMS, ells4=2, out=tmp_path / "run", **OPTIONS)
    stored = xr.load_dataset(tmp_path / "run" / "result.nc")
    fields = ck.open_fields(tmp_path / "run" / "fields.zarr")
    cube = ck.convolve(fields, edges=EDGES, ells4=2, store=tmp_path / "run" / "cube.zarr")
    staged, cut = (ck.correlate(c, ells4=2).compute() for c in (cube, cube.isel(radius=[0, 1, 3])))
    for name in PARTS:
        assert_close(stored[name], survey[name])
        assert_close(staged[name], survey[name])
        assert_close(listed(cut[name])[:, 0], listed(survey[name])[:, 1])
        table = pd.read_csv(tmp_path / "run" / f"{name}.csv")
        assert list(table)[:8] == ["ell1", "ell2", "ell3", "parity", "s1", "s2", "s3", name]
        assert_close(table[name], listed(survey[name]).ravel())
    with pytest.raises(ck.ConkerError, match="ells4="):
        ck.correlate(cube, ells4=3)


def test_jackknife_realisations_leave_out_each_regions_centres(survey):
    cube = ck.convolve(ck.paint(DATA, RANDOMS, cell_size=CELL), edges=EDGES, ells4=2)
    result = ck.correlate(cube, order=2, ells4=2, jackknife=3).compute()
    assert result.numerator4_poles_regions.dims == ("region", "triple", "trio")
    others = ck.region_map(cube, jackknife=3).compute() != 1
    without = cube.assign(W0=cube.W0.where(others, 0), B0=cube.B0.where(others, 0))
    expected = ck.correlate(without, order=2, ells4=2).compute()
    for name in PARTS:
        assert_close(result[name], survey[name])
        assert_close(result[f"{name}_realisations"][1], listed(expected[name]))
        variance = np.diag(ck.covariance(result, name)).reshape(result.sizes["triple"], -1)
        assert_close(listed(result[f"{name}_error"]), np.sqrt(variance))


def test_caps_and_ensembles_combine_as_one_survey(survey):
    def moved(table):
        return table | {"x": table["x"] + 100}

    def joined(table, other):
        return {name: np.append(table[name], moved(other)[name]) for name in table}

    mocks = [points(seed, 150, 40) | {"weight": DATA["weight"]} for seed in (7, 8)]
    north = ck.ensemble([DATA, mocks[0]], randoms=RANDOMS, ells4=2, **OPTIONS)
    south = ck.ensemble(list(map(moved, mocks[::-1])), randoms=moved(RANDOMS), ells4=2, **OPTIONS)
    whole = ck.run(joined(DATA, mocks[1]), randoms=joined(RANDOMS, RANDOMS), ells4=2, **OPTIONS)
    cap = ck.run(moved(mocks[1]), randoms=moved(RANDOMS), ells4=2, **OPTIONS)
    suites = ck.combine(north, south)
    caps = ck.combine(survey, cap, errors=suites)
    for name in PARTS:
        assert_close(north[name][0], listed(survey[name]))
        assert_close(suites[name][0], listed(whole[name]))
        assert_close(caps[name], whole[name])
        assert_close(caps[f"{name}_error"], suites[f"{name}_std"])
    with pytest.raises(ck.ConkerError, match="cut along triple"):
        ck.combine(survey.isel(triple=[0, 1]), cap.isel(triple=[0, 1]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ells4": 1, "edges": [4, 9, 13]}, "three different radii"),
        ({"ells4": 9}, "whole number from 0 to 8"),
        ({"ells4": 8, "edges": "10:110:2", "jackknife": 9}, "the limit is"),
    ],
)
def test_what_cannot_be_measured_is_refused(options, words):
    with pytest.raises(ck.ConkerError, match=words):
        ck.run(DATA, randoms=RANDOMS, **OPTIONS | options)
