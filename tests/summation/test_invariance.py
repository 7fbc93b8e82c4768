"""Seeded properties: how the work is cut up, stored or scheduled never changes the answer."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_close, points, survey
from scipy.ndimage import correlate

import conker_dask as ck

ASK = {"order": 4, "diagonal": 5}


class Case:
    """A random catalog with random settings, and its answer when run plainly."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        ra, dec = rng.uniform(0, 360), rng.uniform(-80, 75)
        region = {"ra": (ra, ra + 5), "dec": (dec, dec + 5)}
        self.data, self.randoms = survey(seed, 300, **region), survey(seed + 99, 900, **region)
        self.cell = rng.uniform(3, 6)
        self.edges = self.cell * np.cumsum(rng.uniform(1, 2.5, 4))
        self.fields = ck.paint(self.data, self.randoms, cell_size=self.cell)
        self.expected = ck.correlate(self.cube(), **ASK).compute()

    def cube(self, fields=None, **options):
        return ck.convolve(self.fields if fields is None else fields, edges=self.edges, **options)

    def run(self, data=None, randoms=None, **options):
        data, randoms = (
            a if a is not None else b for a, b in ((data, self.data), (randoms, self.randoms))
        )
        return ck.run(
            data, randoms=randoms, cell_size=self.cell, edges=self.edges, **ASK, **options
        )

    def check(self, result, names=None, **selection):
        for name in names or self.expected.data_vars:
            expected = self.expected[name]
            expected = expected.isel(
                {dim: selection.get("shells", slice(None)) for dim in expected.dims}
            )
            assert_close(result[name], expected)


@pytest.fixture(scope="module", params=range(3))
def case(request):
    return Case(request.param)


def test_partitions(case):
    frames = [
        dd.from_pandas(pd.DataFrame(catalog), npartitions=int(case.rng.integers(2, 9)))
        for catalog in (case.data, case.randoms)
    ]
    case.check(case.run(*frames))
    small = [ck.read_catalog(catalog, partition_rows=70) for catalog in (case.data, case.randoms)]
    assert small[0].npartitions == 5
    xr.testing.assert_allclose(
        ck.paint(*(f[f.weight > 0] for f in small), cell_size=case.cell), case.fields
    )


def test_tile_size(case, tiles_of):
    tiles_of(*case.rng.integers(8, 25, 3).tolist())
    cube = case.cube()
    assert cube.W0.data.npartitions > 1
    case.check(ck.correlate(cube, **ASK).compute())


@pytest.mark.parametrize("threads", [1, 5])
def test_thread_count(case, threads):
    case.check(case.run(threads=threads))


def test_storing_the_cube_or_not(case, tmp_path, tiles_of):
    tiles_of(16, 999, 20)
    case.check(case.run(out=tmp_path / "run"))
    stored = case.cube(store=tmp_path / "cube.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(tmp_path / "run" / "cube.zarr")
        case.check(xr.open_dataset(tmp_path / "run" / "result.nc"))
        xr.testing.assert_allclose(xr.open_zarr(tmp_path / "run" / "fields.zarr"), case.fields)
    xr.testing.assert_equal(plain, stored)
    for cube in (stored, plain, plain.compute(), ck.open_cube(tmp_path / "cube.zarr")):
        case.check(ck.correlate(cube, **ASK).compute())


@pytest.mark.parametrize("factor", [1e-60, 3.0, 1e25])
def test_rescaling_the_randoms(case, factor):
    case.check(case.run(randoms=case.randoms | {"weight": case.randoms["weight"] * factor}))


def test_weight_zero_equals_deleting_the_row(case):
    extra = survey(7, 50, ra=(0, 360), dec=(-90, 90), z=(0.1, 3)) | {"weight": np.zeros(50)}
    data, randoms = (
        {name: np.insert(values, 20, extra[name]) for name, values in catalog.items()}
        for catalog in (case.data, case.randoms)
    )
    result = case.run(data, randoms)
    case.check(result)
    assert result.attrs["grid_shape"] == case.expected.attrs["grid_shape"]
    assert (result.attrs["data_rows"], result.attrs["data_rows_read"]) == (300, 350)


def test_a_cube_cut_in_radius(case):
    cube = case.cube()
    case.check(ck.correlate(cube.sel(radius=cube.radius[[0, 2]]), **ASK).compute(), shells=[0, 2])
    case.check(ck.correlate(cube.isel(radius=1), **ASK).compute(), shells=[1])


def test_changes_to_a_lazy_cube_are_honoured(case):
    cube = case.cube()
    doubled = ck.correlate(cube.assign(W=2 * cube.W), order=3).compute()
    assert_close(doubled.xi3, 4 * case.expected.xi3)
    halves = [ck.correlate(cube.isel(X=part), order=2) for part in (slice(7), slice(7, None))]
    assert_close(halves[0].numerator2 + halves[1].numerator2, case.expected.numerator2)


def test_building_graphs_computes_nothing(case, tmp_path):
    case.cube(store=tmp_path / "cube.zarr")

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        cubes = [case.cube(ells=[2]), ck.open_cube(tmp_path / "cube.zarr")]
        for file in tmp_path.glob("cube.zarr/[WB]*/c.*"):
            file.unlink()  # so that reading a chunk, by any route, would fail
        results = [ck.correlate(cube, jackknife=4, **ASK) for cube in cubes]
        results.append(ck.correlate(cubes[0], ells=[2]))
        assert all(dask.is_dask_collection(v.data) for r in results for v in r.values())
        with pytest.raises(AssertionError, match="computed"):
            results[0].compute()
    with pytest.raises(ck.ConkerError, match="is missing"):
        results[1].compute()


def test_the_cube_is_the_convolution_at_every_cell(tiles_of):
    tiles_of(9, 14, 999)
    data, randoms = points(1, 60, side=20), points(2, 200, side=20)
    data["x"][0] = 150  # most tiles then hold nothing, and some only a halo
    fields = ck.paint(data, randoms, cell_size=2.5)
    cube = ck.convolve(fields, edges=[0, 6, 11]).compute()
    distance = 2.5 * np.linalg.norm(np.mgrid[-5:6, -5:6, -5:6], axis=0)
    for side, field in (("W", fields.N.values), ("B", fields.R.values)):
        np.testing.assert_array_equal(cube[f"{side}0"], field)
        for i, shell in enumerate(
            [(distance > 0) & (distance < 6), (distance >= 6) & (distance < 11)]
        ):
            expected = correlate(field.astype(float), shell, mode="constant")
            assert_close(cube[side][i], expected)
    assert not cube.B.values[1][expected == 0].any()
    assert fields.R.sum() == pytest.approx(data["weight"].sum())
    assert_close(fields.N, fields.D - fields.R)
    np.testing.assert_allclose(fields.X % 2.5, 1.25)
