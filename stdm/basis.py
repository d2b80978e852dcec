"""A released name for `stdm.model.basis`."""

from stdm.model.basis import *  # noqa: F403
