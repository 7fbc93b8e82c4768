"""Distances against direct quadrature of the Friedmann equation."""

import numpy as np
import pytest
from astropy.cosmology import LambdaCDM, Planck18
from scipy.integrate import quad

import conker_dask as ck
from conker_dask.geometry.cosmology import Cosmology

REDSHIFTS = np.array([0, 1e-4, 0.0123, 0.5, 3.5, 19.9])


@pytest.mark.parametrize(
    ("matter", "curvature"),
    # In the last five, Omega_Lambda is below zero, in three of them by round-off alone.
    [
        *((0.307, 0), (1, 0), (0, 0), (0, 1), (0.3, 0.2), (0.3, -0.3), (1, -0.5)),
        *((0.9, 0.1), (0.8, 0.2), (0.32, 0.68), (0.5, 0.6), (0.307, 0.7)),
    ],
)
def test_distances(matter, curvature):
    dark = 1 - matter - curvature

    def slope(z):
        return 2997.92458 / np.sqrt(matter * (1 + z) ** 3 + curvature * (1 + z) ** 2 + dark)

    expected = [quad(slope, 0, z, epsabs=1e-9, epsrel=1e-12)[0] for z in REDSHIFTS]
    for cosmology in (Cosmology(matter, curvature), Cosmology(model=LambdaCDM(100, matter, dark))):
        np.testing.assert_allclose(cosmology.distances()(REDSHIFTS), expected, rtol=0, atol=1e-5)


def test_a_model_with_radiation_and_neutrinos():
    found = Cosmology(model=Planck18).distances()(REDSHIFTS)
    np.testing.assert_allclose(
        found, Planck18.comoving_distance(REDSHIFTS).value, rtol=0, atol=1e-5
    )


def test_omega_m_in_per_cent_is_doubted():
    with pytest.warns(ck.ConkerWarning, match="--omega-m is 31"):
        Cosmology(omega_m=31)
