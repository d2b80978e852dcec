"""How many sites a model with correlated noise takes."""

import numpy as np

from stdm.data.distances import MAX_CELLS
from stdm.data.grids import coarsening_advice
from stdm.data.sites import SiteData
from stdm.errors import InputError

GAP_MEMORY_SHARE = 0.7  # the rest is left for the data, the fit and the system


def require_few_sites(data: SiteData, memory_to_fill: float = np.inf) -> None:
    """Refuse too many, or gaps that need too much memory, and name a coarser grid that will do."""

    def objection(seen: np.ndarray) -> str:
        for name, field in zip(data.fields, seen.swapaxes(0, 1), strict=True):
            n_cells, by_month = int(field.any(axis=0).sum()), field.sum(axis=1)
            if n_cells > MAX_CELLS:
                return (
                    f"{name!r} has {n_cells} observed cells, and a model with correlated noise "
                    f"takes at most {MAX_CELLS} cells."
                )
            gaps = n_cells - by_month[by_month > 0]
            # The gap solves of a fill and its rehearsal, which are leaner when large; then the
            # weather's matrices and working maps, some of them for every field.
            squares, n_fields = (gaps**2).sum(), len(data.fields)
            needed = max(5 * squares, min(36 * squares, 2e9))
            needed += 8 * n_cells * ((6 + 4 * n_fields) * n_cells + 40 * n_fields * len(field))
            if needed > GAP_MEMORY_SHARE * memory_to_fill:
                return (
                    f"Filling the gaps in {name!r} needs about {needed / 1e9:.1f} GB of memory, "
                    f"and the machine has {memory_to_fill / 1e9:.1f} GB."
                )
        return ""

    if reason := objection(~np.isnan(data.y)):
        raise InputError(f"{reason} {coarsening_advice(data.observed, objection)}")
