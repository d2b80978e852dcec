"""Forecasts from many starting months, with the parameters of one fit of the climate model.

The climatology is updated with the data up to each start. So is the layer, by the Kalman filter,
and it is then run forward. What those two leave of the starting month is weather, which is forecast
by damped persistence plus the correction of `patterns.py`. No forecast uses data after its start.

"months" counts the fitted months and the later ones together. M counts fields, N the cells at which
a field is ever observed, K basis functions, and C covariates. Until the result, values are those of
the scaled field of `background.py`.
"""

from collections.abc import Sequence

import numpy as np

from stdm.models.interface import Fitted
from stdm.models.summaries import pooled_parameters
from stdm.toolkit.climate.climatology import leverage
from stdm.toolkit.climate.filling.reconstruction import keep_constants
from stdm.toolkit.climate.forecasting.filtering import System, filtered
from stdm.toolkit.climate.forecasting.future_covariates import CovariateModel
from stdm.toolkit.climate.gap_solvers import krige
from stdm.toolkit.climate.predictor import ClimatePredictor
from stdm.toolkit.climate.sampler.monthly_summaries import gls_summaries, misfit
from stdm.toolkit.climate.transition import ClimateTransition

DRAWS = 20  # the filter is run for at most this many draws of the parameters
# A month does not update the climatology if its root mean square anomaly is more than this many
# times that of the fitted months.
OUTLIER_SDS = 2.5
SPIN_UP = 6  # months that are run before the first start, to help fill any gap in it


def hindcast_moments(
    fit: Fitted, y: np.ndarray, covariates: np.ndarray, first: int, leads: Sequence[int]
) -> np.ndarray:
    """Return the mean and sd (2, leads, starts, M, all sites), for starts from month `first` on.

    y (months, M, all sites) and the covariates' anomalies (months, C) begin when the fit does.
    """
    y, spin_up = y.copy(), min(first, SPIN_UP)
    first -= spin_up
    fields = [_FieldHindcast(p, y[:, p.field], first, leads) for p in fit.predictors]
    mean, covariance = _layer_moments(fit, y, covariates, first, leads)
    u = [field.weather_at_starts(mean[0, :, m]) for m, field in enumerate(fields)]
    result = np.full((2, len(leads), len(y) - first, *y.shape[1:]), np.nan)
    for row, lead in enumerate(leads):
        corrections = fit.predictors[0].patterns.corrections(u, lead)
        for m, field in enumerate(fields):
            u_forecast = field.weather.rho**lead * u[m] + corrections[m]
            moments = field.moments(lead, mean[row, :, m], covariance[row, :, m], u_forecast)
            result[:, row, :, m][..., field.predictor.background.used] = moments
    return result[:, :, spin_up:]


