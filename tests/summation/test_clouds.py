"""Cloud-in-cell painting: against a loop over objects, and against counts at true positions."""

import itertools

import numpy as np
import oracles
import pytest
from oracles import assert_close, points

import conker_dask as ck
from conker_dask.geometry.clouds import CENTRE_TAPS
from conker_dask.geometry.kernels import Kernel
from conker_dask.geometry.shells import Shells
from conker_dask.pipeline import measuring

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
EDGES = [8, 12, 16, 20]
OPTIONS = {"edges": EDGES, "cell_size": 2, "assignment": "cic", "no_report": True}
DATA, RANDOMS = points(1, 150, 44, -9), points(2, 400, 44, -9)
RICH = {"self_pairs": "remove", "ells": [0, 1], "ells4": 1}


def positions(table):
    return np.transpose([table[axis] for axis in "xyz"])


@pytest.mark.parametrize("side", [None, 44])
def test_each_object_is_shared_among_eight_cells(side, monkeypatch):
    monkeypatch.setattr("conker_dask.mapping.fields.CHUNK_CELLS", 9000)
    monkeypatch.setattr("conker_dask.runtime.memory.SLAB_CELLS", 9000)
    data = points(1, 150, 44, -22)
    fields = ck.paint(
        data,
        RANDOMS | points(2, 400, 44),
        cell_size=2,
        assignment="cic",
        box_size=side,
        self_pairs="remove",
    )
    shares = []
    for axis in "xyz":
        apart = fields[axis.upper()].values - data[axis][:, None]
        shares.append(np.maximum(1 - np.abs((apart + 22) % 44 - 22 if side else apart) / 2, 0))
    assert_close(fields.D, np.einsum("n,ni,nj,nk->ijk", data["weight"], *shares), 2e-5)
    squares = np.einsum("n,ni,nj,nk->ijk", data["weight"] ** 2, *shares)
    assert_close(fields.N_pow2 - fields.R_pow2, squares, 2e-5)
    assert float(fields.R.sum()) == pytest.approx(data["weight"].sum())


def exact(table):
    """Sums over distinct pairs and triplets at true positions, which are cells of 1e-6."""
    objects = np.round(positions(table) * 1e6).astype(int), table["weight"]
    return oracles.multipoles(objects, EDGES, 1e-6, range(3), los=(0, 0, 1), distinct=True)


def test_clouds_are_far_closer_to_exact_counts_than_cells():
    pairs, triangles = exact(RANDOMS)
    scale, errors = DATA["weight"].sum() / RANDOMS["weight"].sum(), {}
    for assignment in ("ngp", "cic"):
        options = OPTIONS | {"assignment": assignment, "self_pairs": "remove"}
        result = ck.run(DATA, randoms=RANDOMS, ells=[0, 1, 2], los="z", **options)
        errors[assignment] = np.array(
            [
                np.abs(result.denominator2_poles[::2] / scale**2 - pairs[::2]).max() / pairs.max(),
                np.abs(result.denominator3_poles / scale**3 - triangles).max() / triangles.max(),
            ]
        )
    assert (errors["cic"] < 0.02).all()
    assert (errors["cic"] < errors["ngp"] / 2.5).all()


@pytest.mark.parametrize("box_size", [None, 44])
def test_tiles_and_regions_change_nothing(tiles_of, box_size):
    data, randoms = points(1, 150, 44), None if box_size else points(2, 400, 44)
    options = OPTIONS | RICH | {"randoms": randoms, "box_size": box_size}
    whole = ck.run(data, **options)
    tiles_of(20, 99, 99)
    tiled = ck.run(data, jackknife=2, **options)
    for name in whole:
        if name.startswith(("numerator", "denominator")):
            assert_close(tiled[name], whole[name])


