import numpy as np
import oracles
import pytest
from numpy.polynomial.legendre import legval
from oracles import assert_close, points
from scipy.special import eval_legendre

import conker_dask as ck
from conker_dask.geometry import harmonics
from conker_dask.summation.edge_correction import corrected


@pytest.mark.parametrize("ell", range(1, 13))
def test_harmonics_obey_the_addition_theorem(ell):
    a, b = np.random.default_rng(ell).standard_normal((2, 3, 20))
    total = sum(
        harmonics.evaluate((ell, m), *a) * harmonics.evaluate((ell, m), *b)
        for m in range(-ell, ell + 1)
    )
    cosine = (a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
    np.testing.assert_allclose(total, eval_legendre(ell, cosine), atol=1e-10)


@pytest.mark.parametrize("ells", [[0, 1, 2, 3, 4], [0, 2, 4]])
def test_edge_correction_recovers_the_multipoles_put_in(ells):
    zeta, window = np.zeros((2, 5))
    zeta[ells] = np.random.default_rng(0).standard_normal(len(ells))
    window[ells] = [7, 2, -1.5, 0.6, 0.3][: len(ells)]
    mu, step = np.polynomial.legendre.leggauss(20)
    randoms = step * legval(mu, window)
    poles = np.array([eval_legendre(ell, mu) for ell in ells])
    found = corrected(
        (poles @ (randoms * legval(mu, zeta)))[:, None], (poles @ randoms)[:, None], ells
    )
    np.testing.assert_allclose(found[:, 0], zeta[ells], atol=1e-12)


@pytest.mark.parametrize(("los", "order"), [("x", 2), ("z", 3)])
def test_a_box_about_a_chosen_axis(los, order):
    data, edges, period = points(1, 150, side=32), [4, 9, 14], np.full(3, 8)
    options = {"box_size": 32, "cell_size": 4, "edges": edges, "order": order}
    result = ck.run(data, ells=[0, 2, 4], los=los, **options)
    lattice = np.argwhere(np.ones(period))
    cells = np.vstack([oracles.cells_of(data, 4), lattice])
    mean = np.full(len(lattice), data["weight"].sum() / len(lattice))
    axis = np.eye(3)["xyz".index(los)]
    sides = {"numerator": (cells, np.append(data["weight"], -mean)), "denominator": (lattice, mean)}
    for side, objects in sides.items():
        pairs, triangles = oracles.multipoles(objects, edges, 4, [0, 2, 4], los=axis, period=period)
        assert_close(result[f"{side}2_poles"].sel(ell=[0, 2, 4]), pairs)
        if order == 3:
            assert_close(result[f"{side}3_poles"].sel(ell=[0, 2, 4]), triangles)
    plain = ck.run(data, **options)
    assert_close(result[f"xi{order}"], plain[f"xi{order}"])


def test_pairs_stretched_along_the_line_of_sight_give_a_positive_quadrupole():
    rng = np.random.default_rng(3)
    first = rng.uniform(0, 200, (3, 20_000))
    x, y, z = np.hstack([first, first + np.array([[0], [0], [20]])]) % 200
    options = {"box_size": 200, "cell_size": 4, "edges": [14, 26], "order": 2}
    poles = ck.run({"x": x, "y": y, "z": z}, ells=[0, 2], **options).xi2_poles
    assert (poles.sel(ell=2) / poles.sel(ell=0)).item() == pytest.approx(5, rel=0.15)
