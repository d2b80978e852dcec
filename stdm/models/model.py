"""`Model`: the settings that all models share, and the table of models.

Each model has a record of settings, which is a subclass of `Model`, and a `Family` that does its
work. Calling `Model(...)` gives the record that its `noise` names.
"""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import laplacian

from stdm.data.regions import Region, observed_axes, region_of
from stdm.errors import InputError, finite_number, listed, one_of, whole_number
from stdm.models.layers import IcosahedralLayer, Layer, ZonalLayer
from stdm.released import SETTINGS_OF_EVERY_MODEL

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr

    from stdm.models.interface import Family

# A model's `noise` names its family, which is loaded when it is first needed.
FAMILIES = {
    "white": "stdm.models.paper.family:Paper",
    "correlated": "stdm.toolkit.layered.family:Layered",
    "weather": "stdm.toolkit.climate.family:Climate",
}
TRANSITIONS = ("full", "diagonal", "lower", "identity")


class _ChoosesRecord(type):
    """Makes `Model(...)` and `dataclasses.replace` build the record that `noise` names."""

    def __call__(cls: Any, *arguments: Any, **settings: Any) -> Any:
        record = cls
        if cls in (Model, _family_type(cls.noise).settings_type):  # a user's subclass is kept
            record = _family_type(settings.get("noise", cls.noise)).settings_type
        names = [setting.name for setting in dataclasses.fields(record)]
        for name in sorted(settings.keys() - names):
            if name not in SETTINGS_OF_EVERY_MODEL:
                raise InputError(f"This model has no setting {name!r}. It has {listed(names)}.")
            default, refusal = SETTINGS_OF_EVERY_MODEL[name]
            if settings.pop(name) != default:
                raise InputError(refusal.format(name))
        return type.__call__(record, *arguments, **settings)

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """For help, which would otherwise show the signature of `__call__`."""
        named = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return inspect.Signature(
            [*named, inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)]
        )


def _family_type(noise: str) -> type["Family"]:
    return resolve_name(FAMILIES[one_of("noise", noise, FAMILIES)])


