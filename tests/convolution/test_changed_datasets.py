"""Datasets that users cut, change or reopen give the right answer, a warning or a refusal."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from oracles import assert_close, points

import conker_dask as ck

DATA, RANDOMS = points(1, 150, 40), points(2, 400, 40)
EDGES = [4, 10, 14, 20]
OPTIONS = {"edges": EDGES, "cell_size": 4, "no_report": True}
pytestmark = pytest.mark.filterwarnings("ignore:.*too few to invert")


@pytest.fixture(scope="module")
def fields():
    return ck.paint(DATA, RANDOMS, cell_size=4, self_pairs="remove")


def test_a_lazy_map_is_known_by_its_values(tmp_path):
    stored = zarr.create_array(tmp_path / "map.zarr", shape=(9, 9, 9), dtype="f8")
    stored[:] = np.random.default_rng(0).normal(size=stored.shape)

    def run():
        return ck.run(map=da.from_zarr(tmp_path / "map.zarr"), out=tmp_path / "run", **OPTIONS)

    assert_close(run().xi2, run().xi2)
    stored[8, 8, 8] = 5
    with pytest.raises(ck.ConkerError, match="the values differ"):
        run()


def test_a_lazy_dataframe_is_known_by_its_values(tmp_path):
    def run(table):
        pd.DataFrame(table).to_csv(tmp_path / "data.csv", index=False)
        frame = dd.from_map(pd.read_csv, [str(tmp_path / "data.csv")])
        return ck.run(frame, randoms=RANDOMS, out=tmp_path / "run", **OPTIONS)

    assert_close(run(DATA).xi2, run(DATA).xi2)
    with pytest.raises(ck.ConkerError, match="the values differ"):
        run(DATA | {"x": DATA["x"][::-1]})


def test_changed_fields_cannot_stand_for_their_stored_randoms(fields):
    for changed in (fields.assign(R=fields.R * 2), fields.isel(X=slice(3)), fields.where(True)):
        with pytest.raises(ck.ConkerError, match="changes to the dataset would be lost"):
            ck.paint(DATA, changed, cell_size=4)


def test_powers_and_harmonics_that_are_left_behind_are_warned_of(fields):
    for changed in (fields * 2, fields.assign(N=fields.N.where(fields.X > 9, 0))):
        with pytest.warns(ck.ConkerWarning, match="W_pow2 may no longer match"):
            ck.correlate(ck.convolve(changed, edges=EDGES), self_pairs="remove")
    cube = ck.convolve(fields, edges=EDGES, ells=[2])
    with pytest.warns(ck.ConkerWarning, match="W_lm may no longer match"):
        ck.correlate(cube.assign(W=cube.W * 2), ells=[2])


@pytest.mark.filterwarnings("error::conker_dask.ConkerWarning")
def test_masking_a_whole_dataset_equals_dropping_the_objects():
    # Without randoms to rescale: the cells of a map are its objects.
    delta = np.random.default_rng(0).normal(size=(9, 9, 9))
    fields = ck.paint_map(delta, cell_size=4, self_pairs="remove")
    cube = ck.convolve(fields.where(fields["X"] > fields["X"][2], 0), edges=EDGES, ells=[2])
    masked = ck.correlate(cube.isel(radius=[0, 1]), self_pairs="remove", ells=[2])
    dropped = ck.run(map=delta[3:], self_pairs="remove", **OPTIONS)
    assert_close(masked.xi3, dropped.xi3[:2, :2])
    ck.correlate(cube, ells=[2])


def test_a_stored_cube_is_not_reused_for_a_moved_tracer(fields, tmp_path):
    ck.convolve(fields, cross=fields, edges=EDGES, store=tmp_path)
    with pytest.raises(ck.ConkerError, match="cross grid"):
        ck.convolve(fields, cross=fields.assign_coords(X=fields.X + 4), edges=EDGES, store=tmp_path)


def test_the_second_tracers_settings_count():
    box = {"box_size": 48, "cell_size": 4}
    second = ck.paint(DATA, velocity="y", box_redshift=0, los="x", omega_m=0.5, **box)
    with pytest.warns(ck.ConkerWarning, match="different cosmologies"):
        cube = ck.convolve(ck.paint(DATA, **box), cross=second, edges=EDGES, ells=[2])
    assert ck.correlate(cube, ells=[2]).los == "x"


def test_cubes_through_plain_xarray(fields, tmp_path):
    cube = ck.convolve(fields[["N", "R"]], edges=EDGES)
    cube.to_zarr(tmp_path / "own.zarr", consolidated=False)
    one = xr.open_zarr(tmp_path / "own.zarr", consolidated=False).sel(radius=12)
    assert_close(ck.correlate(one).xi2, ck.correlate(cube).xi2[1:2])
    with pytest.raises(ck.ConkerError, match=r"Open it with xarray\.open_zarr"):
        ck.open_cube(tmp_path / "own.zarr")
    with pytest.raises(ck.ConkerError, match=r"W0 is on .*radius"):
        ck.correlate(cube.where(cube.radius > 10, 0))


def test_results_that_were_cut():
    parts = [ck.run(points(n, 150, 40), randoms=RANDOMS, ells=[2], **OPTIONS) for n in (3, 4)]
    alike = {"s1": [1, 2], "s2": [1, 2]}
    assert_close(ck.combine([p.isel(alike) for p in parts]).xi3, ck.combine(parts).xi3[1:, 1:])
    for cut, words in (({"s1": [1, 2]}, "not cut alike"), ({"ell": [0, 2]}, "cut along ell")):
        with pytest.raises(ck.ConkerError, match=words):
            ck.combine([part.isel(cut) for part in parts])


def test_errors_come_from_the_mocks_that_are_left():
    mocks = ck.ensemble([points(n, 150, 40) for n in range(3, 7)], randoms=RANDOMS, **OPTIONS)
    result = ck.combine(ck.run(DATA, randoms=RANDOMS, **OPTIONS), errors=mocks.isel(mock=[0, 1, 3]))
    kept = mocks.xi2.values[[0, 1, 3]]
    assert_close(result.xi2_error, kept.std(axis=0, ddof=1))
    assert_close(result.xi2_covariance, np.cov(kept.T))
