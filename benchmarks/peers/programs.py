"""What a user of each peer would write, from the FITS files to the correlation function.

Each runs as a process of its own and imports only its peer:

    python -m benchmarks.peers.programs NAME GALAXIES RANDOMS OPTIONS_AS_JSON OUT.npz
"""

from __future__ import annotations

import json
import os
import sys

import numpy as np

from benchmarks.objects import Objects, read_survey

CORES = len(os.sched_getaffinity(0))
Arrays = dict[str, np.ndarray]


def corrfunc(data: Objects, randoms: Objects, *, edges: np.ndarray, isa: str) -> Arrays:
    """Landy-Szalay on Cartesian positions, in float32: twice as fast as float64."""
    from Corrfunc.theory import DD

    def pairs(first: Objects, second: Objects | None = None) -> np.ndarray:
        counts = DD(
            second is None,
            CORES,
            edges.astype(np.float32),
            *first.position,
            **_corrfunc_arguments(first, second, ("X2", "Y2", "Z2")),
            isa=isa,
            periodic=False,
        )
        return counts["npairs"] * counts["weightavg"]

    data, randoms = (Objects(*(a.astype(np.float32) for a in o)) for o in (data, randoms))
    rr = pairs(randoms)
    return {"xi2": (pairs(data) - 2 * pairs(data, randoms) + rr) / rr}


def corrfunc_poles(data: Objects, randoms: Objects, *, edges: np.ndarray, bins: int) -> Arrays:
    """Even multipoles of xi(s, mu) about each pair's midpoint, on (ell, s) for l = 0, 2, 4."""
    from Corrfunc.mocks import DDsmu_mocks

    def on_sky(objects: Objects) -> Objects:
        x, y, z = objects.position
        ra, dec = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return Objects(np.array([ra % 360, dec, np.sqrt(x * x + y * y + z * z)]), objects.weight)

    def pairs(first: Objects, second: Objects | None = None) -> np.ndarray:
        counts = DDsmu_mocks(
            second is None,
            1,  # a cosmology, which distances make idle
            CORES,
            1.0,
            bins,
            edges,
            *first.position,
            **_corrfunc_arguments(first, second, ("RA2", "DEC2", "CZ2")),
            is_comoving_dist=True,
        )
        return (counts["npairs"] * counts["weightavg"]).reshape(-1, bins)

    data, randoms = on_sky(data), on_sky(randoms)
    rr = pairs(randoms)
    return _projections((pairs(data) - 2 * pairs(data, randoms) + rr) / rr) | {"rr": rr}


def corrfunc_box(file: str, *, edges: np.ndarray, bins: int, side: float, isa: str) -> Arrays:
    """The same in a periodic box, about Z, in float32 and with no weights."""
    from astropy.io import fits
    from Corrfunc.theory import DDsmu

    table = fits.getdata(file, 1)
    x, y, z = (table[axis].astype(np.float32) for axis in "XYZ")
    counts = DDsmu(1, CORES, edges.astype(np.float32), 1.0, bins, x, y, z, boxsize=side, isa=isa)
    chance = len(x) ** 2 / side**3 * 4 / 3 * np.pi * np.diff(edges**3)[:, None] / bins
    return _projections(counts["npairs"].reshape(-1, bins) / chance - 1)


def _projections(xi: np.ndarray) -> Arrays:
    mu = np.linspace(0, 1, xi.shape[1] + 1)
    legendre = np.polynomial.Legendre.basis
    shares = [(2 * ell + 1) * np.diff(legendre(ell).integ()(mu)) for ell in (0, 2, 4)]
    return {"xi2_poles": np.array(shares) @ xi.T, "xi_s_mu": xi}


def _corrfunc_arguments(first: Objects, second: Objects | None, names: tuple[str, ...]) -> dict:
    arguments = {"weights1": first.weight, "weight_type": "pair_product"}
    if second is not None:
        arguments |= dict(zip(names, second.position, strict=True), weights2=second.weight)
    return arguments


def treecorr(data: Objects, randoms: Objects, *, edges: np.ndarray, bin_slop: float) -> Arrays:
    """Landy-Szalay in even bins. Both tolerances are raised, or the tighter would set the pace."""
    from treecorr import Catalog, NNCorrelation

    d, r = (Catalog(**dict(zip("xyz", p, strict=True)), w=w) for p, w in (data, randoms))
    bins = {"min_sep": edges[0], "max_sep": edges[-1], "nbins": len(edges) - 1}

    def pairs(*catalogs: Catalog) -> NNCorrelation:
        counts = NNCorrelation(**bins, bin_type="Linear", bin_slop=bin_slop, angle_slop=1.0)
        counts.process(*catalogs, num_threads=CORES)
        return counts

    return {"xi2": pairs(d).calculateXi(rr=pairs(r), dr=pairs(d, r))[0]}


