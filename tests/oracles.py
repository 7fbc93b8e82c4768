"""Naive counts over objects, with no FFT and nothing imported from the package."""

import functools
import itertools

import numpy as np
from astropy.cosmology import LambdaCDM
from scipy.special import eval_legendre, sph_harm_y


def survey(seed, rows, ra=(10, 16), dec=(20, 26), z=(0.25, 0.29)):
    """A clumpy, weighted catalog on the sky."""
    rng = np.random.default_rng(seed)
    unit = rng.random((3, rows))
    unit[:, : rows // 3] = (unit[:, :1] + 0.15 * rng.standard_normal((3, rows // 3))) % 1
    sines = np.sin(np.radians(dec))
    return {
        "ra": (ra[0] + unit[0] * (ra[1] - ra[0])) % 360,
        "dec": np.degrees(np.arcsin(sines[0] + unit[1] * (sines[1] - sines[0]))),
        "redshift": z[0] + unit[2] * (z[1] - z[0]),
        "weight": rng.uniform(0.5, 2, rows),
    }


def points(seed, rows, side=60.0, low=0.0):
    """A clumpy, weighted catalog in a box."""
    rng = np.random.default_rng(seed)
    unit = rng.random((3, rows))
    unit[:, : rows // 3] = (unit[:, :1] + 0.1 * rng.standard_normal((3, rows // 3))) % 1
    x, y, z = low + unit * np.reshape(side, (-1, 1))
    return {"x": x, "y": y, "z": z, "weight": rng.uniform(0.5, 2, rows)}


def cells_of(catalog, cell_size, omega_m=0.307, omega_k=0.0, h0=100, cosmology=None):
    if "x" in catalog:
        position = np.array([catalog["x"], catalog["y"], catalog["z"]])
    else:
        cosmology = cosmology or LambdaCDM(h0, omega_m, 1 - omega_m - omega_k)
        r = cosmology.comoving_distance(catalog["redshift"]).value
        ra, dec = np.radians(catalog["ra"]), np.radians(catalog["dec"])
        position = r * np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return np.floor(position / cell_size).astype(int).T


def sides(data, randoms, cell_size, **cosmology):
    """The (cells, weights) of the objects behind the numerator and behind the denominator."""
    d, r = (cells_of(catalog, cell_size, **cosmology) for catalog in (data, randoms))
    scaled = randoms["weight"] * data["weight"].sum() / randoms["weight"].sum()
    return {
        "numerator": (np.vstack([d, r]), np.concatenate([data["weight"], -scaled])),
        "denominator": (r, scaled),
    }


def neighbourhoods(centres, others, edges, cell_size, period=None):
    """For each centre: its cell, its weight, and each neighbour's shell, offset and weight."""
    for cell, weight in zip(*centres, strict=True):
        offset = others[0] - cell
        if period is not None:
            offset = (offset + np.floor_divide(period, 2)) % period - np.floor_divide(period, 2)
        square = (offset**2).sum(axis=1)
        limits = np.round((np.asarray(edges) / cell_size) ** 2, 9)
        shell = np.searchsorted(limits, square, side="right") - 1
        near = (square > 0) & (shell >= 0) & (shell < len(edges) - 1)
        yield cell, weight, shell[near], offset[near], others[1][near]


def distinct_sum(weights, count):
    """The sum of products over ordered choices of `count` different entries."""
    symmetric = np.zeros(count + 1)
    symmetric[0] = 1
    for weight in weights:
        symmetric[1:] += weight * symmetric[:-1]
    return symmetric * np.cumprod([1, *range(1, count + 1)])


def counts(centres, edges, cell_size, order, *, others=None, period=None, distinct=False):
    """The filled sum over n-tuples, for each order n from 2 to `order`."""
    shells = len(edges) - 1
    weights, powers = [], []
    for _, weight, shell, _, w in neighbourhoods(
        centres, others or centres, edges, cell_size, period
    ):
        weights.append(weight)
        if distinct:
            powers.append([distinct_sum(w[shell == s], order - 1) for s in range(shells)])
        else:
            powers.append(np.bincount(shell, w, shells)[:, None] ** np.arange(order))
    weights, powers = np.array(weights), np.array(powers)
    sums = {}
    for n in range(2, order + 1):
        sums[n] = np.empty([shells] * (n - 1))
        for index in itertools.product(range(shells), repeat=n - 1):
            repeats = np.bincount(index, minlength=shells)
            sums[n][index] = weights @ powers[:, range(shells), repeats].prod(axis=1)
    return sums


def diagonal(filled):
    return filled[(np.arange(len(filled)),) * filled.ndim]


def multipoles(centres, edges, cell_size, ells, *, los=None, period=None, distinct=False):
    """Sums of weight times P_l: over pairs on (ell, s1), and triangles on (ell, s1, s2)."""
    shells = len(edges) - 1
    pairs, triangles = np.zeros((len(ells), shells)), np.zeros((len(ells), shells, shells))
    for cell, weight, shell, offset, w in neighbourhoods(
        centres, centres, edges, cell_size, period
    ):
        direction = offset / np.linalg.norm(offset, axis=1, keepdims=True)
        sight = cell + 0.5 if los is None else np.array(los, dtype=float)
        binned = (shell == np.arange(shells)[:, None]) * w
        for i, ell in enumerate(ells):
            along = eval_legendre(ell, direction @ sight / np.linalg.norm(sight))
            between = np.polynomial.Legendre.basis(ell)(direction @ direction.T)
            if distinct:
                np.fill_diagonal(between, 0)
            pairs[i] += weight * binned @ along
            triangles[i] += weight * binned @ between @ binned.T
    return pairs, triangles


def assert_close(actual, expected, tolerance=1e-5):
    """Equal to `tolerance` of the largest value."""
    expected = np.asarray(expected)
    assert np.nanmax(np.abs(expected)) > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(abs(expected)))


@functools.cache
def three_j(l1, l2, l3):
    """On (m1, m2, m3): the tensor that no rotation changes, with Wigner's norm and sign."""

    def ladder(ell):
        m = np.arange(-ell, ell)
        return np.diag(np.sqrt(ell * (ell + 1) - m * (m + 1)), -1)

    ells, shape = (l1, l2, l3), [2 * ell + 1 for ell in (l1, l2, l3)]
    balanced = np.flatnonzero(np.indices(shape).sum(axis=0) == sum(ells))
    trials = np.eye(np.prod(shape))[balanced].reshape(-1, *shape)
    raised = sum(
        np.moveaxis(np.tensordot(ladder(ell), trials, (1, axis)), 0, axis)
        for axis, ell in enumerate(ells, 1)
    )
    null = np.linalg.svd(raised.reshape(len(trials), -1))[0][:, -1]
    symbol = np.tensordot(null, trials, 1)
    return symbol * np.sign(symbol[-1, l2 + l3 - l1, 0]) * (-1) ** (l1 - l2 + l3)


def triples(largest):
    every = itertools.product(range(largest + 1), repeat=3)
    return [ells for ells in every if 2 * max(ells) <= sum(ells)]


def isotropic(ells, *directions):
    """P_L, for every choice of one vector from each of three lists."""
    legs = []
    for ell, (x, y, z) in zip(ells, (np.transpose(u) for u in directions), strict=True):
        angles = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        legs.append(sph_harm_y(ell, np.arange(-ell, ell + 1)[:, None], *angles))
    return (-1) ** sum(ells) * np.einsum("abc,ai,bj,ck->ijk", three_j(*ells), *legs, optimize=True)


def quadruplets(centres, edges, cell_size, largest, *, others=None, period=None):
    """Sums of four weights times conj(P_L), on (triple, trio); odd ones by their imaginary part."""
    trios = list(itertools.combinations(range(len(edges) - 1), 3))
    sums = np.zeros((len(triples(largest)), len(trios)), complex)
    for _, weight, shell, offset, w in neighbourhoods(
        centres, others or centres, edges, cell_size, period
    ):
        for column, trio in enumerate(trios):
            legs = [shell == s for s in trio]
            if all(leg.any() for leg in legs):
                product = weight * np.einsum("i,j,k->ijk", *(w[leg] for leg in legs))
                for row, ells in enumerate(triples(largest)):
                    values = isotropic(ells, *(offset[leg] for leg in legs))
                    sums[row, column] += np.sum(product * values.conj())
    odd = np.sum(triples(largest), axis=1, keepdims=True) % 2
    return np.where(odd, sums.imag, sums.real)
