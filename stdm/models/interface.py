"""The questions that a model answers. A new model subclasses `Family`, and joins `FAMILIES`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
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


class Workload(NamedTuple):
    """How a fit is to be run."""

    engine: str  # "auto", until the model's `Cost` has chosen
    max_cg_iterations: int
    jobs: int
    will_predict: bool
    bytes_available: float  # the memory that this process may use
    bytes_for_draws: int  # what the kept draws and states will take


class Cost(NamedTuple):
    seconds: float  # of a sweep
    memory: dict[str, int]  # bytes, by what to change in order to need fewer
    scratch: dict[str, int] = {}  # the same, for what is needed only while a chain runs
    engine: str = "ffbs"


class Horizon(NamedTuple):
    """What a forecast is to cover."""

    months: int
    points: Points
    probability: float
    covariates: xr.Dataset | None  # their future values, if given


class Predictor(ABC):
    """One field's predictive distribution, on arrays. `chosen` (T, points) marks what is wanted."""

    state_draws: np.ndarray  # (S, T, K) for the kept draws

    @abstractmethod
    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """(2, values) mean and sd."""

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        """(values, size or S) joint draws. This default is right only for independent errors."""
        mean, sd = self.moments(points, chosen)[:, :, None]
        return mean + sd * rng.standard_normal((len(mean), size or len(self.state_draws)))

    def residuals(self) -> np.ndarray:
        """(T, N) the data less the layers, in standard deviations of the noise."""
        raise InputError("This model gives no residuals. Compare its predictions with the data.")

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """(T, N) from one kept draw of the states, with fresh noise and the same gaps."""
        raise InputError("This model gives no replicates. Use fit.predictive_draws.")


def without_unused_points(points: Points, chosen: np.ndarray) -> tuple[Points, np.ndarray]:
    """Both, without the points that are never chosen."""
    used = chosen.any(axis=0)
    return (points[0][used], points[1][used]), chosen[:, used]


class Fitted(Protocol):
    """What a model may read of a `stdm.Fit`."""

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
    """The method behind a `Model`. Only `dims`, `cost`, `prepare` and `predictor` are required."""

    settings_type: ClassVar[type[Model]] = Model  # a subclass, if it has settings of its own
    needs_anomalies: ClassVar[bool] = True  # or else it takes fields in their own units
    takes_covariates: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def check_settings(self) -> None:  # noqa: B027
        """Refuse a Model whose settings do not go together."""

    def preset(self) -> tuple[str, Model]:
        """Its title, and the model that is usually meant by that."""
        return f"{type(self).__name__} model", self.model

    # Fitting

    @abstractmethod
    def dims(self, data: SiteData) -> dict[str, tuple[str, ...]]:
        """The parameters that go into the posterior, each with its dimensions."""

    def coords(self, data: SiteData) -> dict[str, Any]:
        """The labels along those dimensions."""
        names, bases = np.array(data.observed.field), np.arange(self.model.size)
        coords = {"time": data.observed.time.values, "field": names, "basis": bases}
        coords |= {"target": names, "source": names}
        return coords | {"layer": np.arange(len(self.model.layers))}

    @abstractmethod
    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        """Refuse what the model cannot fit, and say what the rest would take. It must be quick."""

    @abstractmethod
    def prepare(
        self, data: SiteData, priors: Priors, workload: Workload
    ) -> tuple[Sampler, xr.Dataset]:
        """The sampler for these data, and what was estimated beforehand: the Fit's `noise`."""

    def finish(self, fit: Fitted, draws: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Make any last changes to a new fit, given all of its draws (chain, draw, ...)."""

    # Reading a fit

    def estimated(self, n_fields: int) -> dict[str, xr.DataArray]:
        """For each parameter with fixed or repeated entries, True at the others."""
        return {"A": xr.DataArray(self.model.free_blocks(n_fields), dims=("target", "source"))}

    def units(self, fit: Fitted) -> np.ndarray:
        """(M,) what each field was divided by, before the priors applied to it."""
        return np.ones(len(fit.data.fields))

    def transition_variances(self, priors: Priors) -> tuple[float, float]:
        """The prior variance of an own and of a cross term of A, on average over the basis."""
        variance = self.model.transition_variance(priors.lam)
        return variance, variance

    @abstractmethod
    def predictor(self, fit: Fitted, field: int) -> Predictor: ...

    def transition(self, parameters: Mapping[str, np.ndarray]) -> Transition:
        """The mean of the evolution equation, for one or many draws of the parameters."""
        return Transition(parameters["A"])

    def forecast(self, fit: Fitted, ahead: Horizon, rng: np.random.Generator) -> np.ndarray:
        """(4, months, M, points) mean, sd, lower and upper, for the months after the data."""
        raise InputError("This model does not forecast. Fit stdm.Model.climate().")

    # Simulating

    def simulated_terms(self, n_fields: int) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that this model's options add to the evolution."""
        return {}

    def simulated_noise(
        self, points: Points, shape: tuple[int, int], rng: np.random.Generator, **settings: float
    ) -> np.ndarray:
        """(T, M, N) noise of variance 1, for `shape` (T, M)."""
        if settings:
            raise InputError(
                f"Only Model.climate() takes {min(settings)}. Use it, or drop {min(settings)}."
            )
        return rng.standard_normal((*shape, len(points[0])))