def one_by_one(table):
    """The centres' weights per cell, and each object's on (harmonic, shell, object, cell)."""
    offsets, nodes = np.arange(-13, 14), np.arange(-2, 20)
    apart = positions(table).T[..., None, None] / 2 - 0.5 - nodes[:, None] - offsets
    clouds = np.maximum(1 - np.abs(apart), 0)
    centres = np.einsum("n,ni,nj,nk->ijk", table["weight"], *clouds[..., 12:15] @ CENTRE_TAPS)
    legs, harmonics = [], [None, (1, -1), (1, 0), (1, 1)]
    for lm, profile in itertools.product(harmonics, Shells.of(EDGES, 2, clouds=True).profiles):
        kernel = Kernel(profile, 1, lm)
        whole = np.pad(kernel.octant(), (0, 13 - profile.reach))[np.ix_(*[abs(offsets)] * 3)]
        signed = clouds * np.sign(offsets) ** np.reshape(kernel.odd_axes, (3, 1, 1, 1))
        legs.append([np.tensordot(x, y @ whole @ z.T, 1) for x, y, z in signed.swapaxes(0, 1)])
    return centres.ravel(), np.reshape(legs, (4, 3, -1, centres.size)) * table["weight"][:, None]


def test_the_4pcf_is_a_sum_over_objects_with_or_without_self_pairs_at_order_2():
    table = points(3, 60, 36)
    table["weight"] *= DATA["weight"].sum() / table["weight"].sum()
    centres, legs = one_by_one(table)

    def terms(*harmonics):
        """All quadruplets, and those in which an object is more than one leg."""
        a, b, c = legs[harmonics, range(3)]
        twice = sum((p * q).sum(0) * r.sum(0) for p, q, r in ((a, b, c), (a, c, b), (b, c, a)))
        return np.array([a.sum(0) * b.sum(0) * c.sum(0), twice - 2 * (a * b * c).sum(0)]) @ centres

    dots = [sum(terms(*m * (np.arange(3) != leg)) for m in (1, 2, 3)) for leg in range(3)]
    every, repeated = np.transpose([terms(0, 0, 0), *np.multiply(dots, -(3**0.5))])
    options = OPTIONS | {"randoms": table, "order": 2, "ells4": 1}
    kept, removed = (
        ck.run(DATA, self_pairs=choice, **options).denominator4_poles.values[:4, 0, 1, 2]
        * (4 * np.pi) ** 1.5
        for choice in ("keep", "remove")
    )
    assert_close(kept, every)
    assert_close(kept - removed, repeated, 0.2)  # right on average over places within a cell


def test_stages_stores_and_ensembles_agree(tmp_path):
    options = OPTIONS | {"self_pairs": "remove"}
    run = ck.run(DATA, randoms=RANDOMS, out=tmp_path, **options)
    fields = ck.paint(DATA, tmp_path, cell_size=2, assignment="cic", self_pairs="remove")
    cube = ck.convolve(fields, edges=EDGES)
    assert run.assignment == "cic"
    assert_close(ck.correlate(cube, self_pairs="remove").xi3, run.xi3)
    assert_close(ck.correlate(ck.open_cube(tmp_path / "cube.zarr")).xi2, run.xi2)
    assert_close(ck.correlate(ck.convolve(fields, cross=fields, edges=EDGES)).xi2, run.xi2)
    assert_close(ck.ensemble([DATA], randoms=RANDOMS, **options).xi3[0], run.xi3)
    with pytest.raises(ck.ConkerError, match="unbroken range of radii"):
        ck.correlate(cube.isel(radius=[0, 2]), self_pairs="remove")
    with pytest.raises(ck.ConkerError, match="painted with assignment cic, and this run has ngp"):
        ck.paint(DATA, tmp_path, cell_size=2)
    with pytest.raises(ck.ConkerError, match="same assignment"):
        ck.convolve(fields, cross=ck.paint(DATA, RANDOMS, cell_size=2), edges=EDGES)
    with pytest.raises(ck.ConkerError, match="assignment: cic and ngp"):
        ck.combine(run, ck.run(DATA, randoms=RANDOMS, **options | {"assignment": "ngp"}))


