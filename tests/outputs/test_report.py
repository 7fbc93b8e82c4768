"""The report: what it draws, that it stands alone, and that users' text stays text."""

import base64
import io
import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import oracles
import pandas as pd
import pytest
from astropy.cosmology import FlatwCDM, LambdaCDM
from numpy.testing import assert_allclose

import conker_dask as ck
from conker_dask.mapping.fields import read_samples
from conker_dask.outputs.report.page import render
from conker_dask.outputs.report.sky import View, redshifts

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
BOX = {"box_size": 60, "edges": [5, 12, 20]}


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.markup, self.tags, self.text = markup, [], ""
        self.feed(markup)
        self.sections = [attrs["id"] for tag, attrs in self.tags if tag == "section"]
        drawn = [attrs.get(key, "") for _, attrs in self.tags for key in ("d", "points", "cy", "y")]
        assert not re.search("nan|inf", " ".join(drawn))

    @classmethod
    def of(cls, folder):
        return cls((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + "\n"

    def chart(self, title):
        return re.search(f'<svg [^>]*aria-label="{title}.*?</svg>', self.markup)[0]


def read_off(chart, pixels):
    """Heights in pixels as values, by the labelled ticks of the y axis."""
    ticks = np.array(re.findall(r'([\d.]+)h-4"/><text[^>]*>([^<]+)', chart), float)
    return np.polyval(np.polyfit(*ticks.T, 1), np.array(pixels, float))


def test_a_survey_has_every_section_and_needs_no_other_file(runs, kept):
    page = Page.of(runs / "kept")
    assert page.sections == [
        *(
            "data-and-randoms",
            "inputs",
            "two-point-function",
            "three-point-function",
            "equal-radii",
        ),
        *("multipoles", "covariance", "time", "settings"),
    ]
    for text in (*json.loads(kept.seconds), kept.settings, "redshift"):
        assert text in page.text
    links = [attrs[key] for _, attrs in page.tags for key in ("href", "src") if key in attrs]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    assert "Self-pairs are kept" in page.text
    assert "Self-pairs are removed" in Page.of(runs / "removed").text


def test_points_and_bars_lie_where_the_axis_says(runs, kept):
    chart, scale = Page.of(runs / "kept").chart("Monopole"), kept.s_mean.values**2
    close = {"atol": 0.003 * np.abs(scale * kept.xi2.values).max()}
    assert_allclose(read_off(chart, re.findall(r'cy="([\d.]+)"', chart)), scale * kept.xi2, **close)
    low, high = read_off(chart, re.findall(r"M[\d.]+ ([\d.]+)V([\d.]+)", chart)).T
    assert_allclose((high - low) / 2, scale * kept.xi2_error, **close)


def test_images_decode_to_the_values(runs, kept):
    pillow = pytest.importorskip("PIL.Image")
    chart = Page.of(runs / "kept").chart("Correlation matrix")
    image = pillow.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', chart)[1])))
    expected = np.corrcoef(kept.xi2_realisations.T)
    assert_allclose(np.asarray(image)[::-1] / 127 - 1, expected, atol=0.5 / 127)


def test_the_sky_and_redshift_panels_match_the_catalog(runs, kept):
    view = View.of(read_samples(runs / "kept/fields.zarr"), kept.attrs, "Mpc/h", None)
    ends = [edges[[0, -1]] for edges in view.edges]
    assert_allclose(ends, [[-3, 3], [20, 26], [0.25, 0.29]], atol=0.01)
    rows = pd.read_csv(runs / "data.csv")
    along = np.histogram(rows.redshift, view.edges[2], weights=rows.weight, density=True)[0]
    assert_allclose(np.cumsum(view.along["data"]) / 1000, np.cumsum(along) / 1000, atol=0.008)
    ra = (rows.ra + 180) % 360 - 180
    across = np.histogram2d(rows.dec, ra, view.edges[1::-1], weights=rows.weight)[0]
    across /= np.diff(np.sin(np.radians(view.edges[1])))[:, None]
    assert_allclose(view.across["data"], across / across.mean(), atol=0.06)


def test_redshifts_invert_astropy_distances():
    z, curved, other = np.array([0.01, 0.5, 3]), LambdaCDM(70, 0.3, 0.6), FlatwCDM(70, 0.3, -0.8)
    attrs = {"cosmology": "omega_m=0.3, omega_k=0.1, h0=70"}
    assert_allclose(redshifts(curved.comoving_distance(z).value, attrs, None), z, rtol=1e-4)
    assert_allclose(redshifts(other.comoving_distance(z).value, {}, other), z, rtol=1e-4)


def test_names_of_files_and_columns_stay_text(tmp_path):
    name, column = "<img src=x> &amp; '\"é.csv", "<b>w</b>"
    rows = pd.DataFrame(oracles.points(1, 100)).rename(columns={"weight": column})
    rows.to_csv(tmp_path / name, index=False)
    result = ck.run(tmp_path / name, weight=f"`{column}`", out=tmp_path / "<i>run", **BOX)
    page = Page.of(tmp_path / "<i>run")
    assert all(text in page.text for text in (name, column, "<i>run"))
    warned = Page(render(result.assign_attrs(warnings='["<u>careful</u>"]'), "", {}))
    assert warned.sections[0] == "warnings"
    assert "<u>careful</u>" in warned.text
    assert not {"img", "b", "i", "u"} & {tag for tag, _ in page.tags + warned.tags}


def test_skipping_removes_our_older_report_but_not_a_foreign_one(tmp_path):
    report, options = tmp_path / "report.html", {"out": tmp_path, **BOX}
    ck.run(oracles.points(1, 100), **options)
    assert "X [Mpc/h]" in Page.of(tmp_path).text
    ck.run(oracles.points(1, 100), no_report=True, **options)
    assert not report.exists()

    options["out"] = tmp_path / "other"
    ck.run(oracles.points(1, 100), no_report=True, **options)
    (tmp_path / "other/report.html").write_text("mine")
    ck.run(oracles.points(1, 100), no_report=True, **options)
    assert (tmp_path / "other/report.html").read_text() == "mine"


def test_maps_and_cross_correlations(tmp_path):
    np.save(tmp_path / "map.npy", np.random.default_rng(1).normal(size=(12, 12, 12)))
    ck.run(map=tmp_path / "map.npy", out=tmp_path / "map", **BOX)
    page = Page.of(tmp_path / "map")
    assert "map.npy" in page.text
    assert "data-and-randoms" not in page.sections
    ck.run(oracles.points(1, 100), cross=oracles.points(2, 70), out=tmp_path / "cross", **BOX)
    text = Page.of(tmp_path / "cross").text
    assert "Cross-correlation" in text
    assert re.search("second tracer.* 70 rows of the data", text)


def test_ensembles_null_tests_and_combined_results(runs, suite, tmp_path):
    page = Page.of(runs / "suite")
    assert "An ensemble of 3 mocks" in page.text
    line = re.search('polyline points="([^"]+)', page.chart("Monopole"))[1]
    mean = (suite.s_mean**2 * suite.xi2_mean).values
    drawn = read_off(page.chart("Monopole"), re.findall(r",([\d.]+)", line))
    assert_allclose(drawn, mean, atol=0.005 * np.abs(mean).max())
    assert "A null test" in Page.of(runs / "null").text
    parts = [suite.isel(mock=n, drop=True) for n in (0, 1)]
    ck.combine(*parts, errors=suite, out=tmp_path)
    page = Page.of(tmp_path)
    assert "result 1, result 2" in page.text
    assert "The bars are errors from 3 mocks" in page.text


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 1e250, 1e-320])
def test_extreme_bins_leave_a_valid_page(kept, value):
    names = [name for name in kept if name.startswith("xi")]
    with np.errstate(all="ignore"):
        everywhere = kept.assign({name: kept[name] * 0 + value for name in names})
        assert "covariance" in Page(render(everywhere, "", {})).sections
    gap = Page(render(kept.assign(xi2=kept.xi2.where(kept.s1 != 25)), "", {})).chart("Monopole")
    assert gap.count("<circle") == gap.count("<polyline") == 2


def test_high_orders_and_many_shells_stay_small(tmp_path):
    options = {"box_size": 60, "cell_size": 2, "edges": np.arange(2, 28.1, 0.8), "diagonal": 40}
    ck.run(oracles.points(1, 200), out=tmp_path, no_cube=True, **options)
    assert "Orders up to 40 are in result.nc" in Page.of(tmp_path).text
    assert (tmp_path / "report.html").stat().st_size < 200_000


def test_it_loads_neither_matplotlib_nor_astropy(runs):
    code = (
        "import sys, conker_dask as ck\n"
        "from conker_dask.mapping.fields import read_samples\n"
        "from conker_dask.outputs.report.page import render\n"
        "run = sys.argv[1]\n"
        "samples = {'': read_samples(run + '/fields.zarr')}\n"
        "assert 'redshift' in render(ck.open_result(run), '', samples)\n"
        "assert not {'matplotlib', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, runs / "kept"], check=True)
