"""What each figure draws, read back from its artists."""

import numpy as np
import oracles
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import conker_dask as ck


def bars(container):
    """x, y and the half length of each error bar."""
    line, _, segments = container
    half = [np.ptp(bar[:, 1]) / 2 for bar in segments[0].get_segments()] if segments else None
    return *np.array(line.get_data(), float), half


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def mesh(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_two_point_draws_data_mock_band_and_randoms(plot, kept, suite, null):
    ax = plot.two_point(kept, mocks=suite, randoms=null)
    s = kept.s_mean.values
    assert_allclose(bars(ax.containers[0]), [s, s**2 * kept.xi2, s**2 * kept.xi2_error])
    assert_allclose(bars(ax.containers[1])[1], s**2 * null.xi2)
    (mean,) = (line for line in ax.lines if line.get_label() == "mocks")
    assert_allclose(mean.get_ydata(), s**2 * suite.xi2_mean)
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose([np.ptp(band[band[:, 0] == x, 1]) for x in s], 2 * s**2 * suite.xi2_std)
    assert legend(ax) == {"data", "mocks", "randoms"}
    assert ax.get_xlabel() == "$s$ [Mpc/h]"
    assert ax.get_ylabel() == r"$s^{2}\,\xi_{2}$ [(Mpc/h)$^{2}$]"


def test_data_borrow_errors_only_from_mocks_of_the_same_estimator(plot, removed, suite):
    ax = plot.two_point(removed, mocks=suite, power=0)
    assert_allclose(bars(ax.containers[0])[2], suite.xi2_std)
    assert "data (errors from the mocks)" in legend(ax)
    assert bars(plot.diagonal(removed, order=3, mocks=suite).containers[0])[2] is None


def test_residuals_against_a_closed_form_within_its_range(plot, kept):
    theirs = np.array([20.0, 28, 60])
    variables = {"xi2": ("s1", (5 + theirs) / theirs**2), "xi2_error": ("s1", 3 / theirs**2)}
    ax = plot.residuals(kept, xr.Dataset(variables, {"s1": theirs}))
    s, xi, error = (kept[name].values[1:] for name in ("s_mean", "xi2", "xi2_error"))
    assert_allclose(bars(ax.containers[0]), [s, s**2 * xi - 5 - s, s**2 * error])
    assert_allclose(np.abs(ax.collections[1].get_paths()[0].vertices[:, 1]), 3)
    with pytest.raises(ck.ConkerError, match="no separation in common"):
        plot.residuals(kept, xr.Dataset(variables, {"s1": theirs + 100}))


def test_diagonals_have_a_panel_for_each_order(plot, kept, suite):
    axes = plot.diagonals(kept, mocks=suite)
    assert [ax.get_title() for ax in axes] == [f"$n = {n}$" for n in (2, 3, 4, 5)]
    for ax, name in zip(axes, ("xi2", "xi3_diag", "xi4_diag", "xi5_diag"), strict=True):
        assert_allclose(bars(ax.containers[0])[1], kept.s_mean**2 * kept[name])


def test_the_diagonal_of_a_listed_order(plot):
    result = ck.run(oracles.points(1, 80), box_size=60, edges=[5, 12, 20], order=6)
    ax = plot.diagonal(result, order=6, power=0)
    assert_allclose(bars(ax.containers[0])[1], result.xi6.values[[0, -1]])
    with pytest.raises(ck.ConkerError, match=r"no xi7.*--diagonal"):
        plot.diagonal(result, order=7)


def test_three_point_panels_share_one_scale_centred_on_zero(plot, kept, suite, null):
    axes = plot.three_point(kept, mocks=suite, randoms=null)
    titles = ["Data", "Mean of the mocks", "Randoms", "Scatter of the mocks"]
    assert [ax.get_title() for ax in axes] == titles
    scale = np.outer(kept.s_mean, kept.s_mean)
    squares = [scale * xi.values for xi in (kept.xi3, suite.xi3_mean, null.xi3, suite.xi3_std)]
    assert_allclose([mesh(ax) for ax in axes], squares)
    ((low, high),) = {ax.collections[0].get_clim() for ax in axes}
    largest = np.abs(np.triu(squares, 1)).max()
    assert -low == high
    assert 0.8 * largest < high <= largest
    assert_allclose(axes[0].collections[0].get_coordinates()[0, :, 0], [10, 20, 30, 45])
    assert axes[0].get_ylabel() == "$s_2$ [Mpc/h]"
    assert "(Mpc/h)" in axes[-1].collections[0].colorbar.ax.get_ylabel()


def test_given_axes_are_used_and_counted(plot, kept):
    from matplotlib.figure import Figure

    axes = Figure().subplots(1, 2)
    assert plot.three_point(kept, axes=axes, limit=7) == list(axes)
    assert axes[1].get_title() == "Jackknife error"
    assert axes[1].collections[0].get_clim() == (-7, 7)
    assert plot.two_point(kept, ax=axes[0]) is axes[0]
    with pytest.raises(ck.ConkerError, match="4 panels, and 2 axes"):
        plot.diagonals(kept, axes=axes)


def test_self_pairs_kept_against_removed(plot, kept, removed):
    ax = plot.self_pairs(kept, removed, order=4, power=0)
    assert_allclose([bars(c)[1] for c in ax.containers], [kept.xi4_diag, removed.xi4_diag])
    assert [c.get_label() for c in ax.containers] == ["self-pairs kept", "self-pairs removed"]
    with pytest.raises(ck.ConkerError, match="keeps them first"):
        plot.self_pairs(removed, kept)


def test_multipoles(plot, kept, removed):
    ax = plot.two_point_poles(kept)
    even = kept.xi2_poles.sel(ell=[0, 2])
    assert_allclose([bars(c)[1] for c in ax.containers], even * kept.s_mean**2)
    assert legend(ax) == {r"$\ell = 0$", r"$\ell = 2$"}
    axes = plot.three_point_poles(kept)
    assert_allclose([mesh(ax) for ax in axes], kept.xi3_poles * np.outer(kept.s_mean, kept.s_mean))
    assert all(sum(ax.collections[0].get_clim()) == 0 for ax in axes)
    with pytest.raises(ck.ConkerError, match="--ells"):
        plot.two_point_poles(removed)


def test_errors_and_correlation_matrices(plot, kept, suite, removed):
    ax = plot.errors(kept, mocks=suite, power=0)
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], [kept.xi2_error, suite.xi2_std])
    assert legend(ax) == {"data: from 6 jackknife regions", "mocks: from 3 mocks"}
    ax = plot.correlation_matrix(kept)
    assert_allclose(mesh(ax), np.corrcoef(kept.xi2_realisations.T))
    assert ax.collections[0].get_clim() == (-1, 1)
    ax = plot.correlation_matrix(suite, statistics=["xi2", "xi4_diag"])
    assert_allclose(ax.images[0].get_array(), np.corrcoef(suite.xi2.T, suite.xi4_diag.T))
    assert_allclose(ax.get_xticks(), [1, 4])
    with pytest.raises(ck.ConkerError, match="--jackknife"):
        plot.errors(removed)


