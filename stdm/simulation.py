"""A released name for `stdm.model.simulation`."""

from stdm.model.simulation import *  # noqa: F403
