"""Forecasts from many starting months, with the parameters of one fit of the climate model.

The climatology is brought up to each start, and so is the layer, which is then run forward. What
they leave of that month is weather: its patterns move on, and the rest fades by rho a month.
Nothing here reads a month after the start.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stdm.models.interface import Fitted
from stdm.models.summaries import pooled_parameters
from stdm.toolkit.climate.climatology import leverage
from stdm.toolkit.climate.filling.reconstruction import keep_constants
from stdm.toolkit.climate.forecasting.filtering import System, filtered
from stdm.toolkit.climate.forecasting.future_covariates import Outlook
from stdm.toolkit.climate.gap_solvers import krige
from stdm.toolkit.climate.predictor import ClimatePredictor
from stdm.toolkit.climate.sampler.evidence import Evidence, gather_evidence
from stdm.toolkit.climate.sampler.problem import misfit
from stdm.toolkit.climate.transition import ClimateTransition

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
    y, run_up = y.copy(), min(first, RUN_UP)
    first -= run_up
    fields = [_Field(own, y[:, own.field], first, leads) for own in fit.predictors]
    mean, covariance = _layer_moments(fit, y, covariates, first, leads)
    u = [field.weather_at_starts(mean[0, :, index]) for index, field in enumerate(fields)]
    result = np.full((2, len(leads), len(y) - first, *y.shape[1:]), np.nan)
    for place, lead in enumerate(leads):
        news = fit.predictors[0].patterns.news(u, lead)
        for index, field in enumerate(fields):
            layer = mean[place, :, index], covariance[place, :, index]
            moments = field.moments(lead, *layer, u[index], news[index])
            result[:, place, :, index][..., field.predictor.background.used] = moments
    return result[:, :, run_up:]


class _Field:
    """One field's part. Making it takes the drift of its climatology out of y (months, cells)."""

    def __init__(
        self, predictor: ClimatePredictor, y: np.ndarray, first: int, leads: Sequence[int]
    ) -> None:
        predictor.note_a_coarse_layer()
        background, self.weather = predictor.background, predictor.record.weather
        self.predictor, self.starts = predictor, np.arange(first, len(y))
        self.training, X = (
            background.scaled(predictor.y),
            predictor.design_matrix(len(y) + max(leads)),
        )
        self.usual = X @ np.linalg.lstsq(X[: len(self.training)], predictor.record.usual)[0]
        self.scales = self.weather.scales(len(X))
        prior = background.climatology.prior
        self.leverage = leverage(X, ~np.isnan(self.training), prior, self.weather.rho)

        whole = self.usual + X @ predictor.beta_mean @ predictor.phi.T
        self.drift = _drift(background.scaled(y) - whole[: len(y)], X, len(self.training), leads)
        y[:, background.used] -= background.unit * self.drift[0]
        self.anomalies = background.scaled(y)[self.starts] - self.usual[self.starts]

    def weather_at_starts(self, layer_mean: np.ndarray) -> np.ndarray:
        """u (starts, N), with each gap filled from its own month and the one before."""
        weather, phi = self.weather, self.predictor.phi
        left = self.anomalies - layer_mean[:, : phi.shape[1]] @ phi.T
        filled = [np.zeros(len(phi))]
        for values in left / self.scales[self.starts]:
            expected = weather.rho * filled[-1]
            filled.append(expected + krige(values - expected, weather.precision))
        return np.array(filled[1:])

    def moments(
        self, lead: int, layer: np.ndarray, covariance: np.ndarray, u: np.ndarray, news: np.ndarray
    ) -> np.ndarray:
        """(2, starts, N) in the field's own units, given the layer's mean and covariance."""
        predictor, phi, later = self.predictor, self.predictor.phi, self.starts + lead
        mean = self.usual.copy()
        mean[later] += self.drift[lead][self.starts] + layer[:, phi.shape[1] :] @ phi.T
        mean[later] += self.scales[later] * (self.weather.rho**lead * u + news)
        mean = keep_constants(mean, self.training, self.weather.scale)[later]
        sd = np.sqrt(self._variance(lead, covariance))
        _, centre, unit, *_ = predictor.background
        return np.array([centre + unit * mean, unit * sd])

    def _variance(self, lead: int, layer_covariance: np.ndarray) -> np.ndarray:
        predictor, phi, later = self.predictor, self.predictor.phi, self.starts + lead
        # The climatology errs as it would this far beyond the fit, since it has been kept up since.
        edge = len(self.training) - 1 + lead
        share = self.leverage[np.minimum(later, edge - (edge - later) % 12)]
        kept = self.weather.rho**lead * ~np.isnan(self.anomalies)  # in a gap, nothing is known
        unknown = (1 - kept**2) * predictor.patterns.variance_factor(predictor.field, lead)
        variance = self.scales[later] ** 2 * self.weather.variance * unknown * (1 + share)
        # An error in the layer at the start is also one in the weather, of the opposite sign.
        carried = kept * self.scales[later] / self.scales[self.starts]
        for index, covariance in enumerate(layer_covariance):
            on_layer = np.hstack([-carried[index, :, None] * phi, phi])
            variance[index] += (on_layer @ covariance * on_layer).sum(axis=1)
        return variance


def _drift(
    anomalies: np.ndarray, X: np.ndarray, n_fitted: int, leads: Sequence[int]
) -> dict[int, np.ndarray]:
    """For lead 0 and the others, (months, N) what the months since the fit add to its climatology.

    A trend that is run on for years errs by more than the weather can carry.
    """
    left, steps = np.nan_to_num(anomalies), np.array([0, *leads])
    sizes = (left**2).mean(axis=1)
    # An eruption is no change of climate.
    left[sizes > ORDINARY_SDS**2 * sizes[:n_fitted].mean()] = 0
    drift, moments = np.zeros((len(steps), *left.shape)), np.zeros((X.shape[1], left.shape[1]))
    for month in range(n_fitted, len(left)):
        moments += np.outer(X[month], left[month])
        so_far = X[: month + 1]
        drift[:, month] = X[month + steps] @ np.linalg.solve(so_far.T @ so_far, moments)
    return dict(zip(steps.tolist(), drift, strict=True))


def _evidence(predictor: ClimatePredictor, y: np.ndarray) -> Evidence:
    """As the sampler was given it."""
    anomalies = predictor.background.anomalies(y, predictor.design_matrix(len(y)))
    return gather_evidence(anomalies, predictor.phi, replace(predictor.background.weather))


def _layer_moments(
    fit: Fitted, y: np.ndarray, covariates: np.ndarray, first: int, leads: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Of the layer's weights at the start and then at the month predicted, over the draws.

    Gives the mean (leads, starts, M, 2 K) and the covariance (leads, starts, M, 2 K, 2 K).
    """
    predictors: list[ClimatePredictor] = fit.predictors
    kept, model = pooled_parameters(fit.posterior.sel(draw=fit.states.draw)), predictors[0].model
    transition, outlook = ClimateTransition.of(model, kept), Outlook.of(fit.data.covariates)
    evidence = [_evidence(predictor, y[:, field]) for field, predictor in enumerate(predictors)]
    n_fields, n_basis, n_draws = len(predictors), model.size, len(transition.A)
    # One month before the record, for the first month's evidence, and on past its end.
    X = predictors[0].design_matrix(len(y) + max(leads), first=-1)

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
