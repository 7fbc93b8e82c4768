"""Chi-squares of samples against each other, from matrices on (sample, sample) alone.

Every step treats all samples alike. So if they are exchangeable their chi-squares are too, and a
rank among them is exact, however poorly the covariance is known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

BINS_AT_ONCE = 512
LEAST_SHRINKAGE = 1e-6


def without_mean(samples: np.ndarray) -> np.ndarray:
    """In place: one sample fewer, with the same covariance and no mean.

    Plain deviations from the mean add up to zero, so the others would give each one away. These
    are a Householder reflection of the samples, and as uncorrelated as those were.
    """
    root = math.sqrt(len(samples))
    samples[:-1] -= (root * samples.mean(axis=0) + samples[-1]) / (root + 1)
    return samples[:-1]


def scales(samples: np.ndarray) -> np.ndarray:
    """Each bin's RMS without its largest value, so that a signal does not scale itself away."""
    found = []
    for start in range(0, samples.shape[1], BINS_AT_ONCE):
        squares = np.square(samples[:, start : start + BINS_AT_ONCE])
        squares[squares.argmax(axis=0), np.arange(squares.shape[1])] = 0
        found.append(np.sqrt(squares.sum(axis=0) / (len(samples) - 1)))
    return np.concatenate(found)


@dataclass(frozen=True)
class Metric:
    """The inverse of floor * (1 + gain * Z^T Z): the covariance of scaled samples Z, shrunk."""

    samples: np.ndarray
    shrinkage: float
    floor: float
    gain: float
    inverse: np.ndarray  # of 1 + gain * Z Z^T
    products: np.ndarray  # of the samples with each other, in this metric

    @classmethod
    def of(cls, samples: np.ndarray) -> Metric:
        gram = samples @ samples.T
        variance, shrinkage = _ledoit_wolf(gram, samples.shape[1])
        floor = shrinkage * variance
        gain = (1 - shrinkage) / (len(samples) - 1) / floor
        inverse = np.linalg.inv(gain * gram + np.eye(len(gram)))
        return cls(samples, shrinkage, floor, gain, inverse, gram @ inverse / floor)

    def left_out(self) -> np.ndarray:
        """Each sample's chi-square under the covariance of the others (Sherman and Morrison)."""
        return np.diag(self.products) / np.diag(self.inverse)

    def between(self, vectors: np.ndarray) -> np.ndarray:
        """The products of other vectors with each other."""
        along = self.samples @ vectors.T
        return (vectors @ vectors.T - self.gain * along.T @ self.inverse @ along) / self.floor

    def chance_alignment(self) -> float:
        """The mean square of the cosine between two samples that the covariance has not seen."""
        lengths = np.sqrt(np.diag(self.products) * np.diag(self.inverse))
        cosines = self.products / lengths / lengths[:, None]
        np.fill_diagonal(cosines, 0)
        return float(np.vdot(cosines, cosines)) / (len(cosines) * (len(cosines) - 1))


def _ledoit_wolf(gram: np.ndarray, bins: int) -> tuple[float, float]:
    """The bins' mean variance, and the weight of that diagonal which gives the least square error.

    The longest sample has no say, as it may hold a signal.
    """
    others = np.arange(len(gram)) != np.diag(gram).argmax()
    own, count = np.diag(gram)[others], others.sum()
    mutual = (np.einsum("ij,ij,j->i", gram, gram, others)[others] - own**2).sum()
    mutual /= count * (count - 1)  # the trace of the covariance squared
    noise, structure = (np.mean(own**2) - mutual) / count, max(mutual - own.mean() ** 2 / bins, 0)
    return own.mean() / bins, max(
        noise / (noise + structure), LEAST_SHRINKAGE
    ) if structure else 1.0


def cross_correlation(patches: np.ndarray, mocks: np.ndarray) -> tuple[float, float]:
    """The weighted mean product of different patches, and its error. `mocks` is scaled in place.

    The metric is the mocks' alone: one that had seen the patches' sum would bias their product.
    The size of the noise is each patch's own, and only its shape is the mocks'. Where the pairs of
    patches scatter more than that allows, their scatter gives the error.
    """
    count = len(mocks)
    scale = np.sqrt(np.einsum("ij,ij->j", mocks, mocks) / count)
    mocks /= scale
    metric = Metric.of(mocks)
    # The scales' own noise evens out the mocks' bins, and makes those of a patch uneven.
    chance = metric.chance_alignment() * (count + 2) / count * (count - 2) / (count - 4)
    products, (a, b) = metric.between(patches / scale), np.triu_indices(len(patches), 1)
    inverse = 1 / np.sqrt(products[a, a] * products[b, b])
    cosines, total = products[a, b] * inverse, inverse @ inverse
    value = cosines @ inverse / total
    scatter = np.square(cosines - value * inverse).sum() / max(len(a) - 1, 1)
    return float(value), math.sqrt(max(chance, scatter) / total)
