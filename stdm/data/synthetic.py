"""An invented atmosphere with an eruption in it: the offline stand-in for MERRA-2.

It is not drawn from the model. An aerosol veil spreads from the tropics and decays, dims the
outgoing longwave radiation and warms the stratosphere a month later, under seasons and weather.
"""

import numpy as np
import xarray as xr

from stdm.data.grids import global_grid
from stdm.data.layout import DIMS
from stdm.data.months import first_days
from stdm.errors import whole_number

FIRST_YEAR, LAST_YEAR = 1984, 1995
ERUPTION_MONTH = 12 * 1991 + 5
ERUPTION_LATITUDE = 15.0


def synthetic_fields(seed: int = 0, n_lat: int = 48, n_lon: int = 96) -> xr.Dataset:
    """Synthetic monthly AOD, LWR (W m-2) and T50 (K) for 1984-1995. A seed fixes the weather."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    grid = global_grid(whole_number("n_lat", n_lat, 2), whole_number("n_lon", n_lon, 2))
    lat, lon = grid.lat.values, grid.lon.values
    months = np.arange(12 * FIRST_YEAR, 12 * (LAST_YEAR + 1))
    month, north = months[:, None, None], lat[:, None]

    def weather(*scales: tuple[float, float, float]) -> np.ndarray:
        return np.sum(
            [size * _waves(rng, lat, lon, len(months), *kind) for size, *kind in scales], axis=0
        )

    def rings(wavenumber: float, persistence: float) -> np.ndarray:
        """Variations that are the same all round a circle of latitude."""
        return _waves(rng, lat, lon[:1], len(months), wavenumber, persistence)

    summer = -np.cos(2 * np.pi * (month % 12) / 12) * np.sin(np.radians(north))
    poleward, tropics = np.sin(np.radians(north)) ** 2, np.exp(-((north / 20) ** 2))
    dust = np.exp(-(((north - 18) / 12) ** 2) - ((lon - 5) / 35) ** 2)
    background = (0.07 + 0.06 * (1 - poleward) + 0.3 * dust) * (1 + 0.3 * summer)
    haze = weather((0.1, 2, 0.8), (0.13, 5, 0.4), (0.08, 14, 0.1)) + 0.12 * rings(4, 0.8)
    aod = background * np.exp(haze) + _veil(month, north) * np.exp(weather((0.1, 3, 0.5)))

    last_month = _veil(month - 1, north) + 0.1 * np.concatenate(
        [np.zeros_like(haze[:1]), haze[:-1]]
    )
    clouds = weather((0.5, 2, 0.6), (0.7, 6, 0.3), (0.5, 14, 0.0)) + 0.7 * rings(4, 0.6)
    lwr = 265 - 95 * poleward + 25 * summer - 22 * last_month + (2 + 2 * tropics) * clouds

    biennial = 1.1 * np.sin(2 * np.pi * month / 28) * tropics
    waves = (0.7 + 2.3 * poleward) * weather((0.6, 2, 0.4), (0.35, 4.5, 0.2), (0.08, 14, 0.0))
    waves += (0.7 + 1.3 * poleward) * rings(4, 0.6)
    t50 = 207 + 9 * (1 - tropics) + 14 * summer * poleward + biennial + waves
    t50 += 22 * last_month * (1 - 0.8 * poleward)

    described = {
        "AOD": (aod, "Synthetic aerosol optical depth", "1"),
        "LWR": (lwr, "Synthetic upwelling longwave flux", "W m-2"),
        "T50": (t50, "Synthetic air temperature at 50 hPa", "K"),
    }
    return xr.Dataset(
        {
            name: (DIMS, values, {"long_name": title, "units": units, "synthetic": 1})
            for name, (values, title, units) in described.items()
        },
        coords={"time": first_days(months), "lat": lat, "lon": lon},
        attrs={"title": "Synthetic stand-in for MERRA-2", "synthetic": 1},
    )


def _veil(month: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The eruption's optical depth: it builds for a season, spreads polewards and decays."""
    age = np.maximum(month - ERUPTION_MONTH + 0.5, 0)
    centre, width = ERUPTION_LATITUDE * np.exp(-age / 4), 14 + 8 * age
    strength = 0.34 * (1 - np.exp(-age / 1.5)) * np.exp(-age / 12)
    return strength * np.exp(-(((lat - centre) / width) ** 2))


def _waves(
    rng: np.random.Generator,
    lat: np.ndarray,
    lon: np.ndarray,
    n_months: int,
    wavenumber: float,
    persistence: float,
) -> np.ndarray:
    """A smooth field of variance about 1: random plane waves with AR(1) amplitudes."""
    n_waves = 200
    east, north = np.meshgrid(np.radians(lon), np.radians(lat))
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    # Shorter waves along the axis make features that are long from east to west.
    directions = wavenumber * rng.standard_normal((n_waves, 3)) * [0.6, 0.6, 1.2]
    phases = rng.uniform(0, 2 * np.pi, (n_waves, 1, 1))
    patterns = np.sqrt(2 / n_waves) * np.cos(np.tensordot(directions, points, axes=1) + phases)
    amplitudes = rng.standard_normal((n_months, n_waves))
    for month in range(1, n_months):
        amplitudes[month] *= np.sqrt(1 - persistence**2)
        amplitudes[month] += persistence * amplitudes[month - 1]
    return np.tensordot(amplitudes, patterns, axes=1)
