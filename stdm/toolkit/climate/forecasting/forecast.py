"""Forecasts from the end of the record, maps of the weather's patterns, and covariates' effects.

A forecast runs each kept draw of the zonal layer forward, and each field's predictor then adds the
climatology and the weather. D counts draws, M fields, K basis functions, and C covariates.
"""

import numpy as np
import xarray as xr

from stdm.fitting.projection import zonal_basis
from stdm.models.interface import Fitted, Horizon
from stdm.models.model import Model
from stdm.models.summaries import describe, named_statistics, pooled, pooled_parameters
from stdm.toolkit.climate.forecasting.future_covariates import future_anomalies
from stdm.toolkit.climate.predictor import SPREAD_DRAWS, ClimatePredictor
from stdm.toolkit.climate.transition import ClimateTransition


def climate_forecast(
    model: Model, fit: Fitted, ahead: Horizon, rng: np.random.Generator
) -> np.ndarray:
    """Return the mean and sd (2, months, M, points) of the fields after the end of the record."""
    months, points, _, covariates = ahead
    predictors: list[ClimatePredictor] = fit.predictors
    draws = pooled_parameters(fit.posterior.sel(draw=fit.states.draw))
    transition, chosen = ClimateTransition.of(model, draws), predictors[0].spread_draws
    roots, lags = np.linalg.cholesky(draws["Q"])[chosen], transition.n_lags
    if fit.data.covariates:
        index_mean, index_paths = future_anomalies(fit.data, covariates, months, SPREAD_DRAWS, rng)

    # The mean comes from running all draws without shocks, and the spread from the `chosen` draws
    # with shocks. `expected` and `path` hold the latest months of those two runs.
    latest = pooled(fit.states.alpha.isel(time=slice(-lags, None)))
    expected = list(latest.swapaxes(0, 1))  # each (D, M, K)
    path, means, paths = [states[chosen] for states in expected], [], []
    for month in range(months):
        shocks = roots @ rng.standard_normal((*path[-1].shape, 1))
        expected = [*expected[-lags:], transition.step(expected)]
        path = [*path[-lags:], transition.select(chosen).step(path) + shocks[..., 0]]
        if fit.data.covariates:
            expected[-1] += index_mean[month] @ draws["forcing"]
            path[-1] += np.einsum("sc,smck->smk", index_paths[month], draws["forcing"][chosen])
        means.append(expected[-1].mean(axis=0))
        paths.append(path[-1])
    future_mean, future_paths = np.stack(means, axis=1), np.stack(paths, axis=2)
    moments = [
        predictor.forecast(points, future_mean[field], future_paths[:, field])
        for field, predictor in enumerate(predictors)
    ]
    return np.stack(moments, axis=2)


def pattern_maps(fit: Fitted, months: int) -> xr.Dataset:
    """Map the weather's patterns and the anomaly that grows most, as `Fit.patterns` says."""
    predictors: list[ClimatePredictor] = fit.predictors
    patterns, names = predictors[0].patterns, fit.data.fields
    propagator = patterns.propagator

    def in_field_units(z: np.ndarray) -> list[np.ndarray]:
        """Turn amplitudes z (n, patterns) into maps (n, all sites) in each field's own units."""
        pairs = zip(predictors, propagator.maps(z), strict=True)
        return [predictor.in_field_units(u) for predictor, u in pairs]

    # The anomaly that grows most is the leading singular vector, here scaled to a typical size.
    # Growth is in the Euclidean norm of all the fields' u, under G alone, without the trust.
    G = np.linalg.matrix_power(propagator.G, months)
    vectors, growth, _ = np.linalg.svd(G)
    start = vectors[:, 0] * np.linalg.norm(vectors[:, 0] * propagator.sd)
    end = np.concatenate(propagator.maps(start @ G))
    start *= np.sign(end[abs(end).argmax()])  # either sign grows alike, so end on a positive peak
    first, last = np.stack(in_field_units(np.array([start, start @ G])), axis=1)

    counts, sites = [len(eofs) for eofs in propagator.eofs], fit.data.sites
    shapes = np.full((max(counts), len(names), len(sites.lat)), np.nan)
    # The weight from 0 to 1 that each pattern's correction gets in a forecast (`patterns.py`).
    trust = np.full(shapes.shape[:2], np.nan)
    # Each row of the diagonal matrix is one pattern alone, at an amplitude of one sd.
    for field, maps in enumerate(in_field_units(np.diag(propagator.sd))):
        rows = sum(counts[:field]) + np.arange(counts[field])
        shapes[: len(rows), field], trust[: len(rows), field] = maps[rows], patterns.trust[rows]
    variables = {
        "shapes": sites.labelled(shapes, pattern=1 + np.arange(len(shapes)), field=names),
        "trust": (("pattern", "field"), trust),
        "start": sites.labelled(first, field=names),
        "end": sites.labelled(last, field=names),
        "growth": growth[0],
    }
    return xr.Dataset(variables, attrs={"months": months, "shrinkage": patterns.shrinkage})


def covariate_response(model: Model, fit: Fitted, months: int, probability: float) -> xr.Dataset:
    """Summarise the change in each zonal mean after an index has been 1 higher for `months`.

    The other fields and indices are held fixed. The result is over (covariate, field, lat).
    """
    draws, sites = pooled_parameters(fit.posterior), fit.data.sites
    transition = ClimateTransition.of(model, draws).without_cross_terms()
    forcing = np.moveaxis(draws["forcing"], 2, 0)  # (C, D, M, K)
    history = [forcing]
    for _ in range(months - 1):
        history = [*history[-transition.n_lags :], transition.step(history) + forcing]
    changes = history[-1] @ zonal_basis(model, sites).T  # (C, D, M, lat)
    values = describe(np.moveaxis(changes, 1, -1), probability)
    coords = {dim: fit.posterior[dim].values for dim in ("covariate", "field")}
    coords["lat"] = sites.rows[0]
    return named_statistics(xr.DataArray(statistic, coords) for statistic in values)
