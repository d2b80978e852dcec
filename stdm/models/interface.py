"""What a model must provide. A new model subclasses `Family`, and is listed in `model.FAMILIES`.

Shapes use T for months, M for fields, N for the data's sites, K for basis functions, and S for the
draws whose states were kept. `points` is a pair of arrays, longitudes and latitudes in degrees.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from stdm.data.regions import Points
from stdm.data.sites import SiteData
from stdm.errors import InputError
from stdm.models.evolution import Transition
from stdm.models.model import Model
from stdm.models.priors import Priors
from stdm.models.sampler import Sampler

_NO_LIKELIHOOD = (
    "This model gives no likelihood for whole maps, which compare and to_arviz need. Fit "
    "Model.paper() or Model.layered(). To score the climate model, use stdm.hindcast and "
    "stdm.score_hindcasts, and to open it in ArviZ, save the fit."
)


class Workload(NamedTuple):
    """How a fit is to be run, and with how much memory."""

    engine: str  # "ffbs" or "cg"; it may be "auto" until `Family.cost` has chosen
    max_cg_iterations: int
    jobs: int  # the number of chains that run at once
    will_predict: bool  # whether draws of the states are kept
    bytes_available: float  # the memory that this process may use
    bytes_for_draws: int  # what the kept draws and states will take


class Cost(NamedTuple):
    """A model's estimate of the time and memory that a fit will take."""

    seconds: float  # for one sweep of one chain
    # The bytes needed, in parts. Each part's key says how to shrink it, such as "lower the level".
    # If the fit is too large, the error message quotes the key of the largest part.
    memory: dict[str, int]
    scratch: dict[str, int] = {}  # further parts, which are needed only while a chain runs
    engine: str = "ffbs"  # the engine that this estimate is for


class Horizon(NamedTuple):
    """The months and locations that a forecast is to cover."""

    months: int
    points: Points
    probability: float  # of the central interval
    covariates: xr.Dataset | None  # future values of the covariates, if the user gave them


class Predictor(ABC):
    """One field's predictive distribution, on arrays.

    `chosen` is a boolean mask (T, points) of the values to predict. Results list those values month
    by month.
    """

    state_draws: np.ndarray  # (S, T, K) the kept draws of this field's states

    @abstractmethod
    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """Return the predictive mean and standard deviation, stacked as (2, values)."""

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        """Return joint predictive draws (values, size), where `size` defaults to S.

        This default draws every value separately, so it is right only for independent errors.
        """
        mean, sd = self.moments(points, chosen)[:, :, None]
        return mean + sd * rng.standard_normal((len(mean), size or len(self.state_draws)))

    def residuals(self) -> np.ndarray:
        """Return the data minus the fitted layers (T, N), in standard deviations of the noise."""
        raise InputError("This model gives no residuals. Compare its predictions with the data.")

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate data (T, N) from one kept draw's states, with new noise and the same gaps."""
        raise InputError("This model gives no replicates. Use fit.predictive_draws.")


def without_unused_points(points: Points, chosen: np.ndarray) -> tuple[Points, np.ndarray]:
    """Remove from `points` and from the mask `chosen` the points that no month chooses."""
    used = chosen.any(axis=0)
    return (points[0][used], points[1][used]), chosen[:, used]


