import numpy as np
import pytest
import xarray as xr
from oracles import assert_close, points, survey

import conker_dask as ck
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import execute
from conker_dask.summation.reduction import Reduction
from conker_dask.summation.statistics.interface import Request

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to invert")
EDGES = [6, 14, 22]


@pytest.fixture(scope="module", params=["survey", "box"])
def fields(request):
    options = {"cell_size": 4, "self_pairs": "remove", "diagonal": 4}
    if request.param == "box":
        return ck.paint(points(1, 900, side=64), box_size=64, **options)
    return ck.paint(survey(1, 500), survey(2, 5000), **options)


def labels_of(cube, count):
    reduction = Reduction.of(cube, Request(jackknife=count), Resources.detect())
    rule = execute(reduction.regions_job(), "regions", 1)
    plane = cube.Y.values, cube.Z.values, np.arange(cube.B0[0].size)
    labels = [rule.assign(x, *plane) for x in cube.X.values]
    return cube.B0.copy(data=np.reshape(labels, cube.B0.shape))


def test_a_realisation_is_a_run_with_those_centres_masked(fields, tiles_of):
    tiles_of(999, 12, 999)
    ask = {"diagonal": 4, "ells": [0, 2], "self_pairs": "remove"}
    cube = ck.convolve(fields, edges=EDGES, ells=[0, 2])
    result, plain = (ck.correlate(cube, jackknife=n, **ask).compute() for n in (5, None))
    cube = cube.compute()
    kept = labels_of(cube, 5) != 3
    masked = cube.assign(W0=cube.W0.where(kept, 0), B0=cube.B0.where(kept, 0))
    expected = ck.correlate(masked, **ask).compute()
    for name in ("xi2", "xi3", "xi4_diag", "xi2_poles", "xi3_poles"):
        assert_close(result[f"{name}_realisations"].sel(region=3), expected[name])
        assert_close(result[name], plain[name])
        spread = np.sqrt(4 * result[f"{name}_realisations"].values.var(axis=0))
        assert_close(result[f"{name}_error"], spread, 1e-12)


@pytest.mark.parametrize("count", [7, 16])
def test_regions_are_compact_and_hold_equal_random_weight(fields, count):
    cube = ck.convolve(fields, edges=EDGES)
    labels, weight = labels_of(cube, count).values.ravel(), cube.B0.values.ravel()
    np.testing.assert_allclose(np.bincount(labels, weight), weight.sum() / count, rtol=0.05)
    where = np.array([a.ravel() for a in np.meshgrid(cube.X, cube.Y, cube.Z, indexing="ij")])
    where, dimensions = (
        (where, 3) if "box_size" in cube.attrs else (where / np.hypot.reduce(where), 2)
    )

    def area(chosen):
        return np.trace(np.cov(where[:, chosen], aweights=weight[chosen]))

    ideal = area(weight > 0) / count ** (2 / dimensions)
    assert np.mean([area(labels == label) for label in range(count)]) < 1.5 * ideal


def test_the_users_own_regions(fields):
    cube = ck.convolve(fields, edges=EDGES)
    upper = cube.Z.mean() < cube.Z
    regions = xr.where(upper, 40, 7).broadcast_like(cube.B0)
    result = ck.correlate(cube, regions=regions).compute()
    assert result.region.values.tolist() == [7, 40]
    assert_close(result.xi3_realisations.sel(region=7), ck.correlate(cube.sel(Z=upper)).xi3)
    with pytest.raises(ck.ConkerError, match="is in no region"):
        ck.correlate(cube, regions=regions.where(cube.Y[8] != cube.Y, -1)).compute()


def test_regions_from_a_healpix_map():
    from ducc0.healpix import Healpix_Base

    cube = ck.convolve(ck.paint(survey(1, 300), survey(2, 900), cell_size=4), edges=EDGES)
    sky = Healpix_Base(16, "RING")
    labels = np.arange(sky.npix()) % 3
    cells = np.stack(np.meshgrid(cube.X, cube.Y, cube.Z, indexing="ij"), axis=-1)
    on_grid = cube.B0.copy(data=labels[sky.vec2pix(cells)])
    a, b = (ck.correlate(cube, regions=regions).xi2_realisations for regions in (labels, on_grid))
    assert_close(a, b, 1e-12)


@pytest.mark.filterwarnings("default:.*too few to invert")
def test_covariance_is_labelled_within_and_across_orders(fields):
    with pytest.warns(ck.ConkerWarning, match=r"4 jackknife regions are too few .* xi2 \(2 bins"):
        result = ck.correlate(ck.convolve(fields, edges=EDGES), jackknife=4).compute()
    a, b = result.xi2_realisations[:, 1], result.xi3_realisations[:, 0, 1]
    matrix = result.covariance
    assert matrix.bin_statistic.values.tolist() == ["xi2"] * 2 + ["xi3"] * 3
    row = matrix.sel(bin=(matrix.bin_statistic == "xi2") & (matrix.bin_s1 == 18))
    entry = row.sel(bin_other=(row.bin_other_s1 == 10) & (row.bin_other_s2 == 18))
    assert entry.item() == pytest.approx(3 * np.cov(a, b, ddof=0)[0, 1])
    assert_close(np.diag(result.xi2_covariance), result.xi2_error**2, 1e-12)
    with pytest.warns(ck.ConkerWarning, match="takes at least 6"):
        assert_close(ck.covariance(result, "xi3"), matrix[2:, 2:], 1e-12)
