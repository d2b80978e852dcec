"""A released name for `stdm.model.basis`."""

from stdm.model.basis import *  # noqa: F403
from stdm.model.icosahedron import LEVEL_ONE_SPACING  # noqa: F401
