"""Density splits: against a loop over cells, and against the closed form for a Gaussian field."""

import numpy as np
import oracles
import pytest
from oracles import assert_close, points
from scipy import ndimage, stats

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
EDGES = [5, 10, 15]
OPTIONS = {"edges": EDGES, "cell_size": 4, "order": 2, "split": 3, "split_radius": 4}
DATA, RANDOMS = points(1, 500, 36), points(2, 1500, 36)


def quantiles(d, r, count, mode):
    """Each cell's quantile, by where the middle of its weight falls in the sorted cells."""
    smooth = [ndimage.gaussian_filter(f.astype(float), 1, truncate=5, mode=mode) for f in (d, r)]
    order = np.argsort((smooth[0] / np.where(r > 0, smooth[1], 1)).ravel())
    weights, labels = r.ravel()[order].astype(float), np.empty(r.size, int)
    labels[order] = (weights.cumsum() - weights / 2) / weights.sum() * count
    return labels.reshape(r.shape)


def moments(one, other, period):
    """Sums over pairs of cells of the two fields times P_0 and P_2, on (ell, s1)."""
    cells, sums = np.indices(one.shape).reshape(3, -1).T, np.zeros((2, len(EDGES) - 1))
    for _, weight, shell, offset, w in oracles.neighbourhoods(
        (cells, one.ravel()), (cells, other.ravel()), EDGES, 4, period
    ):
        mu2 = offset[:, 2] ** 2 / (offset**2).sum(axis=1)
        sums += [weight * np.bincount(shell, w * p, 2) for p in (1, 1.5 * mu2 - 0.5)]
    return sums


@pytest.mark.parametrize("where", [{"box_size": 36}, {"randoms": RANDOMS}], ids=["box", "survey"])
def test_splits_equal_a_loop_over_cells(where, tiles_of, monkeypatch):
    monkeypatch.setattr("conker_dask.convolution.quantiles.MOST_CELLS", 6000)
    monkeypatch.setattr("conker_dask.mapping.fields.CHUNK_CELLS", 200)
    tiles_of(4, 9, 6)
    result = ck.run(DATA, ells=[0, 2], los="z", **OPTIONS, **where)
    fields = ck.paint(DATA, cell_size=4, **where)
    d, r = fields.D.values, fields.R.values
    period = 9 if "box_size" in where else None
    labels, chance = quantiles(d, r, 3, "wrap" if period else "constant"), moments(r, r, period)[0]
    for q in range(3):
        inside = r * (labels == q)
        tracer = inside * r.sum() / inside.sum() - r
        for kind, other in (("split", d - r), ("split_auto", tracer)):
            expected = moments(tracer, other, period)
            assert_close(result[f"xi2_{kind}"][q], expected[0] / chance, 1e-4)
            assert_close(result[f"numerator2_{kind}_poles"][q], expected, 1e-4)
    assert result.xi2_split_poles.dims == ("quantile", "ell", "s1")


def test_a_gaussian_field_gives_the_closed_form():
    noise = np.random.default_rng(1).standard_normal((64,) * 3)
    delta = 0.5 * ndimage.gaussian_filter(noise, 1, mode="wrap")
    options = {"edges": [1, 2, 3], "cell_size": 1, "order": 2, "box_size": 64}
    result = ck.run(map=delta, split=5, split_radius=1, **options)

    # A quantile of the smoothed field u has <delta(r) | q> = xi_{u delta}(r) <u | q> / sigma_u^2.
    offsets = np.indices((7,) * 3).reshape(3, -1) - 3
    squares = (offsets**2).sum(axis=0)

    def covariance(squares, variance):
        return 0.25 * (2 * np.pi * variance) ** -1.5 * np.exp(-squares / 2 / variance)

    shells = [squares[(squares >= a**2) & (squares < (a + 1) ** 2)] for a in (1, 2)]
    cross = [covariance(shell, 3).mean() for shell in shells]
    mean = -5 * np.diff(stats.norm.pdf(stats.norm.ppf(np.linspace(0, 1, 6))))
    assert_close(result.xi2_split, np.outer(mean, cross) / covariance(0, 4) ** 0.5, 0.03)

    # Two points of it are a bivariate normal pair.
    cut = stats.norm.ppf(0.2)
    both = {
        square: stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([cut, cut])
        for square, rho in zip(range(1, 9), np.exp(-np.arange(1, 9) / 8), strict=True)
    }
    auto = [25 * np.mean([both[square] for square in shell]) - 1 for shell in shells]
    assert_close(result.xi2_split_auto[[0, 4]], [auto, auto], 0.03)


def test_stages_regions_and_files_agree_with_the_run(tmp_path):
    data, randoms = oracles.survey(1, 400), oracles.survey(2, 1200)
    options = {"edges": [10, 20, 30], "order": 3, "ells": [0, 2], "split": 2, "jackknife": 4}
    result = ck.run(data, randoms=randoms, cell_size=5, out=tmp_path / "run", **options)
    plain = ck.run(data, randoms=randoms, cell_size=5, **(options | {"split": None}))
    assert_close(result.xi3_poles, plain.xi3_poles)
    assert (result.xi2_split_poles_error.sel(ell=[0, 2]) > 0).all()
    assert_close(ck.open_result(tmp_path / "run").xi2_split_poles, result.xi2_split_poles)
    other = ck.run(oracles.survey(3, 400), randoms=randoms, cell_size=5, **options)
    above, below = (result[name] + other[name] for name in ("numerator2_split", "denominator2"))
    assert_close(ck.combine([result, other]).xi2_split, above / below)

    fields = ck.paint(data, randoms, cell_size=5)
    cube = ck.convolve(fields, edges=[10, 20, 30], ells=[0, 2], split=2)
    staged = ck.correlate(cube, ells=[0, 2], split=2)
    for name in ("xi2_split", "xi2_split_auto", "xi2_split_poles", "xi2_split_auto_poles"):
        assert_close(staged[name], result[name], 1e-4)


def test_cells_that_tie_are_refused():
    with pytest.raises(ck.ConkerError, match="Raise --split-radius"):
        ck.run(points(1, 5, 80), box_size=80, **(OPTIONS | {"split_radius": 1}))
