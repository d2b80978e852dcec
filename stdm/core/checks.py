"""What `sample` refuses. Compiled code checks no index, so a wrong shape must never reach it."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

ENGINES = ("auto", "ffbs", "cg")
_MEANS = ("m0", "own_mean", "cross_mean")
_POSITIVE = ("C0", "lam", "a_sigma", "b_sigma", "a_tau", "b_tau")


class InputError(ValueError):
    """A mistake in the user's input. The message names the cause and the remedy."""

    def _render_traceback_(self) -> list[str]:
        """What IPython shows in place of a traceback, which would only bury the message."""
        return [f"{type(self).__name__}: {self}"]


def whole_number(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= lowest and (highest is None or number <= highest):
            return number
    allowed = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
    raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def checked_arrays(y: Any, phi: Any, sar: Any) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    try:
        y, phi = (np.ma.asarray(values, float).filled(np.nan) for values in (y, phi))
        sar = sparse.csr_array(sar, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("y, phi and sar must be arrays of numbers.") from error
    if y.ndim != 3 or phi.ndim != 2 or len(phi) != y.shape[2] or sar.shape != phi.shape[1:] * 2:
        raise InputError(
            f"y, phi and sar have the shapes {y.shape}, {phi.shape} and {sar.shape}. Give them as "
            "(T, M, N), (N, K) and (K, K); for one field, y[:, None] adds the axis."
        )
    if np.isinf(y).any() or not y.size or np.isnan(y).all(axis=(0, 2)).any():
        raise InputError("Each field of y needs an observed value, and NaN for any that is not.")
    if not (phi.size and np.isfinite([phi.sum(), sar.sum()]).all() and sar.diagonal().all()):
        raise InputError("phi and sar must be finite, with no zero on the diagonal of sar.")
    if np.linalg.matrix_rank(sar.toarray()) < sar.shape[0]:
        raise InputError("sar is singular. Build it as basis.sar_matrix does, with kappa above 0.")
    return y, phi, sar


def check_settings(warmup: Any, draws: Any, seed: Any, engine: Any, priors: dict[str, Any]) -> None:
    whole_number("warmup", warmup, 0)
    whole_number("draws", draws, 1)
    whole_number("seed", seed, 0)
    if engine not in ENGINES:
        raise InputError(f"engine must be one of {ENGINES}, not {engine!r}.")
    for name, value in priors.items():
        if name not in _MEANS + _POSITIVE:
            raise InputError(f"There is no prior setting {name!r}. Use {_MEANS + _POSITIVE}.")
        lowest = 0 if name in _POSITIVE else -np.inf
        if not (isinstance(value, Real) and lowest < float(value) < np.inf):
            raise InputError(f"{name} must be one finite number above {lowest}, not {value!r}.")
