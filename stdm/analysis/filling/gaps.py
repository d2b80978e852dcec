"""What every way of filling gives."""

from typing import NamedTuple

import numpy as np


class Gaps(NamedTuple):
    """One field's fill as a normal distribution, at the values that were missing."""

    where: np.ndarray  # (T, N)
    mean: np.ndarray  # (values,)
    sd: np.ndarray
    members: np.ndarray  # (values, members)
    gain: float
