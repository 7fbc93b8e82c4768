"""Periodic Gaussian and lognormal fields, and points drawn from them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from conker_dask.mocks.spectrum import Floats

Field = NDArray[np.float32]


def _folded(size: int) -> NDArray[np.intp]:
    """The distance of each index from 0 on a ring."""
    index = np.arange(size)
    return np.minimum(index, size - index)


class GaussianFields:
    """Periodic Gaussian fields whose cells at nearest-image distance s correlate by xi(s).

    Sampling xi in real space leaves no error from aliasing or from the box's missing modes.
    Negative power, which a valid xi has only from being cut at half the box, is set to zero.
    """

    def __init__(
        self, shape: Sequence[int], cell_size: float, correlation: Callable[[Floats], Floats]
    ) -> None:
        from ducc0 import fft

        self.shape = tuple(shape)
        lags = np.ix_(*(np.arange(size // 2 + 1) for size in shape))
        # xi and its transform are even along each axis, so one octant holds them.
        power = np.asarray(correlation(cell_size * np.sqrt(sum(lag**2 for lag in lags))), float)
        for axis, size in enumerate(shape):
            power = fft.r2c(power.take(_folded(size), axis), axes=(axis,)).real
        self._amplitude = np.sqrt(np.maximum(power, 0)).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> Field:
        """One realisation."""
        from ducc0 import fft

        field = rng.standard_normal(self.shape, dtype=np.float32)
        modes = fft.r2c(field)
        rows = _folded(self.shape[1])
        for plane, index in zip(modes, _folded(self.shape[0]), strict=True):
            plane *= self._amplitude[index, rows]
        return fft.c2r(
            modes,
            lastsize=self.shape[2],
            forward=False,
            inorm=2,
            out=field,
            allow_overwriting_input=True,
        )


class LognormalPoints:
    """Independent points with density exp(field), constant in the cells between `edges`."""

    def __init__(self, field: Field, edges: Sequence[Floats]) -> None:
        self._edges = edges
        self._widths = [np.diff(edge) for edge in edges]
        x, y, z = self._widths
        self._shape = (x.size, y.size, z.size)
        mass = np.exp(field[: x.size, : y.size, : z.size], dtype=np.float64)
        mass *= x[:, None, None]
        mass *= np.outer(y, z)
        self._cumulative = np.cumsum(mass.ravel(), out=mass.ravel())

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Positions of shape (3, count), ordered by cell because sorted look-ups are faster."""
        quantiles = np.sort(rng.random(count)) * self._cumulative[-1]
        cells = np.unravel_index(np.searchsorted(self._cumulative, quantiles), self._shape)
        points = rng.random((3, count))
        for row, cell, edge, width in zip(points, cells, self._edges, self._widths, strict=True):
            row *= width[cell]
            row += edge[cell]
        return points
