"""`Model`: the settings that all models share, and the table of models.

Each model has a subclass of `Model`, which holds its settings, and a `Family`, which fits it and
predicts from it. Calling `Model(...)` returns the subclass that goes with its `noise`.

There are M fields, N locations and K basis functions. Phi is the basis matrix, B the spatial
autoregression (SAR) matrix and A the transition matrix, as in `stdm.core`.
"""

from __future__ import annotations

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
from stdm.models import links
from stdm.models.layers import IcosahedralLayer, Layer, ZonalLayer
from stdm.released import SETTINGS_OF_EVERY_MODEL

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr

    from stdm.models.interface import Family

# The `Family` for each value of a model's `noise`. Each is imported when it is first needed.
FAMILIES = {
    "white": "stdm.models.paper.family:Paper",
    "correlated": "stdm.toolkit.layered.family:Layered",
    "weather": "stdm.toolkit.climate.family:Climate",
}
# The choices for `transition`, which `Model.free_blocks` defines.
TRANSITIONS = ("full", "diagonal", "lower", "identity")


class _ModelMeta(type):
    """Makes `Model(...)` and `dataclasses.replace` build the subclass that goes with `noise`."""

    def __call__(cls: Any, *arguments: Any, **settings: Any) -> Any:
        subclass = cls
        if cls in (Model, _family_type(cls.noise).settings_type):  # not a user's own subclass
            subclass = _family_type(settings.get("noise", cls.noise)).settings_type
        names = [setting.name for setting in dataclasses.fields(subclass)]
        for name in sorted(settings.keys() - names):
            if name not in SETTINGS_OF_EVERY_MODEL:
                raise InputError(f"This model has no setting {name!r}. It has {listed(names)}.")
            # Another model's setting is accepted only at its default, and then ignored.
            default, refusal = SETTINGS_OF_EVERY_MODEL[name]
            if settings.pop(name) != default:
                raise InputError(refusal.format(name))
        return type.__call__(subclass, *arguments, **settings)

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """The signature that help shows, which would otherwise be that of `__call__`."""
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]  # without self
        settings = inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)
        return inspect.Signature([*parameters, settings])


def _family_type(noise: str) -> type[Family]:
    """Import and return the `Family` subclass for this value of `noise`."""
    return resolve_name(FAMILIES[one_of("noise", noise, FAMILIES)])


