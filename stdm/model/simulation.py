"""Drawing data from the model, to check that known parameters can be recovered."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu

from stdm.data.grids import global_grid
from stdm.data.layout import DIMS, cell_locations
from stdm.data.months import first_days, parse_month
from stdm.errors import InputError, finite_number, instance, numbers, whole_number
from stdm.model.dynamics import Model
from stdm.model.noise import FIRST_WEIGHTS, MAX_CELLS, Points
from stdm.model.weather import Weather


def simulate(
    model: Model,
    A: ArrayLike,
    tau2: ArrayLike,
    sigma2: ArrayLike,
    *,
    months: int = 144,
    n_lat: int = 24,
    n_lon: int = 48,
    names: Sequence[str] | None = None,
    start: str = "1984-01",
    spin_up: int = 100,
    seed: int = 0,
    memory: float | None = None,
) -> xr.Dataset:
    """Fields on a regular global grid, given A (target, source, basis).

    `tau2` and `sigma2` are each a number, one number for each field, or whole: (field, layer) and
    (time, field). The states start standard normal, and the first `spin_up` months are dropped.

    The noise is white, except under `Model.climate()`. There it is weather of variance `sigma2`:
    smooth in space, and with the correlation `memory` (0.5 unless given) from month to month.
    """
    model, A = instance("model", model, Model), numbers("A", A)
    if A.ndim != 3 or A.shape[1:] != (len(A), model.size) or not np.isfinite(A).all():
        raise InputError(f"A must be finite, with shape (M, M, {model.size}), not {A.shape}.")
    n_fields, months = len(A), whole_number("months", months, 1)
    names = [f"Y{number + 1}" for number in range(n_fields)] if names is None else names
    if (
        not isinstance(names, Collection)
        or np.ndim(list(names)) != 1
        or len(set(map(str, names))) != n_fields
    ):
        raise InputError(f"names must hold {n_fields} different names, not {names!r}.")
    tau2, sigma2 = numbers("tau2", tau2), numbers("sigma2", sigma2)
    by_layer = tau2.reshape(-1, 1) if tau2.ndim < 2 else tau2
    tau = _roots("tau2", by_layer, (n_fields, len(model.layers)))[:, model.layer_of]
    sigma = _roots("sigma2", sigma2, (months, n_fields))
    grid = global_grid(whole_number("n_lat", n_lat, 1), whole_number("n_lon", n_lon, 1))
    lat, lon = grid.lat.values, grid.lon.values

    rng, sar = np.random.default_rng(whole_number("seed", seed, 0)), splu(model.sar().tocsc())
    states = [rng.standard_normal(tau.shape)]
    for _ in range(whole_number("spin_up", spin_up, 0) + months):
        innovation = sar.solve((tau * rng.standard_normal(tau.shape)).T).T
        states.append(np.einsum("ijk,jk->ik", A, states[-1]) + innovation)
    y = np.array(states[-months:]) @ model.basis(*np.meshgrid(lon, lat)).T
    if model.is_climate:
        usual_memory = 0.5 if model.memory else 0.0
        weather = _weather(cell_locations(grid), usual_memory if memory is None else memory)
        noise = np.stack([weather.draw(months, rng) for _ in names], axis=1)
    elif memory is None:
        noise = rng.standard_normal(y.shape)
    else:
        raise InputError("Only the weather of Model.climate() has memory. Use it, or drop memory.")
    y += sigma[:, :, None] * noise
    time = first_days(parse_month("start", start) + np.arange(months))
    return xr.Dataset(
        {name: (DIMS, y[:, i].reshape(months, n_lat, n_lon)) for i, name in enumerate(names)},
        coords={"time": time, "lat": lat, "lon": lon},
        attrs={"title": "Simulated from the model", "synthetic": 1},
    )


def _weather(cells: Points, memory: float) -> Weather:
    rho = finite_number("memory", memory, -1, 1)
    if len(cells[0]) > MAX_CELLS:
        raise InputError(f"Weather takes at most {MAX_CELLS} cells. Simulate 48 x 96 or coarser.")
    weights = np.array(FIRST_WEIGHTS) / sum(FIRST_WEIGHTS)
    return Weather(cells, np.ones((12, len(cells[0]))), rho, weights * (1 - rho**2))


def _roots(name: str, variances: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(variances, dtype=float), shape)
    except ValueError as error:
        raise InputError(f"{name} must be numbers that fit the shape {shape}.") from error
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} is a variance, and must be finite and not negative.")
    return np.sqrt(values)
