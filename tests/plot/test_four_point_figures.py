"""The figures of the 4pcf and its test show the result's own numbers."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import points

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
SETTINGS = {"box_size": 40, "cell_size": 4, "edges": "2:18:4", "order": 2, "ells4": 1}
RADII = np.array(list(itertools.combinations([4, 8, 12, 16], 3)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("four")
    ck.run(points(0, 99, 40), jackknife=3, out=folder / "four", **SETTINGS)
    ck.ensemble([points(n, 99, 40) for n in range(1, 11)], out=folder / "suite", **SETTINGS)
    ck.significance(folder / "four", folder / "suite", out=folder / "test")
    return folder


def test_multipoles_against_the_bin_index(plot, folder):
    data, suite = (ck.open_result(folder / name) for name in ("four", "suite"))
    ax, key = plot.four_point_poles(data, mocks=suite, part="odd")
    odd, volume = data.isel(triple=-1), RADII.prod(axis=1)
    values, errors = (
        volume * [odd[name].sel(s1=a, s2=b, s3=c) for a, b, c in RADII]
        for name in ("xi4_poles", "xi4_poles_error")
    )
    line, _, (bars,) = ax.containers[0]
    assert_allclose(line.get_ydata().astype(float), values)
    assert_allclose([bar[1, 1] for bar in bars.get_segments()], values + errors)
    (mean,) = (line for line in ax.lines if line.get_label() == "mocks")
    assert_allclose(mean.get_ydata(), volume * suite.xi4_poles[:, -1].mean("mock"))
    assert_allclose([line.get_ydata() for line in key.lines], RADII.T)
    with pytest.raises(ck.ConkerError, match=r"no triple \(0, 0, 1\)"):
        plot.four_point_poles(data, triples=[(0, 0, 1)])


def test_the_gallery_and_the_reports(plot, folder):
    from conker_dask.plot.directories import open_sources
    from conker_dask.plot.gallery import figures

    sources = open_sources([folder / "test", folder / "suite"])
    drawn, tested = dict(figures(sources, reference=None, radius=None)), sources[0].result
    assert (len(drawn["xi4_connected"].axes), len(drawn["xi4_odd"].axes)) == (5, 2)
    (ax,) = drawn["significance"].axes
    assert ax.patches[0].get_data().values.sum() == 10
    assert ax.lines[0].get_xdata()[0] == tested.chi2
    for name in ("four", "suite"):
        page = (folder / name / "report.html").read_text(encoding="utf-8")
        assert (
            page.partition('id="four-point-function"')[2].partition("</section")[0].count("<svg")
            == 5
        )
