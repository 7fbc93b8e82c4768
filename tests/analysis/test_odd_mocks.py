"""An ensemble names the mocks that would spoil its covariance, and no others."""

import json

import pytest
from oracles import points

import conker_dask as ck

pytestmark = pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")


def said(seeds, rows):
    mocks = [points(*pair) for pair in zip(seeds, rows, strict=True)]
    result = ck.ensemble(mocks, box_size=60, cell_size=6, edges=[10, 18, 26], order=2)
    texts = json.loads(result.attrs["warnings"])
    ours = [text for text in texts if text.startswith(("Most mocks", "These mocks"))]
    return ours, result["mock"].values


def test_a_mock_that_is_cut_short():
    (text,), names = said(range(5), [400, 410, 40, 390, 405])
    assert f"about 400 rows of data, but {names[2]} has 40." in text


def test_a_copy():
    (text,), names = said([0, 1, 2, 1], [400] * 4)
    assert f"same counts: {names[1]} and {names[3]}." in text


def test_mocks_that_differ_on_purpose():
    assert not said(range(6), [60, 100, 160, 250, 330, 480])[0]
