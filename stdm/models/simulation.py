"""Drawing data from a model, to check that known parameters can be recovered."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stdm.data.grids import global_grid
from stdm.data.months import first_days, parse_month
from stdm.data.sites import Sites
from stdm.errors import InputError, instance, listed, numbers, whole_number, within_memory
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
    """Fields on a regular global grid, given A (target, source, basis).

    `tau2` and `sigma2` are each a number, one number for each field, or whole: (field, layer) and
    (time, field). The states start standard normal, and the first `spin_up` months are dropped.

    `terms` are those that the model's options add: transport, A_earlier, loading or local_factor.
    Each is a number, or is shaped as one draw of it in a fit's posterior.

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
    tau2 = numbers("tau2", tau2)
    tau2 = tau2.reshape(-1, 1) if tau2.ndim < 2 else tau2
    parameters = {"A": A, "tau2": _shaped("tau2", tau2, (n_fields, len(model.layers)))}
    parameters |= _further_terms(model.family.simulated_terms(n_fields), terms)
    sigma = np.sqrt(_shaped("sigma2", sigma2, (months, n_fields)))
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


def _further_terms(
    shapes: dict[str, tuple[int, ...]], given: dict[str, ArrayLike]
) -> dict[str, np.ndarray]:
    if unknown := set(given) - set(shapes):
        raise InputError(
            f"This model has no term {listed(sorted(unknown))}. Drop it, or give a model with the "
            "matching option: transport, lags, correlated or local_variances."
        )
    for name in sorted(set(shapes) - set(given)):
        warnings.warn(
            f"The model has the term {name}, but it was not given, so these data have none. To "
            f"simulate it, pass {name}= with a number, or an array of shape {shapes[name]}.",
            stacklevel=3,
        )
    return {name: _shaped(name, values, shapes[name]) for name, values in given.items()}


def _shaped(name: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = numbers(name, given)
    try:
        values = np.broadcast_to(values, shape)
    except ValueError as error:
        raise InputError(f"{name} must be numbers that fit the shape {shape}.") from error
    if name in ("tau2", "sigma2", "local_factor") and not (values >= 0).all():
        raise InputError(f"{name} is a variance, and must be finite and not negative.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite.")
    return values
