"""Cross-correlations of catalogs and maps, against naive counts."""

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from oracles import assert_close, counts, points, sides, survey

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore:.* (has a mean of|too few to factorise)")
CELL, EDGES = 4.0, [4.0, 9.5, 13.0, 20.0]
OPTIONS = {"edges": EDGES, "order": 4}
DATA, RANDOMS = points(1, 150, 40), points(2, 300, 40)


def a_map(seed, corner):
    """A labelled map and its mask, and the objects behind each side of the estimator."""
    rng = np.random.default_rng(seed)
    delta, mask = rng.standard_normal((7, 8, 9)) + 0.5, rng.random((7, 8, 9))
    cells = np.argwhere(np.ones(delta.shape)) + corner
    coords = {axis: (np.unique(cells[:, i]) + 0.5) * CELL for i, axis in enumerate("xyz")}
    weights = {"numerator": delta * mask, "denominator": mask}
    return xr.DataArray(delta, coords), mask, {k: (cells, w.ravel()) for k, w in weights.items()}


def check(result, centres, others, **options):
    for side in centres:
        sums = counts(centres[side], EDGES, CELL, 4, others=others[side], **options)
        for order, expected in sums.items():
            assert_close(result[f"{side}{order}"], expected)


@pytest.mark.parametrize("self_pairs", ["keep", "remove"])
def test_catalog_with_catalog(self_pairs):
    second = points(3, 120, 36, low=-9), points(4, 250, 36, low=-9)
    tracers = {"randoms": RANDOMS, "cross": second[0], "cross_randoms": second[1]}
    result = ck.run(DATA, cell_size=CELL, self_pairs=self_pairs, **tracers, **OPTIONS)
    distinct = self_pairs == "remove"
    check(result, sides(DATA, RANDOMS, CELL), sides(*second, CELL), distinct=distinct)


def test_a_catalog_takes_the_cell_size_of_the_map(tmp_path):
    delta, mask, cells = a_map(1, (-2, 3, 1))
    delta.to_netcdf(path := tmp_path / "second", engine="h5netcdf")
    result = ck.run(DATA, randoms=RANDOMS, cross=path, cross_mask=mask, **OPTIONS)
    check(result, sides(DATA, RANDOMS, CELL), cells)


def test_map_with_catalog(tmp_path):
    delta, mask, cells = a_map(1, (-2, 3, 1))
    Table(DATA).write(path := tmp_path / "second", format="fits")
    result = ck.run(map=delta, mask=mask, cross=path, cross_randoms=RANDOMS, **OPTIONS)
    check(result, cells, sides(DATA, RANDOMS, CELL))


def test_map_with_map():
    (first, mask, centres), (second, its_mask, others) = a_map(1, (0, 0, 0)), a_map(2, (3, -2, 1))
    its = {"cross": 3 * (1 + second), "cross_expected": np.full(second.shape, 3)}
    check(ck.run(map=first, mask=mask, cross_mask=its_mask, **its, **OPTIONS), centres, others)


def test_a_periodic_catalog_with_a_map_centred_on_the_origin():
    delta = np.random.default_rng(5).standard_normal((10, 10, 10))
    centred = xr.DataArray(delta, dict.fromkeys("xyz", np.arange(-18.0, 20, 4)))
    result = ck.run(DATA, cross=centred, box_size=40, **OPTIONS)
    field = ck.paint(DATA, box_size=40, cell_size=CELL).N.values
    cells = np.argwhere(np.ones(delta.shape))
    centres, others = {"numerator": (cells, field.ravel())}, (cells - 5, delta.ravel())
    check(result, centres, {"numerator": others}, period=(10, 10, 10))


@pytest.mark.parametrize("factorize", [False, True])
def test_a_tracer_crossed_with_itself_is_its_auto_correlation(factorize):
    data, randoms = survey(1, 200), survey(2, 400)
    options = OPTIONS | {"randoms": randoms, "factorize": factorize}
    crossed = ck.run(data, cross=data, cross_randoms=randoms, cross_factorize=factorize, **options)
    alone = ck.run(data, **options)
    for name in ("xi2", "xi3", "xi4"):
        assert_close(crossed[name], alone[name], 1e-6)


def test_the_second_tracer_inherits_nothing_that_describes_the_first():
    first = {"where": "x < 30", "weight": "2", "randoms": RANDOMS, "factorize": True}
    with pytest.warns(ck.ConkerWarning, match="--where cuts the first tracer only"):
        result = ck.run(DATA, cross=DATA, cross_randoms=RANDOMS, **first, **OPTIONS)
    attrs = result.attrs
    assert (attrs["data_rows"], attrs["cross_data_rows"]) == ((DATA["x"] < 30).sum(), 150)
    assert (attrs["data_weight"], attrs["cross_data_weight"]) == ("2", "weight")
    assert "randoms_factorized" in attrs and "cross_randoms_factorized" not in attrs


def test_the_second_tracer_can_be_left_as_it_is_without_a_warning(recwarn):
    first = {"where": "x < 30", "velocity": "y", "box_redshift": 0, "box_size": 40}
    result = ck.run(DATA, cross=DATA, cross_where="true", cross_velocity="0", **first, **OPTIONS)
    assert result.attrs["cross_data_rows"] == 150
    assert not [w for w in recwarn if w.category is ck.ConkerWarning]


MAP = a_map(1, (0, 0, 0))[0]
IN_MPC = MAP.assign_coords({axis: MAP[axis].assign_attrs(units="Mpc") for axis in "xyz"})
CATALOG = {"data": DATA, "randoms": RANDOMS}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            CATALOG | {"cross": MAP.assign_coords(x=MAP.x + 1)},
            "cannot be aligned: the map's corner",
        ),
        (CATALOG | {"cross": IN_MPC}, "the map is in Mpc and the catalog in Mpc/h"),
        (CATALOG | {"cross": MAP, "cell_size": 5}, "5 by --cell-size and 4 by its own"),
        ({"map": MAP, "cross": MAP.assign_coords(y=MAP.y + 2)}, "not a whole number of cells"),
        ({"map": MAP, "cross": MAP.coarsen(x=2, y=2, z=2, boundary="trim").mean()}, "measure 4"),
        ({"map": MAP, "cross": MAP, "cross_weight": "W"}, "--cross-weight has no use"),
        (CATALOG | {"cross": DATA, "cross_mask": MAP}, "--cross-mask has no use"),
        (CATALOG | {"cross": DATA}, "give --cross-randoms"),
        (CATALOG | {"los": "z"}, "--los has no use without --ells, --wedges, --velocity or --ap"),
    ],
)
def test_refusals_come_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(**options, **OPTIONS, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_tracers_out_of_reach_of_each_other_are_refused():
    with pytest.raises(ck.ConkerError, match="further apart than the last edge"):
        ck.run(map=MAP, cross=MAP.assign_coords(x=MAP.x + 400), **OPTIONS)
