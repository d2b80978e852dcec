"""Standard holdout blocks, which differ in region, season, size and period.

Each is (west, east), (south, north) and (start, end) as shares of the record, so that they suit any
years. The blocks of one set do not overlap in time, and one fit can hide them all.
"""

from collections.abc import Mapping

import xarray as xr

from stdm.data.masks import block_mask
from stdm.errors import InputError

Block = tuple[tuple[float, float], tuple[float, float], tuple[float, float]]

# These played no part in the choice of Model.layered(). benchmarks/presets.py has those that did.
EVALUATION_BLOCKS: dict[str, Block] = {
    "North Atlantic": ((-70, 0), (20, 70), (0.0, 0.1)),
    "South America": ((-85, -30), (-55, 12), (0.12, 0.3)),
    "Central Pacific": ((150, -110), (-30, 30), (0.32, 0.47)),
    "Eurasia": ((10, 140), (35, 75), (0.49, 0.6)),
    "South Indian Ocean": ((20, 120), (-65, -15), (0.62, 0.8)),
    "North Pacific": ((140, -130), (15, 60), (0.82, 0.88)),
    "West Antarctica": ((-170, -60), (-90, -55), (0.9, 1.0)),
}


def block_masks(y: xr.Dataset, blocks: Mapping[str, Block]) -> dict[str, xr.DataArray]:
    """A mask for each block that lies on the grid of `y`."""
    masks, n_months = {}, y.sizes["time"]
    for name, (lon, lat, (start, end)) in blocks.items():
        try:
            mask = block_mask(y, lon, lat)
        except InputError:
            continue  # regional data may miss a block
        mask[: round(start * n_months)] = mask[round(end * n_months) :] = False
        masks[name] = mask
    if not masks:
        raise InputError("None of the standard blocks lies on this grid. Score a box of your own.")
    return masks