def recipe(data: Objects, randoms: Objects, *, edges: np.ndarray, cell_size: float) -> Arrays:
    """The paper's estimator in memory and in float64, with two convolutions per radius."""
    from scipy.fft import set_workers
    from scipy.signal import fftconvolve

    cells = [np.floor(objects.position / cell_size).astype(int) for objects in (data, randoms)]
    low, high = np.hstack(cells).min(axis=1), np.hstack(cells).max(axis=1)
    shape = high - low + 1
    d, r = (
        np.bincount(np.ravel_multi_index(cell - low[:, None], shape), weight, shape.prod())
        for cell, weight in zip(cells, (data.weight, randoms.weight), strict=True)
    )

    def shell(inner: float, outer: float) -> np.ndarray:
        square = np.arange(-int(outer / cell_size), int(outer / cell_size) + 1) ** 2
        s = cell_size * np.sqrt(square[:, None, None] + square[:, None] + square)
        return ((inner <= s) & (s < outer)).astype(float)

    def sums(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cube = np.empty((len(edges) - 1, field.size))
        for index, row in enumerate(cube):
            kernel = shell(*edges[index : index + 2])
            row[:] = fftconvolve(field.reshape(shape), kernel, mode="same").ravel()
        return cube @ field, (cube * field) @ cube.T

    with set_workers(CORES):
        top, bottom = sums(d - r), sums(r)
    return {"xi2": top[0] / bottom[0], "xi3": top[1] / bottom[1]}


def triumvirate(
    data: Objects, randoms: Objects, *, edges: np.ndarray, cell_size: float, largest_ell: int
) -> Arrays:
    """Its (l, l, 0) multipoles, as sums over triangles of the weights times P_l.

    They are on (ell, s1 <= s2), less shot noise, and not corrected for the survey's edges: that
    would take a further run, on the randoms.
    """
    from scipy.fft import next_fast_len
    from triumvirate.catalogue import ParticleCatalogue
    from triumvirate.parameters import ParameterSet, fetch_paramset_template
    from triumvirate.threept import compute_3pcf

    # The smallest box in which no shell wraps around.
    sides = np.ptp(randoms.position, axis=1) + edges[-1]
    shape = [next_fast_len(int(side / cell_size) + 1, real=True) for side in sides]
    settings = fetch_paramset_template("dict") | {
        "boxsize": {axis: cells * cell_size for axis, cells in zip("xyz", shape, strict=True)},
        "ngrid": dict(zip("xyz", shape, strict=True)),
        "catalogue_type": "survey",
        "statistic_type": "3pcf",
        "form": "full",
        "norm_convention": "none",
        "range": [float(edges[0]), float(edges[-1])],
        "num_bins": len(edges) - 1,
        "verbose": 40,
    }
    poles = []
    for ell in range(largest_ell + 1):
        degrees = {"degrees": {"ell1": ell, "ell2": ell, "ELL": 0}}
        # Each call moves its catalogs into the box. n(z) serves only the unused normalisation.
        catalogs = [ParticleCatalogue(*p, nz=1.0, ws=w) for p, w in (data, randoms)]
        found = compute_3pcf(*catalogs, paramset=ParameterSet(param_dict=settings | degrees))
        volumes = float(cell_size) ** 6 * found["npairs_1"] * found["npairs_2"]  # of the two shells
        poles.append((found["zeta_raw"] - found["zeta_shot"]).real * volumes / (2 * ell + 1))
    return {"numerator3_poles": np.array(poles)}


PROGRAMS = {p.__name__: p for p in (corrfunc, corrfunc_poles, treecorr, recipe, triumvirate)}


def main(name: str, galaxies: str, randoms: str, options: str, out: str) -> None:
    keywords = json.loads(options)
    keywords["edges"] = np.array(keywords["edges"], dtype=float)
    if name == "corrfunc_box":
        np.savez(out, **corrfunc_box(galaxies, **keywords))
    else:
        np.savez(out, **PROGRAMS[name](*read_survey(galaxies, randoms), **keywords))


if __name__ == "__main__":
    main(*sys.argv[1:])
