"""What the climate model's sampler draws, besides the states."""

from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """The last three are empty in a model without such terms."""

    A: np.ndarray  # (M, M, K) target, source, basis
    tau2: np.ndarray  # (M, 1)
    sigma2: np.ndarray  # (M,)
    Q: np.ndarray  # (M, K, K)
    step: np.ndarray  # (M,) between neighbouring own terms of A
    beta: np.ndarray  # (M, P, K) the zonal part of the climatology
    transport: np.ndarray  # (M, offsets, K)
    A_earlier: np.ndarray  # (lags - 1, M, M, K)
    forcing: np.ndarray  # (M, C, K) of the covariates
