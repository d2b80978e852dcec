"""Forecasts from many starting months, with the parameters of one fit of the climate model.

The climatology is brought up to each start, and so is the layer, which is then run forward. What
they leave of that month is weather: its patterns move on, and the rest fades by rho a month.
Nothing here reads a month after the start.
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
from stdm.models.evolution import Transition
from stdm.models.interface import Fitted
from stdm.models.outlook import Outlook
from stdm.models.summaries import pooled_parameters

# The filter is run for at most this many draws of the parameters.
DRAWS = 20
ORDINARY_SDS = 2.5
RUN_UP = 6  # earlier months, which fill a gap at the first start


def hindcast_moments(
    fit: Fitted, y: np.ndarray, covariates: np.ndarray, first: int, leads: Sequence[int]
) -> np.ndarray:
    """(2, leads, starts, M, all cells) mean and sd, from each month of y from the `first` on.

    y (months, M, all cells) and the covariates' anomalies (months, C) start when the fit does.
    """
    predictors = [fit.predictor(name) for name in fit.data.fields]
    y, drifts, run_up = y.copy(), [], min(first, RUN_UP)
    first -= run_up
    for field, predictor in enumerate(predictors):
        drifts.append(_drift(predictor, y[:, field], [0, *leads]))
        y[:, field, predictor.background.used] -= predictor.background.unit * drifts[-1][0]
    mean, covariance = _layer_moments(fit, predictors, y, covariates, first, leads)
    weathers = [
        _weather_at_starts(predictor, y[:, field], mean[0, :, field])
        for field, predictor in enumerate(predictors)
    ]
    result = np.full((2, len(leads), len(y) - first, *y.shape[1:]), np.nan)
    for place, lead in enumerate(leads):
        news = predictors[0].patterns.news([u for u, _ in weathers], lead)
        for field, predictor in enumerate(predictors):
            layer = mean[place, :, field], covariance[place, :, field]
            drift = drifts[field][1 + place, first:]
            moments = _field_moments(
                predictor, lead, first, *layer, *weathers[field], news[field], drift
            )
            moments *= predictor.background.unit
            moments[0] += predictor.background.centre
            result[:, place, :, field][..., predictor.background.used] = moments
    return result[:, :, run_up:]


def _usual(predictor: ClimatePredictor, n_months: int) -> np.ndarray:
    """(months, N) the fit's climatology, run on."""
    X = predictor.design(n_months)
    return X @ np.linalg.lstsq(X[: len(predictor.y)], predictor.record.usual)[0]


def _drift(predictor: ClimatePredictor, y: np.ndarray, leads: Sequence[int]) -> np.ndarray:
    """(leads, months, N) what the months since the fit, up to each one, add to its climatology.

    A trend that is run on for years errs by more than the weather can carry.
    """
    n_fitted, X = len(predictor.y), predictor.design(len(y) + max(leads))
    usual = _usual(predictor, len(y)) + X[: len(y)] @ predictor.beta_mean @ predictor.phi.T
    left = np.nan_to_num(predictor.background.scaled(y) - usual)
    sizes = (left**2).mean(axis=1)
    # An eruption is no change of climate.
    left[sizes > ORDINARY_SDS**2 * sizes[:n_fitted].mean()] = 0
    drift, moments = np.zeros((len(leads), *left.shape)), np.zeros((X.shape[1], left.shape[1]))
    for month in range(n_fitted, len(y)):
        moments += np.outer(X[month], left[month])
        so_far = X[: month + 1]
        drift[:, month] = X[month + np.array(leads)] @ np.linalg.solve(so_far.T @ so_far, moments)
    return drift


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


def _weather_at_starts(
    predictor: ClimatePredictor, y: np.ndarray, layer_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """u (starts, N), each gap filled from its own month and the one before; and what was seen."""
    weather, phi, starts = predictor.record.weather, predictor.phi, slice(-len(layer_mean), None)
    left = (predictor.background.scaled(y) - _usual(predictor, len(y)))[starts]
    left -= layer_mean[:, : phi.shape[1]] @ phi.T
    filled = [np.zeros(len(phi))]
    for values in left / weather.scales(len(y))[starts]:
        expected = weather.rho * filled[-1]
        filled.append(expected + krige(values - expected, weather.precision))
    return np.array(filled[1:]), ~np.isnan(left)


def _field_moments(
    predictor: ClimatePredictor,
    lead: int,
    first: int,
    layer_mean: np.ndarray,
    layer_covariance: np.ndarray,
    u: np.ndarray,
    seen: np.ndarray,
    news: np.ndarray,
    drift: np.ndarray,
) -> np.ndarray:
    """(2, starts, N) in the background's units."""
    weather, phi, starts = predictor.record.weather, predictor.phi, first + np.arange(len(u))
    later, kept, n_months = starts + lead, weather.rho**lead, starts[-1] + lead + 1
    scales, training = weather.scales(n_months), predictor.background.scaled(predictor.y)
    mean = _usual(predictor, n_months)
    mean[later] += drift + layer_mean[:, phi.shape[1] :] @ phi.T + scales[later] * (kept * u + news)
    mean = keep_constants(mean, training, weather.scale)[later]

    # The climatology errs as it would this far beyond the fit, since it has been kept up since.
    prior, X = predictor.background.climatology.prior, predictor.design(n_months)
    share = leverage(X, ~np.isnan(training), prior, weather.rho)
    edge = len(training) - 1 + lead
    share = share[np.minimum(later, edge - (edge - later) % 12)]
    # In a gap, the weather at the start counts as unknown.
    unknown = (1 - kept**2 * seen) * predictor.patterns.variance_factor(predictor.field, lead)
    variance = scales[later] ** 2 * weather.variance * unknown * (1 + share)
    # An error in the layer at the start is also one in the weather, of the opposite sign.
    carried = seen * kept * scales[later] / scales[starts]
    for index, covariance in enumerate(layer_covariance):
        on_layer = np.hstack([-carried[index, :, None] * phi, phi])
        variance[index] += (on_layer @ covariance * on_layer).sum(axis=1)
    return np.array([mean, np.sqrt(variance)])
