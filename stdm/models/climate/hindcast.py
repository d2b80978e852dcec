"""Forecasts from many starting months, with the parameters of one fit of the climate model.

The layer is filtered up to each start and run forward. What it leaves of that month is weather,
which fades by rho a month. Nothing here reads a month after the start.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stdm.models.climate.climatology import leverage
from stdm.models.climate.evidence import Evidence, gather_evidence
from stdm.models.climate.filtering import System, filtered
from stdm.models.climate.gaps import krige
from stdm.models.climate.predictor import ClimatePredictor
from stdm.models.climate.problem import misfit
from stdm.models.climate.reconstruction import keep_constants
from stdm.models.climate.weather import Weather
from stdm.models.evolution import Transition
from stdm.models.interface import Fitted
from stdm.models.outlook import Outlook
from stdm.models.summaries import pooled_parameters

# The filter is run for at most this many draws of the parameters.
DRAWS = 20


def hindcast_moments(
    fit: Fitted, y: np.ndarray, covariates: np.ndarray, first: int, leads: Sequence[int]
) -> np.ndarray:
    """(2, leads, starts, M, all cells) mean and sd, from each month of y from the `first` on.

    y (months, M, all cells) and the covariates' anomalies (months, C) start when the fit does.
    """
    predictors = [fit.predictor(name) for name in fit.data.fields]
    mean, covariance = _layer_moments(fit, predictors, y, covariates, first, leads)
    result = np.full((2, len(leads), len(y) - first, *y.shape[1:]), np.nan)
    for field, predictor in enumerate(predictors):
        layer = mean[:, :, field], covariance[:, :, field]
        moments = predictor.background.unit * _field_moments(predictor, y[:, field], *layer, leads)
        moments[0] += predictor.background.centre
        result[:, :, :, field, predictor.background.used] = moments
    return result


def _evidence(predictor: ClimatePredictor, y: np.ndarray) -> Evidence:
    """As the sampler was given it."""
    anomalies = predictor.background.anomalies(y, predictor.design(len(y)))
    return gather_evidence(anomalies, predictor.phi, replace(predictor.background.weather))


def _layer_moments(
    fit: Fitted,
    predictors: list[ClimatePredictor],
    y: np.ndarray,
    covariates: np.ndarray,
    first: int,
    leads: Sequence[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Of the layer's weights at the start and then at the month predicted, over the draws.

    Gives the mean (leads, starts, M, 2 K) and the covariance (leads, starts, M, 2 K, 2 K).
    """
    kept, model = pooled_parameters(fit.posterior.sel(draw=fit.states.draw)), predictors[0].model
    transition, outlook = Transition.of(model, kept), Outlook.of(fit.data.covariates)
    evidence = [_evidence(predictor, y[:, field]) for field, predictor in enumerate(predictors)]
    n_fields, n_basis, n_draws = len(predictors), model.size, len(transition.A)
    # One month before the record, for the first month's evidence, and on past its end.
    X = predictors[0].design(len(y) + max(leads), first=-1)

    chosen = np.unique(np.arange(DRAWS) * n_draws // DRAWS)
    # Centred, so that using few draws puts no chance error into the climatology.
    betas = [
        predictor.beta_draws - predictor.beta_draws[chosen].mean(axis=0) + predictor.beta_mean
        for predictor in predictors
    ]
    means = np.empty((len(chosen), len(leads), len(y) - first, n_fields, 2 * n_basis))
    covariance = np.zeros((*means.shape[1:], 2 * n_basis))
    for index, draw in enumerate(chosen):
        forcing = np.zeros((n_fields * n_basis, 0))
        if fit.data.covariates:
            forcing = np.hstack(list(kept["forcing"][draw])).T
        matrices = transition.one(draw).matrices()
        system = System.of(matrices, kept["Q"][draw], forcing, outlook)
        seasons = np.stack([X @ beta[draw] for beta in betas], axis=1)
        on_alpha = [
            of_field._replace(values=misfit(of_field, seasons[: len(y) + 1, field]))
            for field, of_field in enumerate(evidence)
        ]
        states = list(filtered(system, on_alpha, kept["sigma2"][draw], covariates))[first:]
        z, P = map(np.array, zip(*states, strict=True))

        for place, lead in enumerate(leads):
            F, W = system.ahead(lead)
            for field in range(n_fields):
                block = slice(field * n_basis, (field + 1) * n_basis)
                both = np.vstack([np.eye(len(F))[block], F[block]])
                usual = [seasons[first + 1 + n : len(y) + 1 + n, field] for n in (0, lead)]
                means[index, place, :, field] = z @ both.T + np.hstack(usual)
                covariance[place, :, field] += both @ P @ both.T
                covariance[place, :, field, n_basis:, n_basis:] += W[block, block]
    mean = means.mean(axis=0)
    covariance += np.einsum("d...i,d...j->...ij", means - mean, means - mean)
    return mean, covariance / len(chosen)


def _field_moments(
    predictor: ClimatePredictor,
    y: np.ndarray,
    layer_mean: np.ndarray,
    layer_covariance: np.ndarray,
    leads: Sequence[int],
) -> np.ndarray:
    """(2, leads, starts, N) in the background's units."""
    y, weather, phi = predictor.background.scaled(y), predictor.record.weather, predictor.phi
    n_months, n_basis = len(y) + max(leads), phi.shape[1]
    starts = np.arange(len(y) - layer_mean.shape[1], len(y))
    X, scales = predictor.design(n_months), weather.scales(n_months)
    usual = X @ np.linalg.lstsq(X[: len(predictor.y)], predictor.record.usual)[0]
    training = predictor.background.scaled(predictor.y)
    share = leverage(X, ~np.isnan(training), predictor.background.climatology.prior, weather.rho)

    left = y[starts] - usual[starts] - layer_mean[0, :, :n_basis] @ phi.T
    u = _weather_so_far(left / scales[starts], weather)
    moments = np.empty((2, len(leads), *u.shape))
    for place, lead in enumerate(leads):
        later, kept = starts + lead, weather.rho**lead
        mean = np.zeros(usual.shape)
        mean[later] = usual[later] + layer_mean[place, :, n_basis:] @ phi.T
        mean[later] += kept * scales[later] * u
        moments[0, place] = keep_constants(mean, training, weather.scale)[later]

        # In a gap, the weather at the start counts as unknown.
        unknown = 1 - kept**2 * ~np.isnan(left)
        variance = scales[later] ** 2 * weather.variance * unknown * (1 + share[later])
        # An error in the layer at the start is also one in the weather, of the opposite sign.
        carried = np.where(np.isnan(left), 0, kept * scales[later] / scales[starts])
        for index, covariance in enumerate(layer_covariance[place]):
            on_layer = np.hstack([-carried[index, :, None] * phi, phi])
            variance[index] += (on_layer @ covariance * on_layer).sum(axis=1)
        moments[1, place] = np.sqrt(variance)
    return moments


def _weather_so_far(u: np.ndarray, weather: Weather) -> np.ndarray:
    """u (months, N), with each gap filled from its own month and the one before."""
    filled = [np.zeros(u.shape[1])]
    for values in u:
        expected = weather.rho * filled[-1]
        filled.append(expected + krige(values - expected, weather.precision))
    return np.array(filled[1:])