class _FieldHindcast:
    """One field's climatology and weather, at every start from month `first` on.

    Creating it subtracts the drift of the climatology from y (months, all sites), in place.
    """

    def __init__(
        self, predictor: ClimatePredictor, y: np.ndarray, first: int, leads: Sequence[int]
    ) -> None:
        predictor.warn_if_layer_is_coarse()
        background, self.weather = predictor.background, predictor.record.weather
        self.predictor, self.starts = predictor, np.arange(first, len(y))
        self.training = predictor.scaled_y
        X = predictor.design_matrix(len(y) + max(leads))
        # The fitted climatology, continued to the last month that is predicted.
        coefficients = np.linalg.lstsq(X[: len(self.training)], predictor.record.climatology)[0]
        self.climatology = X @ coefficients
        self.scales = self.weather.scales(len(X))
        prior = background.climatology.prior
        self.leverage = leverage(X, ~np.isnan(self.training), prior, self.weather.rho)

        expected = self.climatology + X @ predictor.beta_mean @ predictor.phi.T
        self.drift = _drift(background.scaled(y) - expected[: len(y)], X, len(self.training), leads)
        y[:, background.used] -= background.unit * self.drift[0]
        self.anomalies = background.scaled(y)[self.starts] - self.climatology[self.starts]

    def weather_at_starts(self, layer_mean: np.ndarray) -> np.ndarray:
        """Return u (starts, N), with each gap filled from its own month and the one before.

        `layer_mean` (starts, 2 K) is this field's, from `_layer_moments`.
        """
        weather, phi = self.weather, self.predictor.phi
        residuals = self.anomalies - layer_mean[:, : phi.shape[1]] @ phi.T
        filled = [np.zeros(len(phi))]
        for u in residuals / self.scales[self.starts]:
            expected = weather.rho * filled[-1]
            filled.append(expected + krige(u - expected, weather.precision))
        return np.array(filled[1:])

    def moments(self, lead: int, layer: np.ndarray, cov: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the mean and sd (2, starts, N) at one lead, in the field's own units.

        `layer` (starts, 2 K) and `cov` (starts, 2 K, 2 K) are this field's mean and covariance from
        `_layer_moments`. `u` (starts, N) is the forecast of the weather, before its scale.
        """
        phi, targets = self.predictor.phi, self.starts + lead
        mean = self.climatology.copy()
        mean[targets] += self.drift[lead][self.starts] + layer[:, phi.shape[1] :] @ phi.T
        mean[targets] += self.scales[targets] * u
        mean = keep_constants(mean, self.training, self.weather.scale)[targets]
        _, centre, unit, *_ = self.predictor.background
        return np.array([centre + unit * mean, unit * np.sqrt(self._variance(lead, cov))])

    def _variance(self, lead: int, layer_covariance: np.ndarray) -> np.ndarray:
        """Return the error variance (starts, N), from the weather, climatology and layer."""
        predictor, phi, targets = self.predictor, self.predictor.phi, self.starts + lead
        # The climatology is kept up to date, so its error does not grow with time. Take the
        # leverage of the same calendar month, at most `lead` months after the end of the fit.
        last = len(self.training) - 1 + lead
        # The leverage is the variance of the climatology's error, over that of the weather.
        share = self.leverage[np.minimum(targets, last - (last - targets) % 12)]
        damping = self.weather.rho**lead * ~np.isnan(self.anomalies)  # zero if the start is missing
        unexplained = (1 - damping**2) * predictor.patterns.variance_factor(predictor.field, lead)
        variance = self.scales[targets] ** 2 * self.weather.variance * unexplained * (1 + share)
        # An error in the layer at the start is also one in the weather, of the opposite sign.
        persistence = damping * self.scales[targets] / self.scales[self.starts]
        for start, covariance in enumerate(layer_covariance):
            jacobian = np.hstack([-persistence[start, :, None] * phi, phi])
            # This is the diagonal of jacobian @ covariance @ jacobian'.
            variance[start] += (jacobian @ covariance * jacobian).sum(axis=1)
        return variance


def _drift(
    anomalies: np.ndarray, X: np.ndarray, n_fitted: int, leads: Sequence[int]
) -> dict[int, np.ndarray]:
    """Return the least squares update (months, N) of the climatology, for lead 0 and each other.

    Row t is what the months after the fit, up to t, add to the climatology of month t + lead.
    Without it, a trend that is continued for years errs by more than the weather can absorb. As an
    approximation, gaps and extreme months count as anomalies of zero.
    """
    anomalies, all_leads = np.nan_to_num(anomalies), np.array([0, *leads])
    mean_squares = (anomalies**2).mean(axis=1)
    # Set extreme months to zero, since an eruption is no change of climate.
    anomalies[mean_squares > OUTLIER_SDS**2 * mean_squares[:n_fitted].mean()] = 0
    drift = np.zeros((len(all_leads), *anomalies.shape))
    Xy = np.zeros((X.shape[1], anomalies.shape[1]))
    for month in range(n_fitted, len(anomalies)):
        Xy += np.outer(X[month], anomalies[month])
        X_so_far = X[: month + 1]
        drift[:, month] = X[month + all_leads] @ np.linalg.solve(X_so_far.T @ X_so_far, Xy)
    return dict(zip(all_leads.tolist(), drift, strict=True))


def _layer_moments(
    fit: Fitted, y: np.ndarray, covariates: np.ndarray, first: int, leads: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (leads, starts, M, 2 K) and covariance (..., 2 K, 2 K) of the layer.

    The first K weights are at the start, and the last K in the month predicted. The moments are
    those of the mixture over draws of the parameters.
    """
    predictors: list[ClimatePredictor] = fit.predictors
    draws, model = pooled_parameters(fit.posterior.sel(draw=fit.states.draw)), predictors[0].model
    transition = ClimateTransition.of(model, draws)
    covariate_model = CovariateModel.of(fit.data.covariates)
    n_fields, n_basis, n_draws = len(predictors), model.size, len(transition.A)
    # X starts a month before the record, which the first summary involves, and runs past its end.
    X = predictors[0].design_matrix(len(y) + max(leads), first=-1)
    summaries = []  # of each field, made in the way that they were for the sampler
    for predictor in predictors:
        anomalies = predictor.background.anomalies(y[:, predictor.field], X[1 : len(y) + 1])
        summaries.append(gls_summaries(anomalies, predictor.phi, predictor.background.weather))

    chosen = np.unique(np.arange(DRAWS) * n_draws // DRAWS)  # evenly spaced, without repeats
    # Centre beta on its posterior mean, so that few draws put no chance error in the climatology.
    betas = [p.beta_draws - p.beta_draws[chosen].mean(axis=0) + p.beta_mean for p in predictors]
    forcings = draws.get("forcing", np.zeros((n_draws, n_fields, 0, n_basis)))
    means = np.empty((len(chosen), len(leads), len(y) - first, n_fields, 2 * n_basis))
    covariance = np.zeros((*means.shape[1:], 2 * n_basis))
    for index, draw in enumerate(chosen):
        forcing = np.hstack(list(forcings[draw])).T
        matrices = transition.select(draw).matrices()
        system = System.of(matrices, draws["Q"][draw], forcing, covariate_model)
        X_beta = np.stack([X @ beta[draw] for beta in betas], axis=1)
        centred = [  # less the effect of X beta, so that they observe alpha alone
            summary._replace(values=misfit(summary, X_beta[: len(y) + 1, field]))
            for field, summary in enumerate(summaries)
        ]
        states = list(filtered(system, centred, draws["sigma2"][draw], covariates))[first:]
        z, P = map(np.array, zip(*states, strict=True))  # the filter's means and covariances

        for row, lead in enumerate(leads):
            F, W = system.ahead(lead)
            for field in range(n_fields):
                block = slice(field * n_basis, (field + 1) * n_basis)
                # L takes z to this field's alpha at the start, and to its mean `lead` months later.
                L = np.vstack([np.eye(len(F))[block], F[block]])
                offsets = [X_beta[first + 1 + n : len(y) + 1 + n, field] for n in (0, lead)]
                means[index, row, :, field] = z @ L.T + np.hstack(offsets)
                covariance[row, :, field] += L @ P @ L.T
                covariance[row, :, field, n_basis:, n_basis:] += W[block, block]
    mean = means.mean(axis=0)
    # The law of total variance: add the scatter of the draws' means to their own covariances.
    covariance += np.einsum("d...i,d...j->...ij", means - mean, means - mean)
    return mean, covariance / len(chosen)
