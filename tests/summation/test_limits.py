"""Settings that cannot work are refused at once, and plans respect the memory budget."""

import numpy as np
import pytest
from oracles import points

import conker_dask as ck
from conker_dask.geometry.grid import Grid
from conker_dask.runtime.memory import Workload, make_plan
from conker_dask.runtime.resources import Resources


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [10, 30, 20]}, "must rise, but 20 follows 30"),
        ({"edges": "140:55:5"}, "edges that rise"),
        ({"edges": "10:45:10"}, "whole number of times into 35"),
        ({"edges": [-5, 10]}, "not negative"),
        ({"edges": [10]}, "has 1 values"),
        ({"edges": "ten,20"}, "START:STOP:STEP"),
        ({"edges": [1, 4, 10]}, "shell from 1 to 4 holds no cell"),
        ({"edges": [10, 5000]}, "1,000 cells of 5; the limit is 400"),
        ({"order": 12}, "13,037,895 radius combinations"),
        ({"order": 1}, "--order is 1; it must be a whole number from 2"),
        ({"order": 2.5}, "whole number"),
        ({"diagonal": 500}, "beyond the limit of 200"),
        ({"cell_size": 0}, "--cell-size is 0; it must be a number above 0"),
        ({"cell_size": float("nan")}, "must be a number"),
        ({"h0": 0.7}, "km/s/Mpc"),
        ({"kernel": "cube"}, "Unknown --kernel"),
        ({"kernel": "ball", "self_pairs": "remove"}, "only with the default kernel"),
        ({"ells": [0, 40]}, "whole numbers up to 12"),
        ({"memory": "lots"}, "such as 2GB"),
        ({"memory": 2}, "such as 2GB"),
        ({"jackknife": 1}, "from 2 to 10,000"),
        ({"cellsize": 5}, "Did you mean 'cell_size'"),
        ({"workers": 2}, "starts no cluster"),
        ({"randoms": None}, "needs randoms"),
    ],
)
def test_refused_before_anything_is_written(options, message, tmp_path):
    options = {"randoms": points(2, 50), "out": tmp_path / "run"} | options
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(points(1, 50), **options)
    assert not (tmp_path / "run").exists()


def test_a_cube_says_what_it_lacks():
    cube = ck.convolve(ck.paint(points(1, 50), points(2, 50)), edges=[5, 10])
    with pytest.raises(ck.ConkerError, match=r'paint\(..., self_pairs="remove", order=3\)'):
        ck.correlate(cube, self_pairs="remove")
    with pytest.raises(ck.ConkerError, match=r"convolve\(..., ells="):
        ck.correlate(cube, ells=[2])
    with pytest.raises(ck.ConkerError, match="unbroken range"):
        ck.correlate(cube.isel(X=slice(None, None, 2)))
    with pytest.raises(ck.ConkerError, match="set them to zero"):
        ck.correlate(cube.where(cube.X > 20)).compute()


@pytest.mark.parametrize("seed", range(20))
def test_plans_fit_the_budget_or_name_one_that_works(seed):
    rng = np.random.default_rng(seed)
    grid = Grid((0, 0, 0), tuple(rng.integers(50, 2000, 3).tolist()), 1.0, bool(seed % 2))
    halo, rows = int(rng.integers(5, 120)), int(rng.integers(1, 60))
    work = Workload(grid, halo, rows, int(grid.cells * rng.random()))
    resources = Resources(int(10 ** rng.uniform(8.3, 10.5)), int(rng.integers(1, 33)))
    try:
        plan = make_plan(work, resources)
    except ck.ConkerError as error:
        needed = int(str(error).split("that needs ")[1].split()[0]) * 10**6
        assert needed > resources.memory
        resources = Resources(needed, resources.threads)
        plan = make_plan(work, resources)
    assert plan.peak <= resources.memory
    assert 1 <= plan.tasks <= resources.threads
    assert plan.tile[0] % plan.chunk[0] == 0 or plan.tile[0] == grid.shape[0]  # one writer a chunk
