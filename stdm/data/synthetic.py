"""An invented atmosphere with an eruption in it: the offline stand-in for MERRA-2.

It is not drawn from the model. An aerosol veil spreads from the tropics and decays, dims the
outgoing longwave radiation and warms the stratosphere a month later, under seasons and weather.
A biennial swing hides a little of that warming, and an optional El Nino hides much more.
"""

import numpy as np
import xarray as xr

from stdm.data.grids import global_grid
from stdm.data.layout import DIMS
from stdm.data.months import first_days
from stdm.errors import true_or_false, whole_number, within_memory

FIRST_YEAR, LAST_YEAR = 1984, 1995
ERUPTION_MONTH = 12 * 1991 + 5
ERUPTION_LATITUDE = 15.0
MONTHS = np.arange(12 * FIRST_YEAR, 12 * (LAST_YEAR + 1))
# The invented El Ninos and La Ninas: each one's peak in years, size, and width in years.
EPISODES = (
    (1984.9, -0.9, 0.5),
    (1987.3, 1.5, 0.45),
    (1988.9, -1.7, 0.4),
    (1992.1, 1.7, 0.45),
    (1994.9, 1.1, 0.25),
    (1995.9, -0.8, 0.3),
)


@within_memory("Lower n_lat and n_lon.")
def synthetic_fields(
    seed: int = 0, n_lat: int = 48, n_lon: int = 96, *, el_nino: bool = False, eruption: bool = True
) -> xr.Dataset:
    """Synthetic monthly AOD, LWR (W m-2) and T50 (K) for 1984-1995. A seed fixes the weather.

    el_nino    the ENSO of `open_indices("synthetic")` cools T50, and peaks just after the eruption
    eruption   False gives the same years without it, and so its true effect
    """
    true_or_false("el_nino", el_nino)
    true_or_false("eruption", eruption)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    grid = global_grid(whole_number("n_lat", n_lat, 2), whole_number("n_lon", n_lon, 2))
    lat, lon = grid.lat.values, grid.lon.values
    month, north = MONTHS[:, None, None], lat[:, None]
    veil, last_veil = (eruption * _veil(month - lag, north) for lag in (0, 1))

    def weather(*scales: tuple[float, float, float]) -> np.ndarray:
        return np.sum(
            [size * _waves(rng, lat, lon, len(MONTHS), *kind) for size, *kind in scales], axis=0
        )

    def rings(wavenumber: float, persistence: float) -> np.ndarray:
        """Variations that are the same all round a circle of latitude."""
        return _waves(rng, lat, lon[:1], len(MONTHS), wavenumber, persistence)

    summer = -np.cos(2 * np.pi * (month % 12) / 12) * np.sin(np.radians(north))
    poleward, tropics = np.sin(np.radians(north)) ** 2, np.exp(-((north / 20) ** 2))
    dust = np.exp(-(((north - 18) / 12) ** 2) - ((lon - 5) / 35) ** 2)
    background = (0.07 + 0.06 * (1 - poleward) + 0.3 * dust) * (1 + 0.3 * summer)
    haze = weather((0.1, 2, 0.8), (0.13, 5, 0.4), (0.08, 14, 0.1)) + 0.12 * rings(4, 0.8)
    aod = background * np.exp(haze) + veil * np.exp(weather((0.1, 3, 0.5)))

    last_month = last_veil + 0.1 * np.concatenate([np.zeros_like(haze[:1]), haze[:-1]])
    clouds = weather((0.5, 2, 0.6), (0.7, 6, 0.3), (0.5, 14, 0.0)) + 0.7 * rings(4, 0.6)
    lwr = 265 - 95 * poleward + 25 * summer - 22 * last_month + (2 + 2 * tropics) * clouds

    biennial = 1.1 * _qbo(month) * tropics
    waves = (0.7 + 2.3 * poleward) * weather((0.6, 2, 0.4), (0.35, 4.5, 0.2), (0.08, 14, 0.0))
    waves += (0.7 + 1.3 * poleward) * rings(4, 0.6)
    t50 = 207 + 9 * (1 - tropics) + 14 * summer * poleward + biennial + waves
    t50 += 22 * last_month * (1 - 0.8 * poleward)
    if el_nino:
        t50 -= 1.4 * _enso(month) * np.exp(-((north / 30) ** 2))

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
        coords={"time": first_days(MONTHS), "lat": lat, "lon": lon},
        attrs={"title": "Synthetic stand-in for MERRA-2", "synthetic": 1},
    )


def synthetic_indices() -> xr.Dataset:
    """The two swings that hide part of the eruption's warming."""
    described = {"ENSO": _enso(MONTHS), "QBO": _qbo(MONTHS)}
    return xr.Dataset(
        {
            name: ("time", values, {"long_name": f"Synthetic {name} index", "synthetic": 1})
            for name, values in described.items()
        },
        coords={"time": first_days(MONTHS)},
        attrs={"synthetic": 1},
    )


def _qbo(month: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * month / 28)


def _enso(month: np.ndarray) -> np.ndarray:
    years = month / 12
    bumps = [size * np.exp(-0.5 * ((years - peak) / width) ** 2) for peak, size, width in EPISODES]
    return np.sum(bumps, axis=0)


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