@dataclass(frozen=True)
class Model(metaclass=_ModelMeta):
    """The structure of a space-time model: its basis functions, and what is estimated.

    For each field, with Phi the K basis functions and B their spatial autoregression::

        y_t     = Phi alpha_t + noise_t
        alpha_t = A alpha_(t-1) + eta_t,      eta_t ~ N(0, tau2 (B'B)^-1)

    The transition matrix A also links different fields, at the same basis function. Most users
    start from `Model.paper()`, `Model.layered()` or `Model.climate()`. Calling `Model` itself lets
    you choose the layers, and the other defaults are then those of the paper, by Garrett, Shand
    and Huerta. A model is immutable, and `dataclasses.replace` makes a changed copy.

    Parameters
    ----------
    layers : sequence of IcosahedralLayer or ZonalLayer
        The sets of basis functions. Each has its own innovation variance tau2.
    transition : {"full", "diagonal", "lower", "identity"} or list of str, default "full"
        Which blocks of A are estimated: all; no cross terms between fields; each field depends on
        itself and on the fields before it; or none, which gives a random walk. A list such as
        ``["T50 <- AOD"]`` names the links that may exist besides each field's own term, and the
        other blocks are zero. The climate model takes no list.
    noise : {"white", "correlated", "weather"}, default "white"
        The observation noise, which decides the kind of model. "white" gives the paper's model.
        "correlated" gives the layered model, whose noise is correlated between sites and varies in
        size over space and time. "weather" gives the climate model.
    transition_step : float, optional
        If given, A is smooth a priori: its values at neighbouring basis functions differ by about
        this much, and `Priors.lam` is the variance of each layer's overall level. By default they
        are independent. The climate model requires it.
    tau2_scale : float, default 1.0
        Multiplies `Priors.b_tau`, since the paper's prior swamps a layer of small variance.
    kept : tuple of int, optional
        The indices of the basis functions in use, with at least one from each layer. The default
        is all of them. `stdm.fit` sets it for regional data.
    **settings : dict
        The settings that only some models have. With white or correlated noise, they are
        `learn_prior`, `local_variances`, `correlated` and `estimate_kappa`, which `Model.paper`
        describes. With weather, they are `trend`, `memory`, `learned_share`, `transport` and
        `lags`, which `Model.climate` describes.

    Raises
    ------
    InputError
        If a setting is invalid, unknown, or one that only another kind of model can change.

    See Also
    --------
    Model.paper : The model of Garrett, Shand and Huerta.
    Model.layered : A zonal layer with spatially correlated noise.
    Model.climate : The recommended model, for fields in their own units.
    Priors : The prior distributions.

    Examples
    --------
    >>> import stdm
    >>> layers = [stdm.ZonalLayer(7), stdm.IcosahedralLayer(1)]
    >>> model = stdm.Model(layers, "diagonal", local_variances=True)
    >>> model.size
    19
    """

    layers: Sequence[Layer]
    transition: str | Sequence[str] = "full"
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
        object.__setattr__(self, "transition", _checked_transition(self.transition))
        if self.transition_step is not None:
            step = finite_number("transition_step", self.transition_step, above=0)
            object.__setattr__(self, "transition_step", step)
        self.family.check_settings()

    @property
    def family(self) -> Family:
        """The `Family` object that fits this kind of model and predicts from it."""
        return _family_type(self.noise)(self)

    @classmethod
    def paper(
        cls,
        level: int = 3,
        kappa: float = 2.0,
        transition: str | Sequence[str] = "full",
        *,
        overlap: float = 2.5,
        **options: Any,
    ) -> Model:
        """Make the model of Garrett, Shand and Huerta: one icosahedral layer, and white noise.

        It is fitted to standardised anomalies, such as `stdm.anomalies` gives.

        Parameters
        ----------
        level : int, default 3
            The resolution. Levels 1 to 5 have 12, 42, 162, 642 and 2562 basis functions.
        kappa : float, default 2.0
            A smaller value correlates the innovations of neighbouring functions more strongly.
        transition : {"full", "diagonal", "lower", "identity"} or list of str, default "full"
            Which blocks of the transition matrix A are estimated. A list such as
            ``["T50 <- AOD"]`` allows the own terms and those links. See `Model`.
        overlap : float, default 2.5
            How far each basis function reaches, in spacings of their centres.
        **options : dict
            `noise`, `transition_step`, `tau2_scale` and `kept`, as for `Model`, and:

            learn_prior : bool, default False
                Give each block of A a level, a smooth part and an independent part, and learn the
                variances of the last two from the data. `Priors.lam` is then the variance of the
                level. The posterior gains `smooth_variance` and `independent_variance`. It needs a
                single layer and no `transition_step`.
            local_variances : bool, default False
                Multiply each basis function's innovation variance by a factor with prior mean 1.
                The posterior gains `local_factor`.
            correlated : bool, default False
                Correlate different fields' innovations in the same month, by regressing each
                field's on those of the fields before it. tau2 is then the residual variance, so
                the order of the fields matters. The posterior gains `loading`.
            estimate_kappa : bool, default False
                Estimate each layer's kappa, with a log-normal prior around the value given. Phi
                stays normalised for the value given. The posterior gains `kappa`.

        Returns
        -------
        Model
            The model, to pass to `stdm.fit`.

        Examples
        --------
        >>> import stdm
        >>> stdm.Model.paper().size
        162
        >>> stdm.Model.paper(level=2, estimate_kappa=True).size
        42
        """
        options.setdefault("noise", "white")
        return cls([IcosahedralLayer(level, kappa, overlap)], transition, **options)

    @classmethod
    def layered(
        cls, transition: str | Sequence[str] = "full", *, bands: int = 19, **options: Any
    ) -> Model:
        """Make the layered model: a zonal layer for what persists, and spatially correlated noise.

        It is for planetary-scale patterns in complete, standardised anomalies. The covariance of
        the noise is estimated before sampling and then held fixed. To fill real gaps, use
        `Model.climate` instead.

        Parameters
        ----------
        transition : {"full", "diagonal", "lower", "identity"} or list of str, default "full"
            Which blocks of the transition matrix A are estimated. See `Model`.
        bands : int, default 19
            The number of basis functions in the zonal layer.
        **options : dict
            Any setting of `Model`. Here the defaults are ``layers=[ZonalLayer(bands)]``,
            ``noise="correlated"``, ``transition_step=0.15`` and ``tau2_scale=0.1``. Also
            the options that `Model.paper` describes.

        Returns
        -------
        Model
            The model, to pass to `stdm.fit`.

        Examples
        --------
        >>> import stdm
        >>> model = stdm.Model.layered(bands=10)
        >>> model.size, model.noise
        (10, 'correlated')
        """
        layers = options.pop("layers", [ZonalLayer(bands)])
        options = {"noise": "correlated", "transition_step": 0.15, "tau2_scale": 0.1, **options}
        return cls(layers, transition, **options)

    @classmethod
    def climate(cls, transition: str = "full", *, bands: int = 19, **options: Any) -> Model:
        """Make the recommended model, which takes fields in their own units, with their gaps.

        Each field is the sum of a climatology, a zonal layer, and weather: a residual process that
        is correlated in space and persists from month to month. The covariance Q of the layer's
        innovations is learned from the data, and so is the covariance of the weather.

        Parameters
        ----------
        transition : {"full", "diagonal", "lower", "identity"}, default "full"
            Which blocks of the transition matrix A are estimated. See `Model`.
        bands : int, default 19
            The number of basis functions in the zonal layer, at most 61.
        **options : dict
            Any setting of `Model`. Here the defaults are ``noise="weather"``,
            ``transition_step=0.01``, ``tau2_scale=0.05`` and
            ``layers=[ZonalLayer(bands, overlap=3.0)]``, which must stay one zonal layer. Also:

            trend : bool, default True
                Include a straight line in time in each site's climatology. Forecasts continue it.
            memory : bool, default True
                Make the weather an AR(1) process in time. With False, its months are independent.
            learned_share : float, default 0.8
                From 0 to 0.9: the weight, in the weather's spatial covariance, of a long record's
                own sample covariance. Smooth kernels give the rest. For a record of T months the
                weight is multiplied by T / (T + 15).
            transport : int, default 0
                From 0 to 4: each band also passes a share of its anomaly to this many neighbours
                on either side. The posterior gains `transport`.
            lags : int, default 1
                From 1 to 6: the number of earlier months that the layer depends on. Above 1, the
                posterior gains `A_earlier`.

            With ``transition="identity"``, `transport` and `lags` must keep their defaults.

        Returns
        -------
        Model
            The model, to pass to `stdm.fit` or `stdm.fill`.

        Examples
        --------
        >>> import stdm
        >>> model = stdm.Model.climate(trend=False, lags=2)
        >>> model.size, model.noise, model.lags
        (19, 'weather', 2)
        """
        layers = options.pop("layers", [ZonalLayer(bands, overlap=3.0)])
        options = {"noise": "weather", "transition_step": 0.01, "tau2_scale": 0.05, **options}
        return cls(layers, transition, **options)

    def for_region(self, fields: Any) -> Model:
        """Concentrate the basis functions on the region that the data cover.

        For stations, the climate model's `learned_share` also drops to 0.55, unless you set it.

        Parameters
        ----------
        fields : xarray.Dataset
            The data. The region is the box around the sites that have any values.

        Returns
        -------
        Model
            A copy with regional layers. The layers are unchanged if that box takes over 55% of a
            longitude-latitude map of the world, or if the model already has a region.
        """
        from stdm.data.layout import checked_fields  # here, so that workers need not load xarray

        return self.zoomed(checked_fields(fields))

    def zoomed(self, fields: xr.Dataset) -> Model:
        """Do what `for_region` does, without first checking the layout of the data.

        Parameters
        ----------
        fields : xarray.Dataset
            Data that are already in stdm's layout.

        Returns
        -------
        Model
            The model that `for_region` would return.
        """
        if self.region or (region := region_of(fields)) is None:
            return self
        shape = [int(axis.sum()) for axis in observed_axes(fields)]
        if "station" in fields.dims:  # treat them as a square grid with as many cells
            shape = [round(shape[0] ** 0.5)] * 2
        layers = [layer.zoomed(region, *shape) for layer in self.layers]
        return replace(self, layers=layers, kept=None)

    @property
    def region(self) -> Region | None:
        """The (west, east, south, north) of the first regional layer, or None if all are global."""
        return next((layer.region for layer in self.layers if layer.region), None)

    @property
    def is_climate(self) -> bool:
        """Whether this is the climate model."""
        return self.noise == "weather"

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values that can be stored as JSON.

        Returns
        -------
        dict
            Each setting by name, with a dict for each layer. `from_description` reverses this.
        """
        # Stored files are matched on this, so a model lists only the settings that apply to it.
        layers = []
        for layer in self.layers:
            arguments = {name: value for name, value in vars(layer).items() if value is not None}
            layers.append({"kind": type(layer).__name__, **arguments})
        return vars(self) | {"layers": layers}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Model:
        """Rebuild a model from its stored settings.

        Parameters
        ----------
        description : dict
            What `describe` returned.

        Returns
        -------
        Model
            A model equal to the one that was described.
        """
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
        """K, the number of basis functions in use, over all layers."""
        return len(self.layer_of)

    @property
    def centres(self) -> np.ndarray:
        """The longitude and latitude of each basis function's centre in degrees, shape (K, 2)."""
        return np.concatenate([layer.centres for layer in self.layers])[self._in_use]

    @property
    def layer_of(self) -> np.ndarray:
        """The index of the layer that each basis function belongs to, shape (K,)."""
        sizes = [layer.size for layer in self.layers]
        return np.repeat(np.arange(len(sizes)), sizes)[self._in_use]

    def basis(self, lon: ArrayLike, lat: ArrayLike, normalise: bool = True) -> np.ndarray:
        """Evaluate the basis functions of all layers at some locations.

        Parameters
        ----------
        lon, lat : array_like
            Longitudes and latitudes of N locations in degrees, in arrays of the same shape.
        normalise : bool, default True
            Scale each layer's rows so that its tau2 is its innovation variance at every location.

        Returns
        -------
        ndarray of shape (N, K)
            Phi, with the layers' columns side by side.
        """
        phi = np.hstack([layer.basis(lon, lat, normalise) for layer in self.layers])
        return np.ascontiguousarray(phi[:, self._in_use])

    def sar(self) -> sparse.csr_array:
        """Build B, the spatial autoregression (SAR) matrix of the innovations.

        Returns
        -------
        scipy.sparse.csr_array of shape (K, K)
            B, which is block diagonal with a block for each layer.
        """
        all_functions = sparse.csr_array(sparse.block_diag([layer.sar() for layer in self.layers]))
        return all_functions[self._in_use][:, self._in_use]

    def neighbour_spectra(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Diagonalise each layer's matrix of neighbour weights, W = (1 + kappa^2) I - B.

        W does not depend on kappa, so this gives B's determinant and inverse for any kappa.

        Returns
        -------
        list of (d, V, s)
            For each layer, arrays with W = diag(1/s) V diag(d) V' diag(s). d holds the eigenvalues,
            V is orthogonal, and s is the square root of each function's number of neighbours.
        """
        sar, spectra = self.sar(), []
        for in_layer in (self.layer_of == layer for layer in range(len(self.layers))):
            # W is minus the off-diagonal part of B. Each non-zero entry of its row i is 1 / n_i.
            weights = np.maximum(-sar[in_layer][:, in_layer].toarray(), 0)
            n_neighbours = 1 / np.where(weights.any(axis=1), weights.max(axis=1), 1)
            values, vectors = linalg.eigh(np.sqrt(weights * weights.T))
            spectra.append((values, vectors, np.sqrt(n_neighbours)))
        return spectra

    def reaching(self, lon: ArrayLike, lat: ArrayLike) -> Model:
        """Drop the basis functions that are zero at all of these locations.

        Parameters
        ----------
        lon, lat : array_like
            Longitudes and latitudes of N locations in degrees, in arrays of the same shape.

        Returns
        -------
        Model
            A copy with `kept` set. The model is returned unchanged if it already has `kept`, or if
            less than a tenth of its functions would be dropped.
        """
        is_needed = replace(self, kept=None).basis(lon, lat, normalise=False).any(axis=0)
        if self.kept is not None or is_needed.mean() > 0.9:
            return self
        return replace(self, kept=tuple(np.flatnonzero(is_needed)))

    def covers(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Tell at which locations the model can predict.

        Parameters
        ----------
        lon, lat : array_like
            Longitudes and latitudes of N locations in degrees, in arrays of the same shape.

        Returns
        -------
        ndarray of bool, shape (N,)
            False outside the model's region, and wherever a dropped basis function is not zero.
        """
        covered = np.ones(np.size(lon), bool)
        if self.region:
            covered &= self.region.distance(np.ravel(lon), np.ravel(lat)) < 1e-6
        if self.kept is not None:
            phi = replace(self, kept=None).basis(lon, lat, normalise=False)
            covered &= np.delete(phi, self.kept, axis=1).sum(axis=1) == 0
        return covered

    @property
    def _in_use(self) -> Any:
        """An index that selects the functions in use from those of all the layers."""
        return slice(None) if self.kept is None else list(self.kept)

    def transition_precision(self, lam: float) -> sparse.csr_array:
        """Build the prior precision of the K coefficients in one block of A.

        Parameters
        ----------
        lam : float
            The prior variance of each coefficient. With `transition_step`, it is the variance of
            each layer's overall level, and differences between neighbours are penalised as well.

        Returns
        -------
        scipy.sparse.csr_array of shape (K, K)
            The precision matrix.
        """
        if self.transition_step is None:
            return sparse.eye_array(self.size, format="csr") / lam
        layer_sizes = np.bincount(self.layer_of)[self.layer_of]
        level_precision = sparse.diags_array(1 / (lam * layer_sizes))
        return sparse.csr_array(level_precision + self.differences() / self.transition_step**2)

    def transition_variance(self, lam: float) -> float:
        """Compute the prior variance of one coefficient of A.

        Parameters
        ----------
        lam : float
            The variance that `transition_precision` takes.

        Returns
        -------
        float
            The marginal variance, averaged over the basis functions.
        """
        if self.transition_step is None:
            return lam
        return float(linalg.inv(self.transition_precision(lam).toarray()).diagonal().mean())

    def differences(self) -> sparse.sparray:
        """Build the graph Laplacian of the basis functions, which measures roughness.

        Returns
        -------
        sparse array of shape (K, K)
            D, such that a'Da is the sum of squared differences of a between neighbours.
        """
        return laplacian((self.sar() < 0).astype(float))

    def free_blocks(self, n_fields: links.Fields) -> np.ndarray:
        """Tell which blocks of A are estimated under this model's `transition`.

        Parameters
        ----------
        n_fields : int or list of str
            M, the number of fields, or their names if `transition` lists links.

        Returns
        -------
        ndarray of bool, shape (M, M)
            Over (target, source). Blocks marked False are fixed at those of the identity matrix.
        """
        blocks = links.link_names(n_fields)
        target, source = np.indices(blocks.shape)
        if not isinstance(self.transition, str):
            links.require_known("transition", self.transition, list(blocks.flat))
            return np.isin(blocks, self.transition) | (target == source)
        return {
            "full": target >= 0,  # all True
            "diagonal": target == source,
            "lower": target >= source,
            "identity": target < 0,  # all False
        }[self.transition]


# These are set here, and not declared, so that mypy refuses them in code that all models share.
for _name, (_default, _) in SETTINGS_OF_EVERY_MODEL.items():
    setattr(Model, _name, _default)


def _checked_transition(transition: Any) -> str | tuple[str, ...]:
    """Return one of `TRANSITIONS`, or links in their standard spelling and in order."""
    if isinstance(transition, str) and transition in TRANSITIONS:
        return transition
    # papermill's -p can pass only text, so links may also be separated by commas.
    given = transition.split(",") if isinstance(transition, str) else transition
    if isinstance(given, list | tuple | set):
        names = {links.standard_link(str(link)) for link in given}
        if all(" <- " in name for name in names):
            return tuple(sorted(names))
    raise InputError(
        f"transition must be one of {listed(TRANSITIONS)}, or a list of links such as "
        f"['T50 <- AOD'], not {transition!r}."
    )


def default_model(covariates: object) -> Model:
    """The model for a fit that names none: the paper's, or with covariates the climate model."""
    return Model.paper() if covariates is None else Model.climate()
