"""Edge correction of Legendre multipoles (Slepian and Eisenstein 2015).

The counts obey N(mu) = zeta(mu) R(mu). With plain sums N_l and R_l of weight times P_l, and
zeta = sum zeta_l P_l, that is N_l = sum_l' zeta_l' sum_k c(l, l', k) R_k, where
P_l P_l' = sum_k c(l, l', k) P_k. All three sums stop at the largest l measured.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Legendre


def corrected(numerator: np.ndarray, denominator: np.ndarray, ells: Any) -> np.ndarray:
    """Solve for zeta_l. The arrays are on (..., ell, entry), and `ells` starts with zero."""
    coupling = np.zeros((len(ells), len(ells), 2 * max(ells) + 1))
    for i, j in np.ndindex(coupling.shape[:2]):
        product = (Legendre.basis(ells[i]) * Legendre.basis(ells[j])).coef
        coupling[i, j, : len(product)] = product
    empty = denominator[..., :1, :] == 0
    monopole = np.where(empty, 1, denominator[..., :1, :])
    matrix = np.einsum("ijk,...ke->...eij", coupling[..., list(ells)], denominator / monopole)
    # Too few triangles to tell the multipoles apart leave the matrix singular.
    unsolvable = empty[..., 0, :] | (np.linalg.cond(matrix) > 1e6)
    matrix[unsolvable] = np.eye(len(ells))
    zeta = np.linalg.solve(matrix, np.swapaxes(numerator / monopole, -1, -2)[..., None])[..., 0]
    zeta[unsolvable] = np.nan
    return np.swapaxes(zeta, -1, -2)
