"""Step 4 by forward filtering, backward sampling (FFBS), for the P and h of `states.py`.

The paper filters covariances. This is the same algorithm on precisions: filtering is the block
Cholesky factorisation of P, and sampling is back substitution with noise. With G = Q^-1 A,

    forward     S_t = P_tt - G S_{t-1}^-1 G' = L_t L_t'
                g_t = L_t^-1 (h_t + G L_{t-1}'^-1 g_{t-1})
    backward    alpha_t = L_t'^-1 (g_t + L_t^-1 G' alpha_{t+1} + z_t),      z_t ~ N(0, I)

Where Kalman's filter has alpha_t ~ N(m_t, C_t) given the data so far, S_t = C_t^-1 + A' Q^-1 A and
L_t g_t = C_t^-1 m_t. So the backward step is the usual draw of alpha_t given those data and
alpha_{t+1}. The last month has no A' Q^-1 A, and no alpha_{t+1}.
"""

import numpy as np

from stdm.core.fast import blocks
from stdm.core.fast.blocks import apply_G
from stdm.core.fast.jit import jit
from stdm.core.fast.lapack import apply_factor, invert_factor
from stdm.core.fast.matrices import Dynamics, Precision
from stdm.core.fast.products import add


def draw(P: Precision, h: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Step 4's alpha, from standard normal z. All three are (M, K, T + 1). Zeros give the mean."""
    n_fields, n_basis, n_times = h.shape
    size = n_fields * n_basis
    L_inverse = np.empty((n_times, size, size))
    # Both passes work in place on a row for each month: h becomes g, and then alpha. In them,
    # `apply_` overwrites a vector with its product with a matrix.
    path = h.reshape(size, n_times).T.copy()
    filter_forward(P, L_inverse, path)
    path += z.reshape(size, n_times).T
    sample_backward(P.dynamics, L_inverse, path)
    return path.T.copy().reshape(h.shape)


@jit
def filter_forward(P: Precision, L_inverse: np.ndarray, g: np.ndarray) -> None:
    """Step 4's forward pass. Fills in each L_t^-1, and turns each h_t into g_t."""
    dynamics, diagonal = P.dynamics, blocks.diagonal_of(P)
    carried, spare = np.zeros_like(L_inverse[0]), np.empty_like(L_inverse[0])
    for t in range(len(g)):
        if t > 0:
            blocks.carry(dynamics, L_inverse[t - 1], carried, spare)  # carried = G S_{t-1}^-1 G'
            push = g[t - 1].copy()
            apply_factor(L_inverse[t - 1], push, transposed=True)
            apply_G(dynamics, push, transposed=False)
            add(g[t], push)
        blocks.block_less(diagonal, t, carried, L_inverse[t])  # S_t = P_tt - carried
        invert_factor(L_inverse[t])  # S_t becomes L_t^-1
        apply_factor(L_inverse[t], g[t], transposed=False)


@jit
def sample_backward(dynamics: Dynamics, L_inverse: np.ndarray, alpha: np.ndarray) -> None:
    """Step 4's backward pass. Turns each g_t + z_t into alpha_t, from the last month."""
    for t in range(len(alpha) - 1, -1, -1):
        if t < len(alpha) - 1:
            pull = alpha[t + 1].copy()
            apply_G(dynamics, pull, transposed=True)
            apply_factor(L_inverse[t], pull, transposed=False)
            add(alpha[t], pull)
        apply_factor(L_inverse[t], alpha[t], transposed=True)
