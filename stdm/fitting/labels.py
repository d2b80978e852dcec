"""A finished job's arrays, given their dimensions and coordinates as a Fit."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from stdm.data.covariates import scaling
from stdm.data.layout import provenance
from stdm.fitting.climate import ClimateJob
from stdm.fitting.job import Job
from stdm.model.transition import offsets
from stdm.posterior.climate import backgrounds_as_dataset
from stdm.posterior.result import Fit
from stdm.posterior.storage import basis_coordinates
from stdm.sampler.chain import joined

_SAMPLE = ("chain", "draw")
_STATE = ("time", "field", "basis")
_PARAMETERS = {
    "A": ("target", "source", "basis"),
    "tau2": ("field", "layer"),
    "sigma2": ("time", "field"),
    "local_factor": ("field", "basis"),
    "loading": ("target", "source", "layer"),
    "kappa": ("layer",),
}
_CLIMATE_PARAMETERS = _PARAMETERS | {
    "sigma2": ("field",),
    "Q": ("field", "basis", "other_basis"),
    "step": ("field",),
    "transport": ("field", "offset", "basis"),
    "A_earlier": ("lag", "target", "source", "basis"),
    "forcing": ("field", "covariate", "basis"),
}


def labelled(job: Job) -> Fit:
    settings, model, observed = job.settings, job.model, job.observed
    merged = joined([segment for chain in job.chains for segment in chain.segments])
    draws = {name: v.reshape(settings.chains, -1, *v.shape[1:]) for name, v in merged.items()}
    names = observed.field.values
    sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    axes = {"time": observed.time.values, "field": names, "basis": np.arange(model.size)}
    posterior = xr.Dataset(
        {
            name: ((*_SAMPLE, *dims), draws[name])
            for name, dims in (_CLIMATE_PARAMETERS if model.is_climate else _PARAMETERS).items()
            if name in draws
        },
        coords={
            **sample,
            **axes,
            "target": names,
            "source": names,
            "layer": np.arange(len(model.layers)),
            **basis_coordinates(model),
        },
        attrs=provenance(observed),
    )
    statistics = xr.Dataset(
        {
            "cg_iterations": (_SAMPLE, draws["cg_iterations"][:, settings.warmup :]),
            "ffbs_fallback": (_SAMPLE, draws["fell_back"][:, settings.warmup :]),
        },
        coords=sample,
    )
    states = _state_moments(job).assign_coords(axes)
    if job.stride:
        kept = {**sample, "draw": draws["alpha_draw"][0]}
        states["alpha"] = xr.DataArray(draws["alpha"], kept, (*_SAMPLE, *_STATE))
    noise, covariates = xr.Dataset(), xr.Dataset()
    if job.noise:
        noise["squares"] = (("field", "kind", "time", "cell"), [own.squares for own in job.noise])
        noise["weights"] = (("field", "kernel"), [own.weights for own in job.noise])
    if isinstance(job, ClimateJob):
        noise, covariates = backgrounds_as_dataset(job.backgrounds), job.covariates
        _finish_climate(posterior, states, draws["beta"], noise.unit)
        _finish_terms(posterior, job, noise.unit)
    record = asdict(settings) | {"ffbs_fallbacks": int(draws["fell_back"].sum())}
    del record["most_draws"]  # the draws made say all that it did
    return Fit(
        model, job.priors, record, observed, posterior, statistics, states, noise, covariates
    )


def _finish_climate(
    posterior: xr.Dataset, states: xr.Dataset, beta: np.ndarray, unit: xr.DataArray
) -> None:
    """Keep beta with the states, and go from the sampler's units back to the fields' own."""
    dims = ("field", "regressor", "basis")
    states["beta_mean"] = dims, beta.mean(axis=(0, 1))
    if "alpha" in states:
        states["beta"] = (*_SAMPLE, *dims), beta[:, states.draw.values].astype(np.float32)
    for name, values in states.items():
        values *= unit ** (2 if name == "alpha_covariance" else 1)
    posterior["A"] *= unit.rename(field="target") / unit.rename(field="source")
    posterior["tau2"] *= unit**2
    posterior["Q"] *= unit**2


def _finish_terms(posterior: xr.Dataset, job: ClimateJob, unit: xr.DataArray) -> None:
    """The same for the terms that are options, with their coordinates."""
    if job.model.transport:
        posterior.coords["offset"] = offsets(job.model.transport)
    if job.model.lags > 1:
        posterior.coords["lag"] = np.arange(2, job.model.lags + 1)
        posterior["A_earlier"] *= unit.rename(field="target") / unit.rename(field="source")
    if job.covariates:
        posterior.coords["covariate"] = list(job.covariates)
        posterior["forcing"] *= unit / xr.DataArray(scaling(job.covariates).sd, dims="covariate")


def _state_moments(job: Job) -> xr.Dataset:
    """Pool the chains' running means and scatters."""
    positions = [chain.position for chain in job.chains]
    mean = np.mean([position.state_mean for position in positions], axis=0)
    moments = xr.Dataset({"alpha_mean": (_STATE, mean)})
    if positions[0].state_scatter.size:
        rows, columns = np.tril_indices(job.model.size)
        covariance = np.zeros_like(positions[0].state_scatter)
        for position in positions:
            for month, gap in enumerate((position.state_mean - mean).astype(np.float32)):
                within = position.state_scatter[month] / job.settings.draws
                covariance[month] += (within + gap[:, rows] * gap[:, columns]) / len(positions)
        moments["alpha_covariance"] = (("time", "field", "basis_pair"), covariance)
    return moments
