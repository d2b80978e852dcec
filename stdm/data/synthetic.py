"""An invented atmosphere with an eruption in it: the offline stand-in for the MERRA-2 reanalysis.

It is not drawn from the model. Volcanic aerosol (AOD, its optical depth) spreads from the tropics
and decays. A month later it dims the outgoing longwave radiation (LWR) and warms the stratosphere
(T50, the temperature at 50 hPa). Seasons and random variability are added to all three. A
quasi-biennial oscillation (QBO) hides a little of the warming, and an optional El Nino much more.

`month` is always a month number, as `months.py` defines it.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from stdm.data.grids import global_grid
from stdm.data.layout import DIMS
from stdm.data.months import first_days
from stdm.errors import true_or_false, whole_number, within_memory

FIRST_YEAR, LAST_YEAR = 1984, 1995  # of the paper's data
ERUPTION_MONTH = 12 * 1991 + 5  # June 1991, as for Pinatubo
ERUPTION_LATITUDE = 15.0  # degrees north
MONTHS = np.arange(12 * FIRST_YEAR, 12 * (LAST_YEAR + 1))
# The invented El Ninos and La Ninas: the year of each peak, its height, and its sd in years.
ENSO_EPISODES = (
    (1984.9, -0.9, 0.5), (1987.3, 1.5, 0.45), (1988.9, -1.7, 0.4),
    (1992.1, 1.7, 0.45), (1994.9, 1.1, 0.25), (1995.9, -0.8, 0.3),
)  # fmt: skip


@within_memory("Lower n_lat and n_lon.")
def synthetic_fields(
    seed: int = 0, n_lat: int = 48, n_lon: int = 96, *, el_nino: bool = False, eruption: bool = True
) -> xr.Dataset:
    """Make synthetic monthly fields for 1984-1995, with an eruption in June 1991.

    They stand in for the MERRA-2 reanalysis that Garrett, Shand and Huerta study, and are not
    drawn from the model. The eruption's aerosol dims the longwave radiation and warms the
    stratosphere a month later.

    Parameters
    ----------
    seed : int, default 0
        The seed of the random variability.
    n_lat, n_lon : int, default 48 and 96
        The numbers of rows and columns of the global grid, each at least 2.
    el_nino : bool, default False
        Whether the ENSO index of `open_indices("synthetic")` cools T50. It peaks just after the
        eruption, and so hides much of the warming.
    eruption : bool, default True
        False gives the same years without the eruption, so the difference is its true effect.

    Returns
    -------
    xarray.Dataset
        AOD (aerosol optical depth), LWR (upwelling longwave flux, in W m-2) and T50 (temperature
        at 50 hPa, in K), over (time, lat, lon). Each has the attribute `synthetic`.

    See Also
    --------
    simulate : Draws data from the model itself.

    Examples
    --------
    >>> import stdm
    >>> fields = stdm.synthetic_fields(0, 6, 12)
    >>> list(fields), fields["T50"].shape
    (['AOD', 'LWR', 'T50'], (144, 6, 12))
    """
    true_or_false("el_nino", el_nino)
    true_or_false("eruption", eruption)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    grid = global_grid(whole_number("n_lat", n_lat, 2), whole_number("n_lon", n_lon, 2))
    lat, lon = grid.lat.values, grid.lon.values
    month, north = MONTHS[:, None, None], lat[:, None]
    # The eruption's aerosol this month and last month, which is 0 if `eruption` is False.
    volcanic, last_volcanic = (eruption * _eruption_aod(month - lag, north) for lag in (0, 1))

    def noise(*scales: tuple[float, float, float]) -> np.ndarray:
        """A sum of smooth random fields, one for each (sd, wavenumber, persistence)."""
        return np.sum([sd * _waves(rng, grid, *spectrum) for sd, *spectrum in scales], axis=0)

    def zonal_noise(wavenumber: float, persistence: float) -> np.ndarray:
        """A smooth random field that is constant round each circle of latitude."""
        return _waves(rng, grid.isel(lon=[0]), wavenumber, persistence)

    summer = -np.cos(2 * np.pi * (month % 12) / 12) * np.sin(np.radians(north))
    poleward, tropics = np.sin(np.radians(north)) ** 2, np.exp(-((north / 20) ** 2))
    dust = np.exp(-(((north - 18) / 12) ** 2) - ((lon - 5) / 35) ** 2)
    background = (0.07 + 0.06 * (1 - poleward) + 0.3 * dust) * (1 + 0.3 * summer)
    haze = noise((0.1, 2, 0.8), (0.13, 5, 0.4), (0.08, 14, 0.1)) + 0.12 * zonal_noise(4, 0.8)
    aod = background * np.exp(haze) + volcanic * np.exp(noise((0.1, 3, 0.5)))

    # LWR and T50 respond to last month's aerosol: the eruption's, and a little of the haze.
    forcing = last_volcanic + 0.1 * np.concatenate([np.zeros_like(haze[:1]), haze[:-1]])
    clouds = noise((0.5, 2, 0.6), (0.7, 6, 0.3), (0.5, 14, 0.0)) + 0.7 * zonal_noise(4, 0.6)
    lwr = 265 - 95 * poleward + 25 * summer - 22 * forcing + (2 + 2 * tropics) * clouds

    biennial = 1.1 * _qbo(month) * tropics
    waves = (0.7 + 2.3 * poleward) * noise((0.6, 2, 0.4), (0.35, 4.5, 0.2), (0.08, 14, 0.0))
    waves += (0.7 + 1.3 * poleward) * zonal_noise(4, 0.6)
    t50 = 207 + 9 * (1 - tropics) + 14 * summer * poleward + biennial + waves
    t50 += 22 * forcing * (1 - 0.8 * poleward)
    if el_nino:
        t50 -= 1.4 * _enso(month) * np.exp(-((north / 30) ** 2))

    def variable(values: np.ndarray, long_name: str, units: str) -> tuple:
        return DIMS, values, {"long_name": long_name, "units": units, "synthetic": 1}

    fields = {
        "AOD": variable(aod, "Synthetic aerosol optical depth", "1"),
        "LWR": variable(lwr, "Synthetic upwelling longwave flux", "W m-2"),
        "T50": variable(t50, "Synthetic air temperature at 50 hPa", "K"),
    }
    coords = {"time": first_days(MONTHS), "lat": lat, "lon": lon}
    return xr.Dataset(fields, coords, {"title": "Synthetic stand-in for MERRA-2", "synthetic": 1})


def synthetic_indices() -> xr.Dataset:
    """The ENSO and QBO indices over time, which hide part of the eruption's warming."""
    indices = {}
    for name, values in (("ENSO", _enso(MONTHS)), ("QBO", _qbo(MONTHS))):
        indices[name] = "time", values, {"long_name": f"Synthetic {name} index", "synthetic": 1}
    return xr.Dataset(indices, {"time": first_days(MONTHS)}, {"synthetic": 1})


