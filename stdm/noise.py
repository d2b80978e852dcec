"""A released name for `stdm.model.noise`."""

from stdm.model.noise import *  # noqa: F403
