"""Angles to directions, against the library's sine and cosine."""

import numpy as np

from conker_dask.geometry.coordinates import cos_sin


def test_cosines_and_sines_are_exact_to_double_precision():
    nodes = np.arange(-360, 720.01, 1 / 16)
    anywhere = np.random.default_rng(0).uniform(-360, 720, 100_000)
    degrees = np.concatenate([anywhere, nodes, np.nextafter(nodes, 0), np.nextafter(nodes, 720)])
    radians = np.radians(degrees)
    assert np.allclose(cos_sin(degrees), [np.cos(radians), np.sin(radians)], rtol=0, atol=4e-15)


def test_objects_on_the_axes_stay_on_their_side_of_a_cells_face():
    """Stored fields were painted with these signs."""
    cos, sin = cos_sin(np.array([0.0, 90, 180, 270, 360, -90]))
    assert (cos >= 0).tolist() == [True, True, False, False, True, True]
    assert (sin >= 0).tolist() == [True, True, True, False, False, False]
