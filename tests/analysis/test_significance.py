"""The rank among mocks and the cross-correlation of patches, on made-up sums."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import conker_dask as ck
from conker_dask.analysis import significance_algebra as algebra
from conker_dask.cli import call
from conker_dask.geometry.isotropic import triples
from conker_dask.outputs.result_files import to_netcdf
from conker_dask.summation.result import Outline
from conker_dask.summation.statistics.interface import Request
from conker_dask.summation.totals import Sums

SHELLS, TRIOS = 7, 35
ELLS = np.array(triples(2))
ODD = ELLS.sum(axis=1) % 2 == 1
SIGMA = np.geomspace(1, 1e4, TRIOS) * np.arange(1, len(ELLS) + 1)[:, None]
SIGNAL = SIGMA * ODD[:, None]
LAST = list(itertools.combinations(range(SHELLS), 3))


def noise(seed, count):
    """On (sample, triple, trio): of very unequal size, and correlated between neighbours."""
    white = np.random.default_rng(seed).normal(size=(count, len(ELLS), TRIOS + 1))
    return SIGMA * (white[..., 1:] + white[..., :-1]) / np.sqrt(2)


def measured(values):
    """A result whose regions, if there are several, have these values, and no edges."""
    low, count = 10.0 * np.arange(1, SHELLS + 1), len(values)
    coords = {"s1": low + 5, "s_low": ("s1", low), "s_high": ("s1", low + 10)}
    totals = {"numerator2": values[:, 0, :SHELLS], "denominator2": np.ones((count, SHELLS))}
    for suffix, shape in {"4_poles": SIGMA.shape, "2_lm": (9, SHELLS), "3_lm": (81, 21)}.items():
        totals[f"denominator{suffix}"] = randoms = np.zeros((count, *shape))
        randoms[:, 0] = (4 * np.pi) ** 1.5
    totals["numerator4_poles"] = values
    outline = Outline(
        Request(2, ells4=2),
        xr.Dataset(coords=coords)["s1"],
        {"cell_size": 5, "data_name": "made up"},
        np.arange(count) if count > 1 else None,
    )
    return outline.result({name: Sums.plain(sums) for name, sums in totals.items()})


@functools.cache
def blank():
    return measured(noise(0, 1))


def mocks(values):
    radii = blank().s1.values[np.transpose(LAST)]
    coords = {f"trio_s{n}": ("trio", s) for n, s in enumerate(radii, 1)}
    variables = dict.fromkeys(
        ["xi4_poles", "xi4_poles_connected"], (("mock", "triple", "trio"), values)
    )
    coords |= {"mock": [f"m{n}" for n in range(len(values))], **blank().coords}
    return xr.Dataset(variables, coords, blank().attrs).drop_dims(["s2", "s3"])


def one(values):
    return mocks(values).isel(mock=0)


SUITE = mocks(noise(1, 30))


@pytest.mark.parametrize(("count", "bins"), [(12, 60), (40, 5)])
def test_the_closed_form_equals_a_loop_that_leaves_each_out(count, bins):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(count, bins)).cumsum(axis=1)
    metric, expected = algebra.Metric.of(samples), []
    assert 0 < metric.shrinkage < 0.5

    def covariance(rows):
        return metric.floor * np.eye(bins) + (1 - metric.shrinkage) * rows.T @ rows / (count - 1)

    for n, sample in enumerate(samples):
        expected.append(sample @ np.linalg.solve(covariance(np.delete(samples, n, 0)), sample))
    assert_allclose(metric.left_out(), expected, rtol=1e-9)
    others = rng.normal(size=(3, bins))
    assert_allclose(metric.between(others), others @ np.linalg.solve(covariance(samples), others.T))


def test_ranks_are_exact_with_more_bins_than_mocks():
    """Each sample in turn is the measurement, and every rank comes up once."""
    values = noise(2, 11) ** 3
    found = [
        ck.significance(one(values[[n]]), mocks(np.delete(values, n, 0)), max_ell=2)
        for n in range(11)
    ]
    assert found[0].bins == ODD.sum() * TRIOS > 100
    assert_allclose(sorted(test.p_value for test in found), np.arange(1, 12) / 11)
    assert_allclose(found[0].chi2_mocks, [test.chi2 for test in found[1:]])


def test_ranks_stay_uniform_when_the_mocks_mean_is_removed():
    weights = algebra.without_mean(np.eye(9))
    assert_allclose(weights @ weights.T, np.eye(8), atol=1e-14)
    rng, ranks = np.random.default_rng(3), []
    for _ in range(600):
        samples = rng.normal(size=(11, 200))
        samples[1:] += 50
        algebra.without_mean(samples[1:])
        chi2 = algebra.Metric.of(samples[:-1] / algebra.scales(samples[:-1])).left_out()
        ranks.append((chi2[1:] >= chi2[0]).sum())
    assert np.sum((np.bincount(ranks, minlength=10) - 60) ** 2 / 60) < 22  # 1% for 9 degrees


def test_a_signal_is_found_in_its_own_part_only():
    odd = one(noise(4, 1) + 1.5 * SIGNAL)
    found = ck.significance(odd, SUITE)
    assert (found["rank"], found.p_value) == (1, 1 / 31)
    assert found.noise_ratio == pytest.approx(1, abs=0.15)
    assert "cross" not in found
    spike = noise(4, 1)
    spike[0, np.flatnonzero(ODD)[0], 3] *= 1e4
    assert ck.significance(one(spike), SUITE).chi2 > 100 * found.chi2_mocks.max()

    gravity = 3 * (SIGMA - SIGNAL)
    clustered = mocks(noise(1, 30) + gravity)
    there, absent = (
        ck.significance(one(noise(4, 1) + mean), clustered, part="connected")
        for mean in (gravity, 0)
    )
    assert there.p_value == 1 / 30
    assert 0.1 < absent.p_value < 0.95


@pytest.mark.parametrize("regions", [1, 5])
def test_inflated_noise_fools_chi_square_but_not_the_cross_correlation(regions):
    def tested(values):
        given = measured(values) if regions > 1 else [measured(row[None]) for row in values]
        return ck.significance(given, SUITE)

    count = max(regions, 2)
    values = noise(5, count) * np.sqrt(count)
    with pytest.warns(ck.ConkerWarning, match="scatters [12].\\d\\d times"):
        fooled = tested(2 * values)
    assert fooled["rank"] == 1
    assert fooled.noise_ratio == pytest.approx(2, rel=0.15)
    assert abs(fooled.cross_sigma) < 2.5
    real = tested(values + 1.5 * SIGNAL)
    assert (real.patches, real.cross_sigma > 4) == (count, True)


@pytest.mark.parametrize(("count", "patches"), [(10, 2), (30, 6)])
def test_the_cross_correlation_has_the_error_that_it_states(count, patches):
    sigmas = []
    for seed in range(300):
        samples = noise(seed, count + patches).reshape(count + patches, -1)
        louder = samples[count:] * np.arange(2, 2 + patches)[:, None]
        sigmas.append(np.divide(*algebra.cross_correlation(louder, samples[:count])))
    assert abs(np.mean(sigmas)) < 0.15
    assert 0.8 < np.std(sigmas) < 1.12


def test_cuts_options_and_gaps_choose_the_bins():
    whole = blank()
    low = np.flatnonzero(ELLS.max(axis=1) <= 1)
    tests = [
        ck.significance(whole, SUITE, max_ell=1),
        ck.significance(whole.isel(triple=low), SUITE),
        ck.significance(whole, SUITE.isel(triple=low[::-1])),
        ck.significance(whole.isel(triple=triples(2).index((1, 1, 1))), SUITE),
    ]
    assert {test.bins for test in tests} == {TRIOS}
    assert_allclose([test.chi2 for test in tests], tests[0].chi2.item())
    assert np.isnan(tests[-1].noise_ratio)
    assert ck.significance(whole, SUITE, max_ell=1, min_gap=20).bins == 10
    assert ck.significance(whole.sel(s3=slice(50)), SUITE, max_ell=1).bins == 4
    assert ck.significance(whole, SUITE.sel(s1=slice(40, None)), max_ell=1).bins == 4
    holed = SUITE.where((SUITE.trio != 3) | (SUITE.mock != "m7"))
    found = ck.significance(whole, holed, max_ell=1)
    assert (found.bins, found.bins_left_out) == (TRIOS - 1, 1)
    assert_allclose(found.chi2, ck.significance(whole, SUITE.drop_isel(trio=3), max_ell=1).chi2)
    with pytest.warns(ck.ConkerWarning, match="cut the ensemble"):
        assert "cross" not in ck.significance(measured(noise(6, 2) * 1.4).isel(triple=low), SUITE)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ensemble": SUITE.isel(mock=slice(9))}, "has 9 mocks"),
        ({"measurement": SUITE}, "is an ensemble"),
        ({"measurement": SUITE.isel(mock=4)}, "also those of the mock m4"),
        ({"ensemble": SUITE.assign_attrs(cell_size=4)}, "cell_size: 5 and 4"),
        ({"ensemble": SUITE.assign_attrs(assignment="cic")}, "ngp and cic"),
        (
            {"ensemble": SUITE.assign_attrs(assignment="cic", self_pairs="remove")},
            "keep and remove",
        ),
        ({"ensemble": SUITE.assign_coords(s_low=SUITE.s_low + 1)}, "shells: 10-20"),
        ({"ensemble": SUITE.drop_vars("xi4_poles")}, "with --ells4"),
        ({"ensemble": SUITE.where(SUITE.mock != "m2")}, "bins are NaN"),
        ({"max_ell": 0}, "No bin is left"),
        ({"max_ell": 1.5}, "whole number"),
        ({"min_gap": -1}, "a length"),
        ({"part": "even"}, "odd or connected"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(ck.ConkerError, match=words):
        ck.significance(**{"measurement": blank(), "ensemble": SUITE} | changes)


def test_the_command_reads_files_in_parts_and_writes_its_own(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("conker_dask.outputs.trios.VALUES_AT_ONCE", 4000)
    data = measured(noise(7, 3) * 1.7 + SIGNAL)
    for name, result in {"four": data, "suite": SUITE}.items():
        (tmp_path / f"{name}.nc").write_bytes(to_netcdf(result))
    assert call(["significance", "four.nc", "suite.nc", "--out", "test"]) == 0
    printed, expected = capsys.readouterr().out, ck.significance(data, SUITE)
    assert "0 of 30 mocks are at or above it: p = 0.0323" in printed
    assert f"between 3 regions: {expected.cross_sigma:.1f} sigma" in printed
    xr.testing.assert_allclose(xr.load_dataset("test/significance.nc"), expected)
    assert_allclose(pd.read_csv("test/significance.csv").chi2[1:], expected.chi2_mocks)
    assert (
        call(["significance", "four.nc", "suite.nc", "--part", "connected", "--out", "test"]) == 0
    )
    assert len(list(tmp_path.glob("test/earlier/*/significance.nc"))) == 1