def _qbo(month: np.ndarray) -> np.ndarray:
    """The quasi-biennial oscillation, as a sine wave with a period of 28 months."""
    return np.sin(2 * np.pi * month / 28)


def _enso(month: np.ndarray) -> np.ndarray:
    """The El Nino index, as a sum of Gaussian bumps in time."""
    years = month / 12
    bumps = [size * np.exp(-0.5 * ((years - peak) / sd) ** 2) for peak, size, sd in ENSO_EPISODES]
    return np.sum(bumps, axis=0)


def _eruption_aod(month: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The eruption's optical depth: it builds for a season, spreads polewards and decays."""
    age = np.maximum(month - ERUPTION_MONTH + 0.5, 0)
    centre, width = ERUPTION_LATITUDE * np.exp(-age / 4), 14 + 8 * age
    strength = 0.34 * (1 - np.exp(-age / 1.5)) * np.exp(-age / 12)
    return strength * np.exp(-(((lat - centre) / width) ** 2))


def _waves(
    rng: np.random.Generator, grid: xr.Dataset, wavenumber: float, persistence: float
) -> np.ndarray:
    """A smooth random field (time, lat, lon) with a variance of about 1.

    It is a sum of plane waves through the globe. `wavenumber` is their typical frequency, in
    radians per Earth radius, and their amplitudes are AR(1) with the coefficient `persistence`.
    """
    n_waves = 200
    east, north = np.meshgrid(np.radians(grid.lon.values), np.radians(grid.lat.values))
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    # Shorter waves along the polar axis make features that are long from east to west.
    wave_vectors = wavenumber * rng.standard_normal((n_waves, 3)) * [0.6, 0.6, 1.2]
    phases = rng.uniform(0, 2 * np.pi, (n_waves, 1, 1))
    patterns = np.sqrt(2 / n_waves) * np.cos(np.tensordot(wave_vectors, points, axes=1) + phases)
    amplitudes = rng.standard_normal((len(MONTHS), n_waves))
    for month in range(1, len(MONTHS)):
        amplitudes[month] *= np.sqrt(1 - persistence**2)
        amplitudes[month] += persistence * amplitudes[month - 1]
    return np.tensordot(amplitudes, patterns, axes=1)
