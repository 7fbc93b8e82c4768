"""The tables: what they state, and that every usual reader takes them as they are."""

import csv

import numpy as np
import oracles
import pandas as pd
import pytest
from astropy.cosmology import Planck18, w0waCDM
from astropy.table import Table
from numpy.testing import assert_allclose

import conker_dask as ck
from conker_dask.outputs.conventions import caption, stated_columns

STATED = {"lengths_in_Mpc_per_h": 1, "omega_m": 0.307, "omega_k": 0, "h0": 100}


def test_every_table_ends_with_its_unit_and_cosmology_and_every_reader_takes_it(runs):
    files = sorted(runs.glob("*/*.csv"))
    assert len(files) > 20
    for file in files:
        names, *rows = csv.reader(file.read_text().splitlines())
        values = np.array(rows, float)
        assert names[-4:] == list(STATED)
        assert (values[:, -4:] == list(STATED.values())).all()
        assert_allclose(np.loadtxt(file, delimiter=",", skiprows=1), values)
        named = np.genfromtxt(file, delimiter=",", names=True)
        for table in map(pd.DataFrame, (pd.read_csv(file), named, Table.read(file).as_array())):
            assert list(table) == names
            assert_allclose(table, values)


def test_tables_and_the_report_say_when_lengths_are_in_mpc(tmp_path):
    result = ck.run(oracles.points(1, 50), box_size=60, edges=[5, 12, 20], h0=70, out=tmp_path)
    table = pd.read_csv(tmp_path / "xi2.csv")
    assert dict(table.iloc[0, -4:]) == {
        "lengths_in_Mpc": 1,
        "omega_m": 0.307,
        "omega_k": 0,
        "h0": 70,
    }
    assert_allclose(table.xi2, result.xi2)
    for section in (tmp_path / "report.html").read_text(encoding="utf-8").split("<section"):
        stated = "Lengths in Mpc; omega_m = 0.307, omega_k = 0, h0 = 70" in section
        assert stated == ("<svg" in section)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Planck18, {"cosmology_FlatLambdaCDM": 1, "h0": 67.66, "Tcmb0": 2.7255, "m_nu_3": 0.06}),
        (
            w0waCDM(70, 0.3, 0.6, w0=-0.9, wa=1e-5, name="it's b=3, or so"),
            {"cosmology_w0waCDM": 1, "omega_m": 0.3, "Ode0": 0.6, "w0": -0.9, "wa": 1e-5},
        ),
    ],
)
def test_an_astropy_cosmology_is_stated_by_its_class_and_parameters(kept, model, expected):
    stated = stated_columns(kept.assign_attrs(cosmology=repr(model)))
    assert expected.items() <= stated.items()
    assert "b" not in stated


def test_a_map_states_its_unit_alone(kept):
    of_a_map = kept.drop_attrs(deep=False)
    assert stated_columns(of_a_map) == {"lengths_in_Mpc_per_h": 1}
    assert caption(of_a_map) == "Lengths in Mpc/h"