def test_one_neighbour_in_two_shells_is_taken_out():
    """Centres with a neighbour near 12, in two shells, and one far out: no distinct quadruplet."""
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(27, 3, 3)))[0]
    centres = 42 * np.array(list(itertools.product(range(3), repeat=3))) + rng.uniform(
        0, 2, (27, 3)
    )
    legs = np.array([(12.0, 0, 0), (9, 15.6, 0)]) @ turns

    def tracer(at):
        table = dict(zip("xyz", at.reshape(-1, 3).T, strict=True))
        randoms = table | {"weight": np.full(len(table["x"]), 2.0), "x": table["x"] + 0.01}
        return ck.paint(table, randoms, cell_size=2, assignment="cic", self_pairs="remove")

    cube = ck.convolve(tracer(centres), cross=tracer(centres[:, None] + legs), edges=EDGES, ells4=2)
    kept, removed = (
        ck.correlate(cube, ells4=2, self_pairs=choice)[
            ["denominator3", "denominator4_poles", "denominator3_lm"]
        ].compute()
        for choice in ("keep", "remove")
    )
    assert kept.denominator3[0, 1] > 1
    assert abs(removed.denominator3[0, 1]) < 0.2 * kept.denominator3[0, 1]
    for part in (
        lambda result: result.denominator4_poles[:, 0, 1, 2],
        lambda result: result.denominator3_lm[:9, 0, 1],
        lambda result: result.denominator3_lm[::10, 0, 1].sum(),
    ):
        assert np.linalg.norm(part(removed)) < 0.25 * np.linalg.norm(part(kept))


def test_no_object_is_its_own_neighbour():
    """They lie 10 apart, at Gauss's points within their cells. One self-pair each would add 30."""
    cells = 0.5 + (1 - 3**-0.5) / 2 + (10 + 3**-0.5) * np.indices((2, 2, 2)).reshape(3, -1)
    lone = dict(zip("xyz", cells, strict=True))
    result = ck.run(lone, box_size=20, order=2, **OPTIONS | {"edges": [0, 2, 4], "cell_size": 1})
    np.testing.assert_allclose(result.xi2, -1, atol=0.01)


def test_the_denominator_comes_from_a_coarser_grid_only_where_that_holds(monkeypatch):
    used, real = [], measuring._coarse_denominators
    monkeypatch.setattr(
        measuring, "_coarse_denominators", lambda *a: used.append(real(*a)) or used[-1]
    )
    rng = np.random.default_rng(0)
    options = OPTIONS | {"edges": [16, 20, 24, 28], "ells": [0, 1, 2], "self_pairs": "remove"}
    for depth, coarse in ((70, True), (2, False)):
        randoms = dict(zip("xyz", rng.uniform(0, [70, 70, depth], (200_000, 3)).T, strict=True))
        data = points(1, 300, (70, 70, depth))
        result = ck.run(data, randoms=randoms, **options)
        assert bool(used[-1]) == coarse
        fields = ck.paint(data, randoms, cell_size=2, assignment="cic", self_pairs="remove")
        cube = ck.convolve(fields, edges=options["edges"], ells=[2])
        fine = ck.correlate(cube, ells=[2], self_pairs="remove").denominator3_poles.values
        assert np.abs((result.denominator3_poles.values - fine) / fine[0]).max() < 1e-3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"self_pairs": "remove", "order": 4}, "cannot be removed at order 4"),
        ({"self_pairs": "remove", "diagonal": 5}, "cannot be removed at order 5"),
        ({"kernel": "intersected"}, "whole cells"),
        ({"edges": [8, 8.2]}, "clouds cannot resolve"),
        ({"cross": np.ones((3, 3, 3))}, "--assignment is for objects"),
    ],
)
def test_what_clouds_cannot_do_is_refused(options, words):
    with pytest.raises(ck.ConkerError, match=words):
        ck.run(DATA, randoms=RANDOMS, **OPTIONS | options)
