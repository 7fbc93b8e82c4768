"""Local maps and distributions against direct convolution."""

import dask
import numpy as np
import pytest
from oracles import assert_close, points
from scipy import ndimage

import conker_dask as ck
from conker_dask.analysis import local
from conker_dask.runtime import memory as plan

CELL, EDGES = 4.0, [4, 9, 14]


@pytest.fixture(scope="module")
def fields():
    return ck.paint(points(1, 400), points(2, 1500), cell_size=CELL)


@pytest.fixture(params=["lazy", "stored"])
def cube(request, fields, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_candidates", lambda work, chunk: [(8, 15, 9)])
    return ck.convolve(fields, edges=EDGES, store=tmp_path if request.param == "stored" else None)


@pytest.fixture(scope="module")
def direct(fields):
    """The footprint, W, and the local correlation."""
    n, r = (fields[name].values.astype(float) for name in "NR")
    s = CELL * np.linalg.norm(np.indices((9, 9, 9)) - 4, axis=0)
    kernels = [1.0 * ((s >= low) & (s < high)) for low, high in [EDGES[:2], EDGES[1:]]]
    w, b = (np.array([ndimage.convolve(f, k, mode="constant") for k in kernels]) for f in (n, r))
    inside = (n != 0) | (r != 0)
    mean = (r * b)[:, inside].mean(axis=1)
    return inside, w, np.where(inside, n * w / mean[:, None, None, None], np.nan)


def test_the_map_is_lazy_and_averages_to_xi2(cube, direct):
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        lazy = ck.local_correlation(cube)
    assert lazy.dims == ("radius", "X", "Y", "Z")
    values = lazy.compute()
    assert_close(values, direct[2])
    assert_close(values.mean(["X", "Y", "Z"]), ck.correlate(cube, order=2).xi2.values)
    assert_close(ck.local_correlation(cube.sel(radius=11.5)), direct[2][1])


def test_distributions_count_the_footprint(cube, direct, monkeypatch):
    inside, w, expected = direct
    passes, real = [], local._inverse_mean
    monkeypatch.setattr(local, "_inverse_mean", lambda *a: passes.append(1) or real(*a))
    edges = np.linspace(-3.05, 5, 12)
    for array, values in ((ck.local_correlation(cube), expected), (cube.W, w)):
        found = ck.distribution(array, bins=edges, where=cube)
        assert found.dims == ("radius", "value")
        np.testing.assert_array_equal(found, [np.histogram(v[inside], edges)[0] for v in values])
    assert len(passes) == 1


def test_a_number_of_bins_spans_the_chosen_values(cube, fields):
    found = ck.distribution(cube.W0, bins=7, where=cube.B0 > 0)
    counts, edges = np.histogram(fields.N.values[fields.R.values > 0].astype(float), 7)
    np.testing.assert_array_equal(found, counts)
    np.testing.assert_allclose(found.value_low, edges[:-1])


def test_a_slice_is_counted_with_the_cubes_footprint(cube, direct):
    found = ck.distribution(cube.W.isel(radius=0, Z=3, X=slice(2, 9)), where=cube)
    assert found.sum() == direct[0][2:9, :, 3].sum()


@pytest.mark.parametrize("bins", [0, [3, 1], "auto", 2.5])
def test_bad_bins_are_refused(fields, bins):
    with pytest.raises(ck.ConkerError, match="edges that rise"):
        ck.distribution(fields.N, bins=bins)


def test_the_region_map_is_what_the_jackknife_used(cube, fields, direct):
    inside, w, _ = direct
    labels = ck.region_map(cube, jackknife=9).values
    np.testing.assert_array_equal(labels >= 0, inside)
    sums = [(fields.N.values * w)[:, labels == region].sum(axis=1) for region in range(9)]
    assert_close(ck.correlate(cube, order=2, jackknife=9).numerator2_regions.values, sums)
