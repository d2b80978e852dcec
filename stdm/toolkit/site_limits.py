"""The limits on sites and memory for the layered and climate models, whose noise is correlated."""

import numpy as np

from stdm.data.grids import coarsening_advice
from stdm.data.regions import MAX_CELLS
from stdm.data.sites import SiteData
from stdm.errors import InputError

# The share of memory that filling gaps may take. The rest is for the data, the fit and the system.
GAP_MEMORY_SHARE = 0.7


def require_few_sites(data: SiteData, memory_to_fill: float = np.inf) -> None:
    """Refuse too many sites, or gaps that need too much memory, and name a grid that will do.

    `memory_to_fill` is the machine's memory in bytes. By default, only the sites are checked.
    """

    def objection(observed: np.ndarray) -> str:
        """Why data with this mask (months, fields, sites) are too large, or "" if they are not."""
        for name, mask in zip(data.fields, observed.swapaxes(0, 1), strict=True):
            n_cells, cells_by_month = int(mask.any(axis=0).sum()), mask.sum(axis=1)
            if n_cells > MAX_CELLS:
                return (
                    f"{name!r} has {n_cells} observed cells, and a model with correlated noise "
                    f"takes at most {MAX_CELLS} cells."
                )
            gaps_by_month = n_cells - cells_by_month[cells_by_month > 0]
            # A fill and its rehearsal hold a (gaps, gaps) matrix for each month. They take 36 bytes
            # an entry up to 2 GB, and as few as 5 when the matrices are large.
            n_entries, n_fields = (gaps_by_month**2).sum(), len(data.fields)
            bytes_needed = max(5 * n_entries, min(36 * n_entries, 2e9))
            # The weather has (cells, cells) matrices and working maps, some for every field.
            bytes_needed += 8 * n_cells * ((6 + 4 * n_fields) * n_cells + 40 * n_fields * len(mask))
            if bytes_needed > GAP_MEMORY_SHARE * memory_to_fill:
                return (
                    f"Filling the gaps in {name!r} needs about {bytes_needed / 1e9:.1f} GB of "
                    f"memory, and the machine has {memory_to_fill / 1e9:.1f} GB."
                )
        return ""

    if reason := objection(~np.isnan(data.y)):
        raise InputError(f"{reason} {coarsening_advice(data.observed, objection)}")
