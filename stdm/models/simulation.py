"""Drawing data from a model, to check that known parameters can be recovered."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stdm.data.grids import global_grid
from stdm.data.months import first_days, parse_month
from stdm.data.sites import Sites
from stdm.errors import InputError, instance, listed, numbers, warn, whole_number, within_memory
from stdm.models.evolution import Innovations
from stdm.models.model import Model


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
    **terms: ArrayLike,
) -> xr.Dataset:
    """Simulate fields on a regular global grid, from a model with known parameters.

    Parameters
    ----------
    model : Model
        The model, with K basis functions. The observation noise is white, except under
        `Model.climate()`. There it is weather: smooth in space and correlated in time.
    A : array_like of shape (M, M, K)
        The transition coefficients of M fields, over (target, source, basis).
    tau2 : float or array_like
        The innovation variance: one number, one for each field, or an array (field, layer).
    sigma2 : float or array_like
        The noise variance: one number, one for each field, or an array (time, field).
    months : int, default 144
        The length of the record.
    n_lat, n_lon : int, default 24 and 48
        The numbers of rows and columns of the grid.
    names : sequence of str, optional
        The names of the fields. The default is "Y1", "Y2" and so on.
    start : str, default "1984-01"
        The first month.
    spin_up : int, default 100
        The number of months that are simulated first and dropped. The states start standard normal.
    seed : int, default 0
        The seed of the random numbers.
    memory : float, optional
        For `Model.climate()` only: the weather's correlation from month to month. The default is
        0.5, or 0 if the model has ``memory=False``.
    **terms : array_like
        The parameters that the model's options add: `transport`, `A_earlier`, `loading` or
        `local_factor`. Each is a number, or has the shape of one draw of it in a fit's posterior.

    Returns
    -------
    xarray.Dataset
        A variable for each field over (time, lat, lon), marked as synthetic.

    Warns
    -----
    UserWarning
        If the model has one of the `terms` and it is not given. The data are simulated without it.

    See Also
    --------
    synthetic_fields : A ready-made imitation of the paper's data.

    Examples
    --------
    >>> import stdm
    >>> import numpy as np
    >>> model = stdm.Model.paper(level=1)
    >>> A = np.full((1, 1, model.size), 0.8)
    >>> y = stdm.simulate(model, A, tau2=1.0, sigma2=0.1, months=24, n_lat=6, n_lon=12)
    >>> y["Y1"].dims, y["Y1"].shape
    (('time', 'lat', 'lon'), (24, 6, 12))
    """
    model, A = instance("model", model, Model), numbers("A", A)
    if A.ndim != 3 or A.shape[1:] != (len(A), model.size) or not np.isfinite(A).all():
        raise InputError(f"A must be finite, with shape (M, M, {model.size}), not {A.shape}.")
    n_fields, months = len(A), whole_number("months", months, 1)
    names = [f"Y{number + 1}" for number in range(n_fields)] if names is None else names
    is_flat = isinstance(names, Collection) and np.ndim(list(names)) == 1
    if not is_flat or len(set(map(str, names))) != n_fields:
        raise InputError(f"names must hold {n_fields} different names, not {names!r}.")
    tau2 = numbers("tau2", tau2)
    tau2 = tau2.reshape(-1, 1) if tau2.ndim < 2 else tau2
    parameters = {"A": A, "tau2": _checked_array("tau2", tau2, (n_fields, len(model.layers)))}
    parameters |= _checked_terms(model.family.simulated_terms(n_fields), terms)
    sigma = np.sqrt(_checked_array("sigma2", sigma2, (months, n_fields)))
    grid = global_grid(whole_number("n_lat", n_lat, 1), whole_number("n_lon", n_lon, 1))
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    transition, innovations = model.family.transition(parameters), Innovations(model, parameters)

    with within_memory("Lower months, n_lat or n_lon."):
        sites, states = Sites.of(grid), [rng.standard_normal((n_fields, model.size))]
        for _ in range(whole_number("spin_up", spin_up, 0) + months):
            states.append(transition.step(states) + innovations.draw(rng))
        y = np.array(states[-months:]) @ model.basis(*sites.points).T
        settings = {} if memory is None else {"memory": memory}
        noise = model.family.simulated_noise(sites.points, sigma.shape, rng, **settings)
        y += sigma[:, :, None] * noise

    time = first_days(parse_month("start", start) + np.arange(months))
    return xr.Dataset(
        {name: sites.labelled(y[:, index], time=time) for index, name in enumerate(names)},
        attrs={"title": "Simulated from the model", "synthetic": 1},
    )


def _checked_terms(
    shapes: dict[str, tuple[int, ...]], terms: dict[str, ArrayLike]
) -> dict[str, np.ndarray]:
    """Check the user's terms against the model's `shapes`, and warn of any that were left out."""
    if unknown := set(terms) - set(shapes):
        raise InputError(
            f"This model has no term {listed(sorted(unknown))}. Drop it, or give a model with the "
            "matching option: transport, lags, correlated or local_variances."
        )
    for name in sorted(set(shapes) - set(terms)):
        warn(
            f"The model has the term {name}, but it was not given, so these data have none. To "
            f"simulate it, pass {name}= with a number, or an array of shape {shapes[name]}."
        )
    return {name: _checked_array(name, values, shapes[name]) for name, values in terms.items()}


def _checked_array(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast a parameter to `shape`. It must be finite, and not negative if it is a variance."""
    values = numbers(name, value)
    try:
        values = np.broadcast_to(values, shape)
    except ValueError as error:
        raise InputError(f"{name} must be numbers that fit the shape {shape}.") from error
    if name in ("tau2", "sigma2", "local_factor") and not (values >= 0).all():
        raise InputError(f"{name} is a variance, and must be finite and not negative.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite.")
    return values
