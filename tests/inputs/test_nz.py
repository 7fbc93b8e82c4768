"""Tables of n(z), and the units of reference curves, as people save them."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from conker_dask.errors import ConkerError
from conker_dask.inputs.nz import read_nz_columns


@pytest.mark.parametrize(
    "text",
    [
        "My survey\n\nZ;nbar\n0,6;0,0002\n0,4;0,0003\n;\n",
        "#area is 5 square degrees\n#zmid n(z) Nbin\n0.4 3e-4 7\n0.6 2e-4 9\n",
        'redshift,"Number density"\r\n"0.4","3D-4"\r\n"0.6","2D-4"',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spellings(text, encoding, tmp_path):
    (tmp_path / "nz").write_bytes(text.encode(encoding))
    _, redshift, upper, values, per_redshift = read_nz_columns(tmp_path / "nz")
    np.testing.assert_allclose([redshift, *values], [[0.4, 0.6], [3e-4, 2e-4]])
    assert (upper, per_redshift) == (None, False)


def test_a_missing_count_is_not_a_number(tmp_path):
    counts = MaskedColumn([5, 7, 9], mask=[False, True, False])
    Table({"z": [0.1, 0.2, 0.3], "dNdz": counts}).write(tmp_path / "nz.fits")
    with pytest.raises(ConkerError, match=r"dNdz has 1 of 3 .* row 2"):
        read_nz_columns(tmp_path / "nz.fits")


@pytest.mark.parametrize(
    ("text", "attrs"),
    [
        ("s [kpc/h],xi\n1e4,0.5\n2e4,0.1\n", {"units": "Mpc/h"}),
        ("s,xi,lengths_in_Mpc\n10,0.5,1\n20,0.1,1\n", {"units": "Mpc"}),
        ("s,xi\n10,0.5\n20,0.1\n", {}),
    ],
)
def test_a_reference_keeps_its_unit(text, attrs, tmp_path):
    pytest.importorskip("matplotlib")
    from conker_dask.plot import read_reference

    (tmp_path / "xi.csv").write_text(text)
    separations = read_reference(tmp_path / "xi.csv").s1
    assert (list(separations), separations.attrs) == ([10, 20], attrs)
