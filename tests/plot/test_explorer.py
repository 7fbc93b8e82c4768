"""The sliders read the chunks in view, and no others."""

import numpy as np
import oracles
import pytest

import conker_dask as ck
from conker_dask.runtime import memory as plan
from conker_dask.runtime.store import Store

holoviews = pytest.importorskip("holoviews")
pytest.importorskip("hvplot")


@pytest.fixture
def reads(monkeypatch):
    """The variable and box of every chunk that is read from a store."""
    seen, read = [], Store.read

    def spy(store, name, box):
        seen.append((name, box))
        return read(store, name, box)

    monkeypatch.setattr(Store, "read", spy)
    return seen


@pytest.fixture
def cube(reads, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "MAX_CHUNK_CELLS", 3 * 12 * 12)
    fields = ck.paint(oracles.points(1, 300), box_size=60, cell_size=5)
    stored = ck.convolve(fields, edges=[5, 10, 15, 20], store=tmp_path / "cube.zarr")
    assert stored.W.data.numblocks == (3, 4, 1, 1)
    reads.clear()
    return stored


def test_showing_and_moving_read_one_chunk_each(plot, cube, reads):
    sliders = plot.explore(cube.W)
    assert [dimension.name for dimension in sliders.kdims] == ["radius", "X"]
    assert not reads
    shown = holoviews.renderer("bokeh").get_plot(sliders)
    assert len(reads) == 1

    reads.clear()
    shown.update((17.5, 52.5))
    assert reads == [("W", (range(2, 3), range(9, 12), range(12), range(12)))]
    drawn = shown.handles["source"].data["image"][0]
    np.testing.assert_array_equal(drawn, cube.W.sel(radius=17.5, X=52.5).T)
    colours = shown.handles["color_mapper"]
    assert -colours.low == colours.high == pytest.approx(np.percentile(abs(drawn), 98))


def test_the_local_correlation_is_normalised_once(plot, cube, reads):
    local = ck.local_correlation(cube)
    sliders = plot.explore(local)
    reads.clear()
    image = sliders[7.5, 2.5]
    assert sorted(name for name, _ in reads) == ["B0", "W", "W0"]
    assert all(box[-3] == range(3) for _, box in reads)
    expected = local.sel(radius=7.5, X=2.5).T
    np.testing.assert_allclose(image.dimension_values(2, flat=False), expected, rtol=1e-6)