class Filter(ABC):
    """A fit's Kalman filter over a record, which starts in the fit's first month and may run on."""

    @abstractmethod
    def log_likelihoods(self, draw: dict[str, np.ndarray]) -> np.ndarray:
        """Return each month's log density (T,) given the earlier months and one posterior draw."""

    @abstractmethod
    def hindcasts(self, first: int, leads: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Forecast `leads` months ahead from each month, from the one with the index `first` on.

        Returns the means and sds (2, leads, starts, M, N), and the log predictive density of each
        month after the first start, given the months before it.
        """


class Fitted(Protocol):
    """The attributes of a `stdm.Fit` that a model may read."""

    @property
    def data(self) -> SiteData: ...
    @property
    def priors(self) -> Priors: ...
    @property
    def posterior(self) -> xr.Dataset: ...
    @property
    def states(self) -> xr.Dataset: ...
    @property
    def noise(self) -> xr.Dataset: ...
    @property
    def predictors(self) -> list[Any]: ...


class Family(ABC):
    """The methods that fit one kind of `Model`, predict from it and simulate it.

    A subclass must define `dims`, `cost`, `prepare` and `predictor`. The other methods' defaults,
    and `Fit`'s summaries of the dynamics, assume that the parameters include the transition
    coefficients "A" over (target, source, basis).
    """

    settings_type: ClassVar[type[Model]] = Model  # a subclass, if it has settings of its own
    needs_anomalies: ClassVar[bool] = True  # False if it takes fields in their own units
    takes_covariates: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def check_settings(self) -> None:  # noqa: B027
        """Raise InputError if the model's settings do not go together."""

    def preset(self) -> tuple[str, Model]:
        """Return a title for this kind of model, and the default model that the title refers to."""
        return f"{type(self).__name__} model", self.model

    # Fitting

    @abstractmethod
    def dims(self, data: SiteData) -> dict[str, tuple[str, ...]]:
        """Name the parameters that go into the posterior, each with its dimensions."""

    def coords(self, data: SiteData) -> dict[str, Any]:
        """Return the labels along the dimensions of the parameters and of the states."""
        names, basis_indices = np.array(data.observed.field), np.arange(self.model.size)
        coords = {"time": data.observed.time.values, "field": names, "basis": basis_indices}
        coords |= {"target": names, "source": names}
        return coords | {"layer": np.arange(len(self.model.layers))}

    @abstractmethod
    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        """Estimate a fit's time and memory quickly, or raise InputError if it cannot be made."""

    @abstractmethod
    def prepare(
        self, data: SiteData, priors: Priors, workload: Workload
    ) -> tuple[Sampler, xr.Dataset]:
        """Return the sampler for the data, and the Dataset that becomes `Fit.noise`.

        That holds whatever the model estimates before sampling and needs again to predict, such
        as the spatial covariance of the observation noise. It may be empty.
        """

    def finish(self, fit: Fitted, draws: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Make any last changes to a new fit, given all of its draws (chain, draw, ...)."""

    # Reading a fit

    def estimated(self, fields: Sequence[str]) -> dict[str, xr.DataArray]:
        """For each parameter that has fixed or repeated entries, return a mask of the free ones."""
        return {"A": xr.DataArray(self.model.free_blocks(fields), dims=("target", "source"))}

    def units(self, fit: Fitted) -> np.ndarray:
        """Return scale factors (M,): the priors apply to each field divided by its factor."""
        return np.ones(len(fit.data.fields))

    def transition_variances(self, priors: Priors, fields: Sequence[str]) -> np.ndarray:
        """Return the prior variance (M, M) of A in each block, averaged over the basis."""
        return np.vectorize(self.model.transition_variance)(priors.transition_lam(fields))

    def log_prior(self, fit: Fitted, draws: xr.Dataset) -> xr.Dataset:
        """Return each parameter's log prior density (chain, draw) at some of a fit's draws."""
        raise InputError(_NO_LIKELIHOOD)

    def kalman_filter(self, fit: Fitted, y: np.ndarray) -> Filter:
        """Return a fit's filter over the record y (T, M, N), which starts in its first month."""
        raise InputError(_NO_LIKELIHOOD)

    @abstractmethod
    def predictor(self, fit: Fitted, field: int) -> Predictor:
        """Build the predictive distribution of the field with this index."""

    def transition(self, parameters: Mapping[str, np.ndarray]) -> Transition:
        """Return the mean of the evolution equation, for one or many draws of the parameters."""
        return Transition(parameters["A"])

    def forecast(self, fit: Fitted, ahead: Horizon, rng: np.random.Generator) -> np.ndarray:
        """Return the mean, sd, lower and upper (4, months, M, points) of months after the data."""
        raise InputError("This model does not forecast. Fit stdm.Model.climate().")

    # Simulating

    def simulated_terms(self, n_fields: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of each parameter that the model's options add to the evolution."""
        return {}

    def simulated_noise(
        self, points: Points, shape: tuple[int, int], rng: np.random.Generator, **settings: float
    ) -> np.ndarray:
        """Draw observation noise (T, M, points) of variance 1, where `shape` is (T, M)."""
        if settings:
            name = min(settings)  # white noise has no settings; name the first in the alphabet
            raise InputError(f"Only Model.climate() takes {name}. Use it, or drop {name}.")
        return rng.standard_normal((*shape, len(points[0])))