def test_errors_taken_from_an_ensemble(plot, suite):
    single = suite.isel(mock=0, drop=True).drop_vars([n for n in suite if "_mean" in n])
    result = ck.combine(single, errors=suite)
    assert_allclose(mesh(plot.correlation_matrix(result)), np.corrcoef(suite.xi2.T))
    assert plot.three_point(result)[1].get_title() == "Scatter of the mocks"


def test_slice_shows_the_local_correlation_under_the_galaxies(plot, runs):
    cube, fields = ck.open_cube(runs / "kept/cube.zarr"), ck.open_fields(runs / "kept/fields.zarr")
    at = float(cube.Y[7])
    ax = plot.local_slice(ck.local_correlation(cube), radius=24, axis="Y", at=at, galaxies=fields)
    shell = cube.sel(radius=25).compute().astype(float)
    inside = (shell.B0 != 0) | (shell.W0 != 0)
    local = (shell.W0 * shell.W / (shell.B0 * shell.B).where(inside).mean()).where(inside)
    expected = local.sel(Y=at).transpose("Z", "X").values
    assert_allclose(mesh(ax)[np.isfinite(mesh(ax))], expected[np.isfinite(expected)], rtol=1e-4)
    i, k = np.nonzero(fields.D.sel(Y=at).values)
    dots = set(map(tuple, ax.collections[1].get_offsets().tolist()))
    assert dots == set(zip(cube.X.values[i], cube.Z.values[k], strict=True))
    assert sum(ax.collections[0].get_clim()) == 0
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$X$ [Mpc/h]", "$Z$ [Mpc/h]")
    assert ax.get_title() == f"$s$ = 25, $Y$ = {at:g} Mpc/h"
    assert mesh(plot.local_slice(cube.W, width=30)).shape == (6, 6)


