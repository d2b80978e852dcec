"""The multivariate space-time dynamic model of Garrett, Shand and Huerta.

The paper's method on arrays is in `stdm.core`. `stdm.fit` runs it on labelled data, which
`stdm.open_fields` reads and `stdm.anomalies` standardises. Everything that the paper does not have
is in `stdm.toolkit`. `__init__.pyi` lists the public names, and each is imported on first use.
"""

import stdm.released  # noqa: F401
from stdm.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
