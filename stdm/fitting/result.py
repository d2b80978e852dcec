"""`Fit`, a finished fit with its summaries and predictions, and `load`, which opens one."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stdm.data.covariates import forecast_assumption, require_covariates
from stdm.data.layout import require_field, synthetic_flag
from stdm.data.masks import aligned_mask
from stdm.data.months import first_days
from stdm.data.sites import SiteData, Sites
from stdm.errors import ConvergenceWarning, InputError, numbers, warn, whole_number, within_memory
from stdm.fitting import diagnostics, fit_file, projection
from stdm.models import Model, Priors, summaries
from stdm.models.interface import Horizon, Predictor
from stdm.models.layers import unit_vectors

MAX_MONTHS_AHEAD = 600  # the longest forecast or response, in months
MAX_WIDENING = 2.0  # a forecast gets a warning if its sd is more than this many times the data's
MAX_POINTS = 20_000  # the most locations that one call may name with lon and lat


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The posterior draws of a fitted model, with methods to summarise them and to predict.

    `stdm.fit` and `stdm.load` make one. Where the methods' help says (lat, lon), a fit to stations
    has the dimension station, and a fit to zonal means has lat alone.

    Attributes
    ----------
    model : Model
        The model. For regional data, basis functions that reach no data may have been dropped.
    priors : Priors
        The prior distributions.
    settings : dict
        The settings of the chains, with the engine that was used and the number of draws made.
        "ffbs_fallbacks" counts the sweeps in which FFBS took over from conjugate gradients.
    observed : xarray.DataArray
        The data, over (time, field, lat, lon).
    posterior : xarray.Dataset
        The parameters, each over (chain, draw, ...): the transition coefficients `A` (target,
        source, basis), the innovation variances `tau2` (field, layer) and the noise variances
        `sigma2` (time, field). The model's options add `local_factor`, `loading` and `kappa`. The
        climate model has one `sigma2` for each field, and adds its innovation covariance `Q` and
        `step`, the prior's difference between neighbouring own terms. Its options add `transport`
        and `A_earlier`, and covariates add their coefficients, `forcing`.
    sample_stats : xarray.Dataset
        `cg_iterations` and `ffbs_fallback` over (chain, draw): the iterations that conjugate
        gradients took, and whether FFBS had to take over.
    states : xarray.Dataset
        The coefficients of the basis functions. `alpha_mean` (time, field, basis) is their mean
        over all draws, and `alpha` (chain, draw, time, field, basis) holds the kept draws.
        `alpha_covariance` (time, field, basis_pair) holds the lower triangles of their covariances
        over all draws, if states were kept and there are at most 300 basis functions.
    noise : xarray.Dataset
        What was estimated before sampling: the layered model's correlated noise, or the climate
        model's first climatology and weather. It is empty for the paper's model.
    covariates : xarray.Dataset
        The covariates in the months of the data. It is empty if there were none.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> fit = stdm.fit(y, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
    >>> fit
    <stdm.Fit of AOD, LWR, T50: 144 months, 12 basis functions, full transition, 2 x 10 draws>
    >>> fit.transition_map()["mean"].dims
    ('target', 'source', 'lat', 'lon')
    """

    model: Model
    priors: Priors
    settings: dict[str, Any]
    observed: xr.DataArray
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    states: xr.Dataset
    noise: xr.Dataset
    covariates: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)

    def __repr__(self) -> str:
        return (
            f"<stdm.Fit of {', '.join(self.fields)}: {len(self.observed)} months, "
            f"{self.model.size} basis functions, {self.model.transition} transition, "
            f"{self.settings['chains']} x {self.settings['draws']} draws>"
        )

    @property
    def fields(self) -> list[str]:
        """The names of the fields, in order."""
        return self.data.fields

    @cached_property
    def data(self) -> SiteData:
        """The data and covariates as the models read them, with the sites along one axis."""
        return SiteData(self.observed, self.covariates)

    @property
    def units(self) -> np.ndarray:
        """An array of scale factors: the priors apply to each field divided by its factor.

        They are 1, except in the climate model, where each is the sd of the field's anomalies.
        """
        return self.model.family.units(self)

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimate and the convergence diagnostics of every estimated parameter.

        Parameters
        ----------
        probability : float, default 0.95
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A row for each scalar, such as ``A[T50, AOD, 17]``. The columns are `mean`, `sd`,
            `lower`, `upper`, `r_hat`, and the effective sample sizes `ess_bulk` and `ess_tail`. The
            last three are NaN with fewer than 8 draws in a chain.

        Warns
        -----
        ConvergenceWarning
            If any R-hat is above 1.05, any bulk effective sample size is below 100, or the chains
            are too short to tell.
        """
        names, draws = diagnostics.named_draws(self.posterior, self.model)
        estimates = summaries.describe(draws.reshape(len(draws), -1), probability)
        if diagnostics.overview(self.mixing)["poorly_mixed"]:
            warn(diagnostics.verdict(self.mixing), ConvergenceWarning)
        table = pd.DataFrame(estimates[:4].T, names, summaries.STATISTICS[:4])
        return pd.concat([table, self.mixing], axis=1).assign(ess_tail=diagnostics.tail_ess(draws))

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """A table of the `r_hat` and `ess_bulk` columns of `summary`, made without a warning."""
        return diagnostics.mixing(*diagnostics.named_draws(self.posterior, self.model))

    def transition_points(self, probability: float = 0.95) -> xr.Dataset:
        """Summarise the transition coefficients A at the centres of the basis functions.

        Parameters
        ----------
        probability : float, default 0.95
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower`, `upper` and `probability_positive`, over (target, source, basis).
            Each describes how the target field depends on the source field a month before.
            The attributes hold the fit's `period` and the `probability`.

        See Also
        --------
        transition_map : The summaries on the data's grid.
        """
        summary = summaries.summarise_draws(self.posterior.A, probability)
        return projection.with_attributes(summary, self.data, probability)

    def transition_map(self, probability: float = 0.95) -> xr.Dataset:
        """Summarise the transition coefficients A, projected onto the data's grid.

        Each draw is projected before the quantiles are taken, so the intervals are those of the
        mapped values.

        Parameters
        ----------
        probability : float, default 0.95
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower`, `upper` and `probability_positive`, over (target, source, lat,
            lon). If the model has several layers, `layer` comes first. The attributes hold the
            fit's `period` and the `probability`.

        See Also
        --------
        transition_points : The summaries at the centres of the basis functions.
        stdm.projection_weights : The weights of the projection.
        """
        maps = projection.map_summary(self.posterior.A, self.model, self.data.sites, probability)
        return projection.with_attributes(maps, self.data, probability)

    def stability(self) -> xr.Dataset:
        """Estimate the probability that disturbances die away.

        They do so where the spectral radius of the transition matrix is below 1.

        Returns
        -------
        xarray.Dataset
            `probability` that the radius is below 1 everywhere, `probability_by_basis` over
            (basis), and the `spectral_radius` itself over (chain, draw, basis).
        """
        transition = self.model.family.transition(summaries.pooled_parameters(self.posterior))
        radius = self.posterior.A.isel(target=0, source=0, drop=True)  # (chain, draw, basis)
        radius = radius.copy(data=transition.spectral_radii().reshape(radius.shape))
        radius.attrs |= synthetic_flag(self.observed)
        result = xr.Dataset({"probability": (radius < 1).all("basis").mean()})
        result["probability_by_basis"] = (radius < 1).mean(["chain", "draw"])
        return result.assign(spectral_radius=radius)

    def impulse_response(
        self,
        source: str,
        months: int = 24,
        lat: tuple[float, float] | None = None,
        probability: float = 0.95,
    ) -> xr.Dataset:
        """Follow every field's zonal-mean response to a single anomaly of 1 in one field.

        The anomaly and the response are in the units of the fitted data. The response is
        predictive association, not proof of cause.

        Parameters
        ----------
        source : str
            The field that has the anomaly.
        months : int, default 24
            The longest lag, at most 600.
        lat : (south, north), optional
            The latitudes that the anomaly covers, in degrees. The default is all.
        probability : float, default 0.95
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower`, `upper` and `probability_positive`, over (lag, field, lat). Lag 0
            shows the anomaly as the basis functions approximate it.
        """
        index = self._field_index(source)
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        fitted = self.posterior, self.model, self.data.sites
        response = projection.pulse_response(*fitted, index, months, lat, probability)
        note = "Predictive association, not proof of cause."
        return self.data.with_synthetic_flag(response.assign_attrs(source=source, note=note))

    def covariate_effects(self, months: int = 1, probability: float = 0.95) -> xr.Dataset:
        """Estimate how each field's zonal mean changes when a covariate is 1 higher.

        As with a regression coefficient, the other fields and covariates are held fixed. The
        covariate and the fields are in their own units.

        Parameters
        ----------
        months : int, default 1
            How long the covariate stays higher, at most 600. The change is that in the last month.
        probability : float, default 0.95
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower`, `upper` and `probability_positive`, over (covariate, field, lat).

        Raises
        ------
        InputError
            If the fit has no covariates.
        """
        if not self.covariates:
            raise InputError("This fit has no covariates. Give them to stdm.fit.")
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        effects = self._family_method("covariate_effects", "estimates no effects of covariates")
        return self.data.with_synthetic_flag(effects(self, months, probability))

    def predict(
        self,
        probability: float = 0.95,
        fields: Sequence[str] | None = None,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Predict a new observation in every month of the record, whether it was observed or not.

        The interval is that of a normal distribution with the predictive mean and sd.

        Parameters
        ----------
        probability : float, default 0.95
            The probability of the central interval.
        fields : str or sequence of str, optional
            The fields to predict. The default is all.
        lon, lat : array_like, optional
            Locations in degrees, at most 20,000, with one of each for every location. The default
            is the data's sites.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower` and `upper` in the units of the fitted data, over (time, field,
            lat, lon), or over (time, field, point) if `lon` and `lat` are given. They are NaN at
            locations that the model does not cover.

        Raises
        ------
        InputError
            If the fit was made with ``keep_states=0``.

        See Also
        --------
        forecast : Predict the months after the record.
        predictive_draws : Joint draws, for sums and other functions of several values.

        Examples
        --------
        >>> import stdm
        >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
        >>> fit = stdm.fit(y, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
        >>> manila = fit.predict(fields=["T50"], lon=[121.0], lat=[14.6])
        >>> dict(manila["mean"].sizes)
        {'time': 144, 'field': 1, 'point': 1}
        """
        requested = self.fields if fields is None else fields
        is_single = isinstance(requested, str) or not isinstance(requested, Iterable)
        names: list[Any] = [requested] if is_single else list(requested)
        sites = self._sites(lon, lat)
        if not names:
            raise InputError(f"fields names no field. Choose from {self.fields}.")
        everywhere = np.ones((len(self.observed), len(sites.lat)), bool)
        with within_memory("Ask for fewer fields or locations at once."):
            moments = [self.predictor(name).moments(sites.points, everywhere) for name in names]
            mean, sd = np.stack([pair.reshape(2, *everywhere.shape) for pair in moments], axis=2)
            values = summaries.describe_normal(mean, sd, probability)
            time = self.observed.time.values
            return self._label_predictions(values, sites, time=time, field=names)

    def forecast(
        self,
        months: int = 12,
        probability: float = 0.95,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        seed: int = 0,
        covariates: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Predict the months after the record, from simulated paths of the states.

        Parameters
        ----------
        months : int, default 12
            The number of months to forecast, at most 600.
        probability : float, default 0.95
            The probability of the central interval.
        lon, lat : array_like, optional
            Locations in degrees, at most 20,000, with one of each for every location. The default
            is the data's sites.
        seed : int, default 0
            The seed of the simulated paths.
        covariates : xarray.Dataset, optional
            Future values of the fit's covariates. Without them, the covariates are forecast by an
            autoregression, and the result's attribute "assumed" says so.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower` and `upper` of a new observation, over (time, field, lat, lon), or
            over (time, field, point) if `lon` and `lat` are given.

        Raises
        ------
        InputError
            If the fit was made with ``keep_states=0``.

        Warns
        -----
        UserWarning
            If a field's forecasts have over twice the standard deviation of its data, or if the
            climate model stops them at zero, as it does where `stdm.fill` would by default.

        Examples
        --------
        >>> import stdm
        >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
        >>> fit = stdm.fit(y, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
        >>> fit.forecast(months=3)["mean"].shape
        (3, 3, 6, 12)
        """
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        rng, sites = np.random.default_rng(whole_number("seed", seed, 0)), self._sites(lon, lat)
        if covariates is not None:
            require_covariates(self.covariates)
        future = first_days(self.data.months[-1] + 1 + np.arange(months))
        with within_memory("Ask for fewer months or locations at once."):
            horizon = Horizon(months, sites.points, probability, covariates)
            values = self.model.family.forecast(self, horizon, rng)
            result = self._label_predictions(values, sites, time=future, field=self.fields)
        self._warn_if_too_wide(result["sd"])
        if self.covariates and covariates is None:
            result.attrs["assumed"] = forecast_assumption(self.covariates)
        return result

    def patterns(self, months: int = 6) -> xr.Dataset:
        """Return the weather's leading spatial patterns, which climate forecasts carry forward.

        Parameters
        ----------
        months : int, default 6
            The number of months over which growth is measured, at most 600.

        Returns
        -------
        xarray.Dataset
            These variables, with the maps in the fields' units:

            - `shapes` (pattern, field, lat, lon): each pattern, at one standard deviation. Its
              sign is arbitrary.
            - `trust` (pattern, field): from 0 to 1, the weight that forecasts give to the
              pattern's own predicted course.
            - `start` and `end` (field, lat, lon): the anomaly that grows most in `months`, at one
              standard deviation, and what it becomes.
            - `growth`: the factor by which that anomaly grows. Below 1, every anomaly fades.

        Raises
        ------
        InputError
            If the model is not `Model.climate()`.
        """
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        patterns = self._family_method("patterns", "learns no patterns")
        return self.data.with_synthetic_flag(patterns(self, months))

    def predictive_draws(self, field: str, where: xr.DataArray, seed: int = 0) -> np.ndarray:
        """Draw new observations of one field jointly, wherever a mask is True.

        Parameters
        ----------
        field : str
            The name of the field.
        where : xarray.DataArray of bool
            A mask on the months and grid of the data, such as `stdm.block_mask` makes.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        ndarray of shape (values, kept draws)
            Each column is one joint draw, so the column totals have the right spread. The
            rows are in the order of ``where.values[where.values]`` over (time, lat, lon).
        """
        values = self.observed.isel(field=self._field_index(field), drop=True)
        chosen = aligned_mask(where, values).values.reshape(len(values), -1)
        if not chosen.any():
            raise InputError("The mask selects no value. Widen or move it.")
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return self.predictor(field).draws(self.data.sites.points, chosen, rng)

    def predictor(self, field: str) -> Predictor:
        """Return one field's predictive distribution, as an object that works on plain arrays.

        Parameters
        ----------
        field : str
            The name of the field.

        Returns
        -------
        Predictor
            The model's own kind of `stdm.models.interface.Predictor`.
        """
        return self.predictors[self._field_index(field)]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Every field's `predictor`, in a list that is made once since each caches its matrices."""
        if "alpha" not in self.states:
            raise InputError("This fit kept no states. To predict, fit with keep_states above 0.")
        return [self.model.family.predictor(self, index) for index in range(len(self.fields))]

    def to_arviz(self, draws: int = 200, *, progress: bool = True) -> xr.DataTree:
        """Gather the groups that ArviZ needs to compare fits and to check prior sensitivity.

        The likelihood is that of each month given the earlier months, with the states integrated
        out by Kalman's filter. That takes under 0.1 s a draw at level 2, and 1.5 s at the paper's
        size. With ArviZ 0.23, use the functions of the package arviz-stats on the result.

        Parameters
        ----------
        draws : int, default 200
            About how many draws to keep in all. They are evenly spaced, and shared equally among
            the chains.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        xarray.DataTree
            These groups, of which the first three have the same draws:

            posterior
                The parameters, over the index `basis`.
            log_likelihood
                `y` over (chain, draw, time), for the months that have data.
            log_prior
                For each parameter, its log prior density over (chain, draw). Under `learn_prior`,
                that of A is for the blocks' levels alone, and those of the learned variances
                are for their square roots.
            constant_data
                `basis_lon`, `basis_lat` and `basis_layer` over `basis`.
            observed_data
                The data, as `y`.

        Raises
        ------
        InputError
            For the climate model, or for more than 4,000 fields times basis functions.

        See Also
        --------
        compare : Scores fits on later months, which needs no importance sampling.

        Examples
        --------
        >>> import stdm
        >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
        >>> fit = stdm.fit(y, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
        >>> fit.to_arviz(draws=4, progress=False)["log_likelihood"]["y"].shape
        (2, 2, 144)
        """
        return fit_file.arviz_tree(self.model, self, whole_number("draws", draws, 1), progress)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit as one netCDF-4 file, which `stdm.load` and ArviZ both open.

        Parameters
        ----------
        path : str or path
            The file to write. An existing file is replaced only once the new one is complete.
        """
        fit_file.write(path, vars(self))

    def _warn_if_too_wide(self, sd: xr.DataArray) -> None:
        """Warn of each field whose forecast `sd` is far above the data's own, in any month."""
        over_time = self.observed - self.observed.mean("time")
        for field in self.fields:
            data_sd = np.sqrt((over_time.sel(field=field) ** 2).mean().item())
            by_month = (sd.sel(field=field) ** 2).mean(sd.dims[2:]).values ** 0.5
            if data_sd and (too_wide := np.flatnonzero(by_month > MAX_WIDENING * data_sd)).size:
                warn(
                    f"In month {too_wide[0] + 1} of this forecast, the intervals of {field!r} are "
                    f"{by_month[too_wide[0]] / data_sd:.1f} times as wide as the spread of its "
                    "data, so they say little. A model with a higher level, or a smaller "
                    f"overlap than its {self.model.layers[0].overlap:g}, may do better."
                )

    def _family_method(self, method: str, limitation: str) -> Callable[..., xr.Dataset]:
        """Return a method that only some models have, or raise an InputError with `limitation`."""
        if not hasattr(self.model.family, method):
            raise InputError(f"This model {limitation}. Fit stdm.Model.climate().")
        return getattr(self.model.family, method)

    def _field_index(self, name: str) -> int:
        require_field(self.observed.to_dataset("field"), name)
        return self.fields.index(name)

    def _sites(self, lon: ArrayLike | None, lat: ArrayLike | None) -> Sites:
        """Check the locations that a user asked for. With none, return the data's sites."""
        if lon is None and lat is None:
            return self.data.sites
        if lon is None or lat is None or numbers("lon", lon).size == 0:
            raise InputError("Give both lon and lat, with one of each for every location.")
        if len(unit_vectors(lon, lat)) > MAX_POINTS:
            raise InputError(f"At most {MAX_POINTS:,} locations at once. Ask in several batches.")
        sites = Sites.at(np.ravel(lon).astype(float), np.ravel(lat).astype(float))
        is_zonal = list(self.data.sites.sizes) == ["lat"]  # and so the same at every longitude
        return dataclasses.replace(sites, lon=0 * sites.lon) if is_zonal else sites

    def _label_predictions(self, values: np.ndarray, sites: Sites, **leading: Any) -> xr.Dataset:
        """Label the statistics (4, time, field, site), with NaN at sites that are not covered."""
        values[..., ~self.model.covers(*sites.points)] = np.nan
        # Anomalies get their units from `original_units`. Fits of earlier releases have no labels.
        stored = {} if self.model.family.needs_anomalies else self.observed.attrs
        table = pd.DataFrame(json.loads(stored.get("labels", "{}")), self.fields, dtype=object)
        labels = {name: ("field", list(texts[leading["field"]])) for name, texts in table.items()}
        statistics = (sites.labelled(value, **leading).assign_coords(labels) for value in values)
        return self.data.with_synthetic_flag(summaries.named_statistics(statistics))


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
        The netCDF file. It is read into memory and closed.

    Returns
    -------
    Fit
        The fit, which can be summarised and can predict as before.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or in a newer format than stdm reads.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> fit = stdm.fit(y, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
    >>> fit.save("fit.nc")
    >>> stdm.load("fit.nc").posterior.equals(fit.posterior)
    True
    """
    return Fit(**fit_file.read(path))