def test_distribution_is_a_probability_density(plot, runs):
    shells = ck.open_cube(runs / "kept/cube.zarr").W
    edges = [-1000, -10, 0, 5, 1000]
    ax = plot.distribution(ck.distribution(shells, bins=edges), radius=15)
    density, drawn, _ = ax.patches[0].get_data()
    assert_allclose(density, np.histogram(shells[0].values, edges, density=True)[0])
    assert_allclose(drawn, edges)
    assert (ax.get_yscale(), ax.get_title()) == ("log", "$s$ = 15 Mpc/h")


def test_a_radius_or_plane_outside_the_cube_is_refused(plot, runs):
    shells = ck.open_cube(runs / "kept/cube.zarr").W
    counts = ck.distribution(shells, bins=[-1, 1])
    for draw, drawn, where in [
        (plot.local_slice, shells, {"radius": 46}),
        (plot.local_slice, shells, {"radius": np.nan}),
        (plot.local_slice, shells[[0, 2]], {"radius": 25}),
        (plot.local_slice, shells[0], {"radius": 25}),
        (plot.local_slice, shells, {"at": float(shells.X[-1]) + 2.6}),
        (plot.distribution, counts, {"radius": 9}),
        (plot.calibration, xr.load_dataset(runs / "shells/calibration.nc"), {"radius": 50}),
    ]:
        with pytest.raises(ck.ConkerError, match="outside the cube"):
            draw(drawn, **where)
    assert plot.distribution(counts, radius=45).get_title() == "$s$ = 37.5 Mpc/h"


def test_the_caption_tells_cosmologies_apart_and_spares_the_users_own(plot, kept):
    other = kept.assign_attrs(cosmology="omega_m=0.25, omega_k=0, h0=100")
    ax = plot.two_point({"a": kept, "b": other})
    assert ax.figure.get_supxlabel().splitlines() == [
        "a: Lengths in Mpc/h; omega_m = 0.307, omega_k = 0, h0 = 100",
        "b: Lengths in Mpc/h; omega_m = 0.25, omega_k = 0, h0 = 100",
    ]
    figure = type(ax.figure)()
    figure.supxlabel("mine")
    assert plot.two_point(kept, ax=figure.subplots()).figure.get_supxlabel() == "mine"


def test_calibration_and_its_inset(plot, runs):
    found = xr.load_dataset(runs / "shells/calibration.nc")
    ax = plot.calibration(found, radius=26)
    assert_allclose(bars(ax.containers[0]), [found.s1, found.measured_mean, found.measured_rms])
    (inset,) = ax.child_axes
    assert [line.get_xdata()[0] for line in inset.lines] == [20, 30]
    x, y = inset.collections[0].get_paths()[0].vertices.T
    assert abs(np.trapezoid(y, x)) == pytest.approx(1)
    assert "Mpc/h" in inset.get_xlabel()


def test_regions_on_the_sky_stay_in_one_piece_across_ra_zero(plot, runs):
    ax = plot.regions(ck.open_cube(runs / "kept/cube.zarr"), jackknife=6)
    ra, dec = ax.collections[0].get_offsets().T
    assert_allclose([ra.min(), ra.max(), dec.min(), dec.max()], [-3, 3, 20, 26], atol=0.5)
    assert [text.get_text() for text in ax.texts] == list("012345")
    assert len(set(ax.collections[0].get_array())) == 6
    assert ax.xaxis_inverted()


def test_names_stay_text_and_units_must_agree(plot, kept):
    ax = plot.two_point({r"$\broken{$": kept, "_hidden": kept})
    ax.figure.canvas.draw()
    assert len(legend(ax)) == 2
    in_mpc = kept.assign_coords(s1=("s1", kept.s1.values, {"units": "Mpc"}))
    assert plot.two_point(in_mpc).get_xlabel() == "$s$ [Mpc]"
    with pytest.raises(ck.ConkerError, match="same --h0"):
        plot.two_point(kept, randoms=in_mpc)
    with pytest.raises(ck.ConkerError, match="in Mpc and in Mpc/h"):
        plot.residuals(kept, in_mpc)
