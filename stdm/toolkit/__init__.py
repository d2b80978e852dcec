"""Everything that the paper does not have. Nothing here is loaded until it is asked for.

layered/     the layered model: a zonal layer over spatially correlated noise
climate/     the climate model: a climatology, a zonal layer and persistent weather
filling/     `stdm.fill`, its scores and figures, and the command `stdm fill`
events/      `stdm.event_effect` and its figures
forecasts/   `stdm.hindcast`, its scores and its figure

kernels.py         spatial covariances, for the layered and climate models
interpolation.py   kriging from a filled field to places that were never observed
site_limits.py     how many sites those two models take
plain_methods.py   simple fills and forecasts, which the models should beat

The toolkit may import the rest of stdm. The rest names the toolkit only in tables that are
resolved on first use, so the paper's analysis runs with this folder deleted.
"""
