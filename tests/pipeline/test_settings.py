"""Settings that change how a run behaves, and lengths given with units."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology.units import littleh
from oracles import points

import conker_dask as ck

DATA = points(1, 200, 40)
BOX = {"box_size": 40, "cell_size": 2, "edges": [6, 12, 18], "no_report": True}


@pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
def test_lengths_may_be_quantities():
    options = {"h0": 50, "order": 2, "split": 2}
    plain = ck.run(DATA, **BOX, split_radius=6, **options)
    lengths = {"box_size": 0.04 * u.Gpc, "cell_size": 1 * u.Mpc / littleh}
    lengths |= {"edges": [6000, 12000, 18000] * u.kpc, "split_radius": 6 * u.Mpc}
    given = ck.run(DATA, **lengths, **options)
    np.testing.assert_allclose(given.xi2_split, plain.xi2_split, rtol=1e-9)
    with pytest.raises(ck.ConkerError, match="length"):
        ck.run(DATA, **BOX | {"cell_size": 2 * u.deg})


def test_a_huge_weight_warns_of_round_off_and_stops_a_strict_run(tmp_path):
    options = BOX | {"order": 2, "diagonal": 5, "self_pairs": "remove"}
    assert "round-off" not in ck.run(DATA, **options).attrs["warnings"]
    heavy = DATA | {"weight": np.append(1e4, DATA["weight"][1:])}
    with pytest.warns(ck.ConkerWarning) as said:
        ck.run(heavy, weight="weight", **options)
    assert any("leaves round-off" in str(warning.message) for warning in said)
    with pytest.raises(ck.ConkerError, match="--strict"):
        ck.run(heavy, strict=True, out=tmp_path / "run", **options)
    assert not (tmp_path / "run" / "result.nc").exists()
