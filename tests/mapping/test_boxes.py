"""Periodic boxes."""

import numpy as np
import pytest
from oracles import assert_close, points

import conker_dask as ck

DATA = points(1, 400, 60)
OPTIONS = {"box_size": 60, "cell_size": 5, "edges": [5, 12, 21, 30]}


def grid(data, **options):
    return ck.paint(data, **{"box_size": 60, "cell_size": 5} | options).D.values


def histogram(data, sides=(60, 60, 60), cell=5):
    edges = [np.linspace(0, side, round(side / cell) + 1) for side in sides]
    wrapped = [data[axis] % side for axis, side in zip("xyz", sides, strict=True)]
    return np.histogramdd(wrapped, edges, weights=data["weight"])[0]


@pytest.mark.parametrize("low", [0, -30])
def test_coordinates_run_from_zero_or_from_minus_half_a_side(low):
    data = points(1, 400, 60, low)
    fields = ck.paint(data, box_size=60)
    assert_close(fields.D, histogram(data))
    assert_close(fields.R, np.full((12, 12, 12), data["weight"].sum() / 12**3))


def test_a_point_on_the_upper_face_wraps():
    found = grid({"x": [60.0, 1.0], "y": [7.0, 60.0], "z": [59.999, 0.0]})
    assert np.argwhere(found).tolist() == [[0, 0, 0], [0, 1, 11]]


def test_a_shift_by_whole_cells_changes_nothing():
    moved = DATA | {
        axis: (DATA[axis] + 5 * n) % 60 for axis, n in {"x": 1, "y": 7, "z": -3}.items()
    }
    before, after = (ck.run(data, order=4, **OPTIONS) for data in (DATA, moved))
    for name in ("xi2", "xi3", "xi4"):
        assert_close(after[name], before[name])


def test_the_cell_size_is_adjusted_to_divide_three_sides(tmp_path, capsys):
    from conker_dask.cli import call

    data = points(2, 400, [60, 30, 90])
    np.savez(path := tmp_path / "box.npz", **data)
    flags = ["--box-size", "60,30,90", "--cell-size", "4.1", "--edges", "5,10", "--no-report"]
    assert not call(["run", str(path), *flags, "--out", str(tmp_path / "run")])
    assert "The cell size is 4.28571, not 4.1" in "".join(capsys.readouterr())
    fields = ck.open_fields(tmp_path / "run" / "fields.zarr")
    assert_close(fields.D, histogram(data, (60, 30, 90), 30 / 7))


@pytest.mark.parametrize("los", ["x", None])
def test_velocities_move_objects_along_the_line_of_sight(los):
    data = DATA | {"v": np.random.default_rng(2).normal(0, 900, 400)}
    axis, hubble = los or "z", 100 * np.sqrt(0.307 * 1.5**3 + 0.693)
    moved = data | {axis: data[axis] + data["v"] * 1.5 / hubble}
    assert_close(grid(data, velocity="v", box_redshift=0.5, los=los), histogram(moved))


def test_each_tracer_has_its_own_velocity():
    data = DATA | {"v": np.random.default_rng(2).normal(0, 900, 400)}
    options = OPTIONS | {"box_redshift": 0, "cross": data, "order": 2}
    moved = DATA | {"z": (DATA["z"] + data["v"] / 100) % 60}
    expected = ck.run(DATA, cross=moved, order=2, **OPTIONS).xi2
    assert_close(ck.run(data, cross_velocity="v", **options).xi2, expected)
    with pytest.warns(ck.ConkerWarning, match="moves the first tracer only"):
        assert_close(ck.run(data, velocity="v", **options).xi2, expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA | {"y": DATA["y"] * 2}, {}, r"y runs from .* fits neither \[0, 60\] nor \[-30, 30\]"),
        (DATA, {"edges": [10, 31]}, "half"),
        (DATA, {"box_size": [60, 60]}, "one positive side, or three"),
        (DATA, {"ap": (1.1, 1), "los": "local"}, "--ap scales a box along an axis"),
        (DATA, {"velocity": "x"}, "--velocity needs --box-redshift"),
        (DATA, {"box_redshift": 1}, "--box-redshift needs --velocity"),
        (DATA, {"factorize": True}, "A periodic box needs none"),
        ({"ra": [10.0], "dec": [20.0], "z": [0.1]}, {}, "holds sky positions"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(data, **OPTIONS | options)
