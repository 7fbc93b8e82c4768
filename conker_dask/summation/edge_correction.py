"""Edge correction of multipoles (Slepian and Eisenstein 2015; Philcox et al., arXiv:2105.08722).

As functions of direction, the counts obey N = zeta R. With all three expanded in an orthonormal
basis, up to the largest multipole measured, that is a symmetric linear system for zeta:
N_a = sum_b zeta_b integral(f_a f_b R). The integrals are sums over nodes at which they are exact.
The counts are on (..., multipole, entry), and the first multipole is the constant one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

WORST_CONDITION = 1e6
"""Beyond this, there are too few configurations of randoms to tell the multipoles apart."""
VALUES_AT_ONCE = 2**21


def uncoupled(top: np.ndarray, bottom: np.ndarray, basis: np.ndarray, weights: Any) -> np.ndarray:
    """Solve for zeta, or give NaN. `basis` is on (node, multipole), and `weights` on (node,)."""
    top, bottom = top.swapaxes(-1, -2), bottom.swapaxes(-1, -2)
    zeta = np.full(top.shape, np.nan)
    counted, step = np.argwhere(bottom[..., 0] != 0), max(1, VALUES_AT_ONCE // basis.size)
    for start in range(0, len(counted), step):
        at = tuple(counted[start : start + step].T)
        monopole = bottom[at][:, :1]
        matrix = (basis.T * ((bottom[at] / monopole) @ basis.T * weights)[:, None]) @ basis
        sizes = np.abs(np.linalg.eigvalsh(matrix))
        singular = sizes.max(axis=1) > WORST_CONDITION * sizes.min(axis=1)
        matrix[singular] = np.eye(basis.shape[1])
        solved = np.linalg.solve(matrix, (top[at] / monopole)[..., None])[..., 0]
        zeta[at] = np.where(singular[:, None], np.nan, solved)
    return zeta.swapaxes(-1, -2)


def corrected(top: np.ndarray, bottom: np.ndarray, ells: Any) -> np.ndarray:
    """For plain sums of weight times P_l, and zeta = sum zeta_l P_l."""
    nodes, weights = np.polynomial.legendre.leggauss(3 * max(ells) // 2 + 1)
    norms = np.sqrt(np.add(ells, 0.5))[:, None]
    basis = np.polynomial.legendre.legvander(nodes, max(ells))[:, ells] * norms.T
    return uncoupled(top * norms, bottom * norms, basis, weights) * norms


def uncoupled_pairs(
    top: np.ndarray, bottom: np.ndarray, basis: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The same for functions of two directions, whose multipoles are pairs from `basis`.

    The matrix would have a million entries, and is quicker to apply on the nodes than to form.
    """
    from scipy.sparse.linalg import LinearOperator, minres

    size, weighted = basis.shape[1], basis.T * weights
    zeta = np.full(top.shape, np.nan)
    for *sample, entry in np.argwhere(bottom[..., 0, :] != 0):
        at = (*sample, slice(None), entry)
        randoms = basis @ (bottom[at] / bottom[at][0]).reshape(size, size) @ basis.T

        def times_randoms(values: np.ndarray, randoms: np.ndarray = randoms) -> np.ndarray:
            return weighted @ (basis @ values.reshape(size, size) @ basis.T * randoms) @ weighted.T

        operator = LinearOperator((size**2,) * 2, times_randoms, dtype=float)
        solved, failed = minres(operator, top[at] / bottom[at][0], rtol=1e-12, maxiter=2000)
        zeta[at] = np.nan if failed else solved
    return zeta
