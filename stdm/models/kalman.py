"""The update step of Kalman's filter, which the likelihood and all hindcasts share."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.errors import InputError, within_memory

# The most states, fields times basis functions. The filter's time grows with their cube.
MAX_STATES = 4000


@contextmanager
def guarded(n_states: int) -> Iterator[None]:
    """Surround a run of the filter, so that it is refused if too large and fails in plain words."""
    if n_states > MAX_STATES:
        raise InputError(
            f"This fit has {n_states:,} states (fields times basis functions), and the filter "
            f"takes at most {MAX_STATES:,}. Fit a lower level, or fewer fields."
        )
    with threadpool_limits(1, "blas"), within_memory("Fit a lower level, or fewer fields."):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The filter lost numerical precision, as it does when the fitted dynamics explode. "
                "Check fit.stability(), and fit again with a smaller lam or own_mean."
            ) from error


def update(
    mean: np.ndarray,
    covariance: np.ndarray,
    H: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray | float,
    part: slice = slice(None),
) -> tuple[np.ndarray, np.ndarray, float]:
    """Condition a state z ~ N(mean, covariance) on values = H z[part] + N(0, diag(noise)).

    Returns the new mean and covariance, and the log density of the values before the update.
    """
    cross_covariance = H @ covariance[part]
    predictive = cross_covariance[:, part] @ H.T
    predictive[np.diag_indices_from(predictive)] += noise
    factor = linalg.cholesky(predictive, lower=True, check_finite=False)
    errors = linalg.solve_triangular(factor, values - H @ mean[part], lower=True)
    gain = linalg.solve_triangular(factor, cross_covariance, lower=True, check_finite=False)
    log_density = -(errors**2 + np.log(2 * np.pi * factor.diagonal() ** 2)).sum() / 2
    return mean + errors @ gain, covariance - gain.T @ gain, float(log_density)
