"""The figures of wedges and density splits show the result's own numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import points

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
SIDES = (40, 40, 43)
SETTINGS = {"box_size": SIDES, "cell_size": 4, "edges": [6, 10, 18], "order": 2, "ells": [0, 2]}
SETTINGS |= {"wedges": 3, "split": 2, "split_radius": 6}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wedges")
    ck.run(points(0, 300, SIDES), jackknife=3, out=folder / "run", **SETTINGS)
    ck.ensemble([points(n, 300, SIDES) for n in (1, 2)], out=folder / "suite", **SETTINGS)
    return folder


@pytest.mark.parametrize(
    ("figure", "options", "name", "last"),
    [
        ("wedges", {}, "xi2_wedges", {"wedge": 2}),
        ("density_splits", {}, "xi2_split", {"quantile": 1}),
        (
            "density_splits",
            {"auto": True, "ell": 2},
            "xi2_split_auto_poles",
            {"quantile": 1, "ell": 2},
        ),
    ],
)
def test_curves(plot, folder, figure, options, name, last):
    data, suite = (ck.open_result(folder / name) for name in ("run", "suite"))
    ax = getattr(plot, figure)(data, mocks=suite, power=1, **options)
    data, suite = data.sel(last), suite.sel(last)
    line, _, (bars,) = ax.containers[-1]
    assert_allclose(line.get_ydata().astype(float), data[name] * data.s_mean)
    tops = (data[name] + data[f"{name}_error"]) * data.s_mean
    assert_allclose([bar[1, 1] for bar in bars.get_segments()], tops)
    assert_allclose(ax.lines[-2].get_ydata(), suite[name].mean("mock") * data.s_mean)
    with pytest.raises(ck.ConkerError, match=r"Measure it with --(wedges|split)"):
        getattr(plot, figure)(data[["xi2"]], **options)


def test_each_bin_lies_where_its_pairs_do(plot, folder):
    data = ck.open_result(folder / "run")
    (image,) = plot.separation_plane(data, power=0).images
    values, xi = image.get_array().filled(np.nan), data.xi2_wedges.values
    assert list(image.get_extent()) == [-18, 18, -18, 18]
    for (transverse, parallel), expected in {
        (8, 1): xi[0, 0],
        (-1, 8): xi[2, 0],
        (13, -7): xi[1, 1],
        (2, 2): np.nan,
        (15, 15): np.nan,
    }.items():
        row, column = (int((s + 18) / 36 * len(values)) for s in (parallel, transverse))
        assert_allclose(values[row, column], expected)


def test_the_gallery_and_the_reports(plot, folder):
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.gallery import figures

    drawn = dict(figures(open_sources([folder / "suite"]), reference=None, radius=None))
    assert [len(drawn[f"xi2_{name}"].axes) for name in ("wedges", "plane", "split")] == [1, 2, 4]
    for name in ("run", "suite"):
        page = (folder / name / "report.html").read_text(encoding="utf-8")
        for section, charts in (("wedges", 2), ("density-splits", 4)):
            part = page.partition(f'id="{section}"')[2].partition("</section")[0]
            assert part.count("<svg") == charts
        assert "cells of 4 x 4 x 3.909" in page
