import numpy as np
import pytest

from conker_dask.inputs.catalogs import open_catalog


@pytest.fixture
def truth():
    """A small catalog, rounded so that every format holds it exactly."""
    rng = np.random.default_rng(3)
    ranges = {"ra": (-40, 300), "dec": (-60, 80), "redshift": (0.1, 0.9), "weight": (0.5, 2)}
    return {name: rng.uniform(*limits, 300).round(5) for name, limits in ranges.items()}


@pytest.fixture
def read():
    """Read a whole catalog through its parts, as a dict of columns."""

    def read(source, **options):
        parts = [part()[0] for part in open_catalog(source, **options).parts()]
        assert all(column.dtype == np.float64 for part in parts for column in part.values())
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    return read


@pytest.fixture
def same():
    def same(found, expected, rtol=0):
        assert list(found) == list(expected)
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=rtol, err_msg=name)

    return same
