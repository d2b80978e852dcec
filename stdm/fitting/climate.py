"""A fit of the climate model: estimate each field's background, then sample the zonal layer."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import note_codes
from stdm.data.covariates import covering, digest, scaling
from stdm.data.layout import cell_locations, gridded
from stdm.data.months import month_numbers
from stdm.data.seasons import MIN_YEARS
from stdm.errors import InputError
from stdm.fitting.job import Job, Settings
from stdm.fitting.memory import ClimateSize, require_grid
from stdm.model import Model, Priors
from stdm.model.background import Background, estimate_background, visible_basis
from stdm.model.climatology import design
from stdm.sampler.climate.evidence import gather_evidence
from stdm.sampler.climate.problem import ZonalProblem, build_zonal_problem

# Past this share of gaps in a calendar month that their cell never saw, the user is told.
UNSEEN_SHARE = 0.01
TREND_CORRELATION = 0.98


class ClimateJob(Job):
    def __init__(
        self,
        y: xr.Dataset,
        model: Model,
        priors: Priors | None,
        settings: Settings,
        jobs: int,
        checkpoint: str | os.PathLike | None,
        covariates: xr.Dataset | None,
    ) -> None:
        self.covariates = covering(covariates, month_numbers(gridded(y).time))
        self.backgrounds: list[Background] = []
        super().__init__(y, model, priors, settings, jobs, checkpoint)
        if model.trend:
            _note_trends(self.covariates)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"covariates": digest(self.covariates)}

    def _measure(self, settings: Settings, jobs: int) -> tuple[ClimateSize, str, float]:
        if (self.priors.m0, self.priors.C0) != (Priors.m0, Priors.C0):
            raise InputError(
                "Model.climate() estimates each latitude's level, and starts its layer in step "
                "with Q, so it has no use for m0 and C0. Leave them out of the priors."
            )
        names, seen = self.observed.field.values.tolist(), ~np.isnan(self.values)
        require_grid(self.observed.notnull().values, names, fills_gaps=settings.stride > 0)
        for index, name in enumerate(names):
            _check_record(name, seen[:, index])
            note_codes(name, self.values[:, index])
        n_months, n_fields, _ = seen.shape
        cells_by_field = seen.any(axis=0).sum(axis=1)
        most_draws, most_kept = settings.longest
        size = ClimateSize(
            fields=n_fields,
            cells=int(cells_by_field.max()),
            months=n_months,
            basis=self.model.size,
            patterns=0,
            white_noise=False,
            chains=settings.chains,
            jobs=jobs,
            draws=most_draws,
            kept=most_kept,
        )
        return size, "ffbs", n_fields * max(0.02, 2e-4 * n_months)

    def _reduce(self) -> ZonalProblem:
        grid, n_months = cell_locations(self.observed), len(self.values)
        X = design(np.arange(-1, n_months), n_months, self.model.trend)
        self.backgrounds, evidence = [], []
        for index, name in enumerate(self.observed.field.values.tolist()):
            background = estimate_background(name, self.values[:, index], grid, self.model)
            anomalies = background.anomalies(self.values[:, index], X[1:])
            phi = visible_basis(self.model, background.weather.cells)
            # A copy, so that its large matrices are not kept.
            evidence.append(gather_evidence(anomalies, phi, replace(background.weather)))
            self.backgrounds.append(background)
        covariates = scaling(self.covariates).applied(self.covariates, n_months)
        return build_zonal_problem(evidence, X, covariates, self.model, self.priors)


def _note_trends(covariates: xr.Dataset) -> None:
    for name, index in covariates.items():
        if abs(np.corrcoef(index, np.arange(len(index)))[0, 1]) > TREND_CORRELATION:
            warnings.warn(
                f"The covariate {name!r} is nearly a straight line, and the climatology already "
                "has one. To credit the trend to the covariate, use Model.climate(trend=False).",
                stacklevel=2,
            )


def _check_record(name: str, seen: np.ndarray) -> None:
    """`seen` (T, all cells) marks one field's observed values."""
    seen = seen[:, seen.any(axis=0)]
    years = max(seen[month::12].any(axis=1).sum() for month in range(12))
    if len(seen) < 12 * MIN_YEARS or years < MIN_YEARS:
        raise InputError(
            f"Model.climate() estimates a climatology, which needs at least {MIN_YEARS} years, and "
            f"{name!r} has data in {seen.any(axis=1).sum()} months. Give a longer record."
        )
    unseen = 0
    for month in range(12):
        is_never_seen = ~seen[month::12].any(axis=0)  # (cells,)
        unseen += is_never_seen.sum() * len(seen[month::12])
    if unseen > UNSEEN_SHARE * (~seen).sum():
        warnings.warn(
            f"{unseen} missing values of {name!r} lie in a calendar month that their cell never "
            "observes. Their climatology is a guess from other months and cells, so trust them "
            "and their intervals less.",
            stacklevel=2,
        )
