"""The window against a field whose correlation function is known in closed form."""

import numpy as np
import pytest
import xarray as xr
from oracles import points
from scipy.special import spherical_jn

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
SIDE, ELLS = 48, np.arange(0, 13, 2)
OPTIONS = {"cell_size": 4, "edges": [8, 13, 19], "order": 2}


@pytest.mark.parametrize("assignment", ["ngp", "cic"])
def test_it_predicts_the_multipoles_of_a_plane_wave(assignment):
    """Along z, it has xi = cos(k r mu) / 2, whose multipoles are spherical Bessel functions."""
    k = 2 * np.pi * 3 / SIDE
    fine = (np.indices((12, 12, 240)).reshape(3, -1).T + 0.5) * [4, 4, 0.2]
    box = dict(zip("xyz", fine.T, strict=True), weight=1 + np.cos(k * fine[:, 2] + 0.3))
    result = ck.run(box, box_size=SIDE, ells=[12], assignment=assignment, **OPTIONS)
    window = ck.window(result, "xi2_poles")
    assert window.dims == ("ell", "s1", "ell_model", "r")

    def model(r):
        poles = (2 * ELLS + 1) * (-1) ** (ELLS // 2) * spherical_jn(ELLS, k * r.values[:, None]) / 2
        return xr.DataArray(poles, dims=("r", "ell_model"))

    measured = result.xi2_poles[:3].values
    np.testing.assert_allclose((window @ model(window.r))[:3], measured, atol=2e-3)
    assert np.abs(model(result.s1).T[:3] - measured).max() > 0.05


@pytest.mark.parametrize("assignment", ["ngp", "cic"])
def test_a_survey_keeps_constants_and_weighs_separations_as_its_pairs_do(assignment):
    randoms = points(2, 4000, 60, 100)
    uniform = {name: values[4000 // 3 :] for name, values in randoms.items() if name != "weight"}
    result = ck.run(
        points(1, 300, 60, 100), randoms=uniform, ells=[2], assignment=assignment, **OPTIONS
    )
    window, poles = ck.window(result), ck.window(result, "xi2_poles", r=np.arange(0, 50, 0.5))
    np.testing.assert_allclose(window.sum("r"), 1, atol=1e-6)
    # No even blur changes r^2 P_2, which is a harmonic function.
    np.testing.assert_allclose(poles[1, :, 1] @ poles.r**2, result.s_mean**2, rtol=0.07)
    mean = (window @ window.r).values
    np.testing.assert_allclose(poles[0, :, 0] @ poles.r, mean, atol=0.01)
    # The pairs of a cube of side 60 thin out by 3% for each unit of separation here.
    expected = result.s_mean - result.s_rms**2 * 0.03
    np.testing.assert_allclose(mean, expected, atol=0.03)
    with pytest.raises(ck.ConkerError, match="extend r"):
        ck.window(result, r=np.arange(10, 15))
    with pytest.raises(ck.ConkerError, match="no window for 'xi3'"):
        ck.window(result, "xi3")


def test_separations_that_are_too_far_apart(recwarn):
    result = ck.run(points(1, 300, SIDE), box_size=SIDE, **OPTIONS)
    recwarn.clear()
    fine, usual = ck.window(result), ck.window(result, r=np.arange(1, 40))
    assert not recwarn
    with pytest.warns(ck.ConkerWarning, match=r"linear .* by \d+%") as caught:
        coarse = ck.window(result, r=np.arange(0, 41, 5))
    exact, *others = (w.values @ (1 / (w.r.values**2 + 1)) for w in (fine, usual, coarse))
    small, large = (np.abs(other / exact - 1).max() for other in others)
    stated = int(str(caught[0].message).split("%")[0].split()[-1]) / 100
    assert small < 0.01 and large / 2 < stated < 2 * large
