"""Continuous maps against direct sums and outside results."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from oracles import assert_close, counts

import conker_dask as ck
from conker_dask.cli import call

pytestmark = pytest.mark.filterwarnings("ignore:.* has a mean of")
EDGES = [2.0, 4.5, 7.0, 9.0]


def objects(values):
    """Each cell that holds anything as one object."""
    return np.argwhere(values), values[values != 0]


@pytest.mark.parametrize("self_pairs", ["keep", "remove"])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_masked_map_equals_a_count_over_its_cells(periodic, self_pairs):
    rng = np.random.default_rng(1)
    delta, mask = rng.standard_normal((9, 10, 11)) + 0.3, rng.random((9, 10, 11))
    mask[mask < 0.6] = 0
    delta[2, 3:6], mask[5:7, :, 4], mask[0, 0] = np.nan, 0, np.nan
    size = {"box_size": [18, 20, 22]} if periodic else {"cell_size": 2}
    result = ck.run(map=delta, mask=mask, edges=EDGES, order=4, self_pairs=self_pairs, **size)
    weight = np.nan_to_num(mask) * ~np.isnan(delta)
    options = {"period": delta.shape if periodic else None, "distinct": self_pairs == "remove"}
    for side, values in {"numerator": weight * np.nan_to_num(delta), "denominator": weight}.items():
        for order, sums in counts(objects(values), EDGES, 2, 4, **options).items():
            assert_close(result[f"{side}{order}"], sums)
    assert "randoms_scale" not in result.attrs


def test_an_expected_map_gives_the_contrast_and_masks_what_is_not_positive():
    rng = np.random.default_rng(2)
    counted, expected = rng.poisson(4, (5, 6, 7)), rng.uniform(2, 6, (5, 6, 7))
    expected[0, :3, 0] = 0, -1, np.nan
    before = expected.copy()
    fields = ck.paint_map(counted, expected=expected, cell_size=1)
    np.testing.assert_array_equal(expected, before)
    kept = expected > 0
    np.testing.assert_array_equal(fields.R, kept)
    assert_close(fields.N, np.where(kept, counted / np.where(kept, expected, 1) - 1, 0))
    assert_close(fields.D, fields.N + fields.R)


def test_raw_counts_equal_encore(shared):
    folder = shared / "encore-grid-points"
    grid = np.zeros((128,) * 3, np.float32)
    np.add.at(grid, tuple(np.loadtxt(folder / "points.txt", int).T[:3]), 1)
    result = ck.run(map=grid, box_size=128, edges=np.linspace(1e-4, 64, 11), order=4)
    assert result.attrs["warnings"] == "[]"
    for order in (2, 3, 4):
        lines = (folder / f"encore_final_comparison_{order}pcf.txt").read_text().splitlines()
        rows = [np.array(line.split(), float) for line in lines if line.strip() and line[0] != "#"]
        bins = tuple(row.astype(int) for row in rows[: order - 1])
        theirs = rows[order - 1][-len(bins[0]) :]
        ours = result[f"numerator{order}"].values[bins] / (4 * np.pi) ** [0, 1, 1.5][order - 2]
        assert_close(ours, theirs, 1e-6)


def test_cosmicflows4_equals_a_direct_sum(shared, tmp_path):
    (path,) = (shared / "cosmicflows4").glob("*.fits")
    out = tmp_path / "run"
    flags = ["--cell-size", "1", "--edges", "1,2,3,4", "--no-report", "--out", str(out)]
    assert not call(["run", "--map", str(path), *flags])
    result, delta = ck.open_result(out), fits.getdata(path).astype(float)
    for side, values in {"numerator": delta, "denominator": np.ones_like(delta)}.items():
        padded, shells = np.pad(values, 3), np.zeros((3, *values.shape))
        for offset in itertools.product(range(-3, 4), repeat=3):
            if 1 <= (length := np.linalg.norm(offset)) < 4:
                shells[int(length) - 1] += padded[tuple(slice(3 + d, 67 + d) for d in offset)]
        shells = shells.reshape(3, -1)
        assert_close(result[f"{side}2"], shells @ values.ravel())
        assert_close(result[f"{side}3"], shells * values.ravel() @ shells.T)
    assert result.attrs["warnings"] == "[]"
    assert result.attrs["data_name"] == path.name


@pytest.mark.parametrize("masked", [False, True])
def test_a_gaussian_field_gives_its_input_correlation(masked):
    n, edges = 64, np.arange(1, 8)
    lag = np.minimum(np.arange(n), n - np.arange(n))
    r = np.sqrt(lag[:, None, None] ** 2 + lag[:, None] ** 2 + lag**2)
    xi = np.exp(-(r**2) / 18)
    rng = np.random.default_rng(3)
    phases = np.fft.fftn(rng.standard_normal(xi.shape))
    # Fixed amplitudes leave no sample variance, apart from what a mask brings back.
    amplitude = np.sqrt(np.fft.fftn(xi).real.clip(0) * xi.size)
    field = np.fft.ifftn(amplitude * phases / np.abs(phases)).real
    mask = (rng.random((8, 8, 8)) < 0.7).repeat(8, 0).repeat(8, 1).repeat(8, 2) if masked else None
    result = ck.run(map=field, mask=mask, box_size=n, edges=edges, order=2)
    expected = [xi[(r >= low) & (r < low + 1)].mean() for low in edges[:-1]]
    np.testing.assert_allclose(result.xi2, expected, atol=0.05 if masked else 1e-5)


def test_a_store_is_reused_for_the_same_map_only(tmp_path):
    path, store = tmp_path / "map.npy", tmp_path / "fields.zarr"
    np.save(path, np.ones((4, 4, 4)))
    first = ck.paint_map(path, cell_size=1, store=store)
    assert ck.paint_map(path, cell_size=1, store=store).N.data.name == first.N.data.name
    np.save(path, np.zeros((4, 4, 4)))
    with pytest.raises(ck.ConkerError, match="made from other inputs"):
        ck.paint_map(path, cell_size=1, store=store)
    with pytest.raises(ck.ConkerError, match="holds a map, not painted randoms"):
        ck.paint({"x": [1.0], "y": [1.0], "z": [1.0]}, store)


def test_a_dry_run_gives_the_grid():
    plan = ck.run(map=np.ones((20, 30, 40)), cell_size=2, edges=EDGES, dry_run=True)
    assert dict(plan.sizes) == {"X": 20, "Y": 30, "Z": 40}


ONES = np.ones((4, 5, 6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell_size": None}, "does not say how large its cells are"),
        ({"cell_size": None, "box_size": 20}, r"5 x 4 x 3\.333333, which are not cubic"),
        ({"box_size": [8, 10, 12]}, "2 by --box-size and 1 by --cell-size"),
        ({"map": ONES[0]}, "no three-dimensional array"),
        ({"map": ONES * 1j}, "needs real numbers"),
        ({"map": ONES * np.inf}, r"cell \(0, 0, 0\) .* holds inf"),
        ({"map": ONES * np.nan}, "every cell is masked"),
        ({"mask": -ONES}, "holds -1.\nWeights must be finite and not negative"),
        ({"mask": ONES.T}, r"has \(6, 5, 4\) cells"),
        ({"weight": "W"}, "--weight has no use here"),
        ({"randoms": "randoms.fits"}, "--randoms has no use here"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ck.ConkerError, match=message):
        ck.run(**{"map": ONES, "cell_size": 1, "edges": [1, 2]} | options)