@dataclass(frozen=True)
class Model(metaclass=_ChoosesRecord):
    """Layers of basis functions, and what is estimated. The defaults are the paper's.

    transition          "full", "diagonal" (no cross terms), "lower" (a field depends on itself and
                        the fields before it) or "identity" (a random walk)
    local_variances     the innovation variance differs between basis functions
    correlated          fields' innovations in the same month are correlated
    estimate_kappa      each layer's kappa is estimated; Phi keeps its first normalisation
    noise               "white", or "correlated": between cells, and uneven in space and time;
                        or "weather", which makes it the climate model
    transition_step     if given, A is smooth a priori: neighbours differ by about this much
    tau2_scale          multiplies b_tau, since the paper's prior swamps a layer of small variance
    kept                the functions in use, if not all; `fit` sets it for regional data

    For the climate model only:

    trend               each cell's climatology includes a straight line in time
    memory              the weather carries over from month to month
    learned_share       the share of the weather's covariance that a long record's own patterns give
    transport           each band also passes a share to this many neighbours on either side
    lags                the number of earlier months that the layer depends on
    """

    layers: Sequence[Layer]
    transition: str = "full"
    _: KW_ONLY
    noise: str = "white"
    transition_step: float | None = None
    tau2_scale: float = 1.0
    kept: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        layers = tuple(self.layers) if isinstance(self.layers, Sequence) else ()
        if not layers or not all(isinstance(layer, Layer) for layer in layers):
            raise InputError(
                "layers must be a list of stdm.IcosahedralLayer and stdm.ZonalLayer, not "
                f"{self.layers!r}. Model.paper() and Model.layered() are ready-made."
            )
        object.__setattr__(self, "layers", layers)
        object.__setattr__(self, "tau2_scale", finite_number("tau2_scale", self.tau2_scale, 0))
        if self.kept is not None:
            last = sum(layer.size for layer in layers) - 1
            indices = self.kept if isinstance(self.kept, Iterable) else [self.kept]
            kept = sorted({whole_number("kept", index, 0, last) for index in indices})
            object.__setattr__(self, "kept", tuple(kept))
            if len(set(self.layer_of)) < len(layers):
                raise InputError("kept must hold a function from every layer.")
        one_of("transition", self.transition, TRANSITIONS)
        if self.transition_step is not None:
            step = finite_number("transition_step", self.transition_step, above=0)
            object.__setattr__(self, "transition_step", step)
        self.family.check_settings()

    if not TYPE_CHECKING:  # so that mypy refuses one model's setting in code that all of them share

        def __getattr__(self, name: str) -> Any:
            if name not in SETTINGS_OF_EVERY_MODEL:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return SETTINGS_OF_EVERY_MODEL[name][0]

    @property
    def family(self) -> "Family":
        """The method behind these settings. Whatever differs between models, ask it."""
        return _family_type(self.noise)(self)

    @classmethod
    def paper(
        cls, level: int = 3, kappa: float = 2.0, transition: str = "full", **options: Any
    ) -> "Model":
        """The model of Garrett, Shand and Huerta: one icosahedral layer."""
        options.setdefault("noise", "white")
        return cls([IcosahedralLayer(level, kappa)], transition, **options)

    @classmethod
    def layered(cls, transition: str = "full", *, bands: int = 19, **options: Any) -> "Model":
        """A zonal layer for what persists, over correlated noise. It takes anomalies.

        `options` change any of its settings, its `layers` included.
        """
        preset: dict[str, Any] = {
            "layers": [ZonalLayer(bands)],
            "transition_step": 0.15,
            "noise": "correlated",
            "tau2_scale": 0.1,
        }
        return cls(transition=transition, **(preset | options))

    @classmethod
    def climate(cls, transition: str = "full", *, bands: int = 19, **options: Any) -> "Model":
        """The recommended model. It takes fields in their own units, gaps and all:

            field = climatology + zonal layer + weather

        The layer's innovations have a learned covariance Q. So has the weather, which persists.
        """
        preset: dict[str, Any] = {
            "layers": [ZonalLayer(bands, overlap=3.0)],
            "transition_step": 0.01,
            "noise": "weather",
            "tau2_scale": 0.05,
        }
        return cls(transition=transition, **(preset | options))

    def for_region(self, fields: Any) -> "Model":
        """With its functions gathered on the region that `fields` cover, if they cover one.

        For stations, the default `learned_share` is lowered too.
        """
        from stdm.data.layout import checked_fields  # here, so that workers need not load xarray

        return self.zoomed(checked_fields(fields))

    def zoomed(self, fields: "xr.Dataset") -> "Model":
        """`for_region`, for fields that have been checked."""
        if self.region or (region := region_of(fields)) is None:
            return self
        shape = [int(axis.sum()) for axis in observed_axes(fields)]
        if "station" in fields.dims:  # as a square grid of as many cells
            shape = [round(shape[0] ** 0.5)] * 2
        layers = [layer.zoomed(region, *shape) for layer in self.layers]
        return replace(self, layers=layers, kept=None)

    @property
    def region(self) -> Region | None:
        return next((layer.region for layer in self.layers if layer.region), None)

    @property
    def is_climate(self) -> bool:
        return self.noise == "weather"

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, which `from_description` turns back into a Model."""
        # Stored files are matched on this, so a model lists only the settings that apply to it.
        layers = []
        for layer in self.layers:
            given = {name: value for name, value in vars(layer).items() if value is not None}
            layers.append({"kind": type(layer).__name__, **given})
        return vars(self) | {"layers": layers}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Model":
        kinds = {kind.__name__: kind for kind in (IcosahedralLayer, ZonalLayer)}
        layers = []
        for layer in description["layers"]:
            arguments = {name: value for name, value in layer.items() if name != "kind"}
            layers.append(kinds[layer["kind"]](**arguments))
        settings: dict[str, Any] = description | {"layers": layers}
        one_of("The stored model's noise", settings["noise"], FAMILIES)
        return Model(**settings)

    @property
    def size(self) -> int:
        """K, the number of basis functions in all layers."""
        return len(self.layer_of)

    @property
    def centres(self) -> np.ndarray:
        return np.concatenate([layer.centres for layer in self.layers])[self._in_use]

    @property
    def layer_of(self) -> np.ndarray:
        """(K,) the layer that each basis function belongs to."""
        sizes = [layer.size for layer in self.layers]
        return np.repeat(np.arange(len(sizes)), sizes)[self._in_use]

    def basis(self, lon: ArrayLike, lat: ArrayLike, normalise: bool = True) -> np.ndarray:
        """Phi (N, K): the layers' bases side by side."""
        phi = np.hstack([layer.basis(lon, lat, normalise) for layer in self.layers])
        return np.ascontiguousarray(phi[:, self._in_use])

    def sar(self) -> sparse.csr_array:
        """B (K, K), block diagonal over the layers."""
        whole = sparse.csr_array(sparse.block_diag([layer.sar() for layer in self.layers]))
        return whole[self._in_use][:, self._in_use]

    def neighbour_spectra(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each layer, d, V and s with (1 + kappa^2) I - B = diag(1/s) V diag(d) V' diag(s).

        They give B's determinant and inverse for any kappa.
        """
        sar, spectra = self.sar(), []
        for inside in (self.layer_of == layer for layer in range(len(self.layers))):
            weights = np.maximum(-sar[inside][:, inside].toarray(), 0)
            neighbours = 1 / np.where(weights.any(axis=1), weights.max(axis=1), 1)
            values, vectors = linalg.eigh(np.sqrt(weights * weights.T))
            spectra.append((values, vectors, np.sqrt(neighbours)))
        return spectra

    def reaching(self, lon: ArrayLike, lat: ArrayLike) -> "Model":
        """The model with only the functions that reach these locations, if that drops a tenth."""
        reach = replace(self, kept=None).basis(lon, lat, normalise=False).any(axis=0)
        if self.kept is not None or reach.mean() > 0.9:
            return self
        return replace(self, kept=tuple(np.flatnonzero(reach)))

    def covers(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """(N,) False outside its region, and where a function that was dropped would count."""
        covered = np.ones(np.size(lon), bool)
        if self.region:
            covered &= self.region.distance(np.ravel(lon), np.ravel(lat)) < 1e-6
        if self.kept is not None:
            phi = replace(self, kept=None).basis(lon, lat, normalise=False)
            covered &= np.delete(phi, self.kept, axis=1).sum(axis=1) == 0
        return covered

    @property
    def _in_use(self) -> Any:
        return slice(None) if self.kept is None else list(self.kept)

    def transition_precision(self, lam: float) -> sparse.csr_array:
        """(K, K) the prior precision of one block of A.

        With `transition_step`, lam is the variance of each layer's overall level, and what is
        penalised is the difference between neighbours.
        """
        if self.transition_step is None:
            return sparse.eye_array(self.size, format="csr") / lam
        sizes = np.bincount(self.layer_of)[self.layer_of]
        return sparse.csr_array(
            sparse.diags_array(1 / (lam * sizes)) + self.differences() / self.transition_step**2
        )

    def transition_variance(self, lam: float) -> float:
        """Of one element of A under that prior, on average over the basis functions."""
        if self.transition_step is None:
            return lam
        return float(linalg.inv(self.transition_precision(lam).toarray()).diagonal().mean())

    def differences(self) -> sparse.sparray:
        """D (K, K), where a'Da is the sum of squared differences between neighbours."""
        return laplacian((self.sar() < 0).astype(float))

    def free_blocks(self, n_fields: int) -> np.ndarray:
        """(target, source) True where that block of A is estimated. The rest equal I."""
        target, source = np.indices((n_fields, n_fields))
        return {
            "full": target >= 0,
            "diagonal": target == source,
            "lower": target >= source,
            "identity": target < 0,
        }[self.transition]


def default_model(covariates: object) -> Model:
    """For a fit that names none."""
    return Model.paper() if covariates is None else Model.climate()
