"""A finished job's arrays, given their dimensions and coordinates as a Fit."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from stdm.data.layout import provenance
from stdm.fitting.chain import joined
from stdm.fitting.fit_file import basis_coordinates
from stdm.fitting.job import Job
from stdm.fitting.result import Fit

_SAMPLE = ("chain", "draw")
_STATE = ("time", "field", "basis")


def labelled(job: Job) -> Fit:
    settings, model, data = job.settings, job.model, job.data
    merged = joined([segment for chain in job.chains for segment in chain.segments])
    draws = {name: v.reshape(settings.chains, -1, *v.shape[1:]) for name, v in merged.items()}
    sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    coords = model.family.coords(data)
    posterior = xr.Dataset(
        {name: ((*_SAMPLE, *dims), draws[name]) for name, dims in model.family.dims(data).items()},
        coords=sample | coords | basis_coordinates(model),
        attrs=provenance(data.observed),
    )
    statistics = xr.Dataset(
        {
            "cg_iterations": (_SAMPLE, draws["cg_iterations"][:, settings.warmup :]),
            "ffbs_fallback": (_SAMPLE, draws["fell_back"][:, settings.warmup :]),
        },
        coords=sample,
    )
    states = _state_moments(job).assign_coords({dim: coords[dim] for dim in _STATE})
    if settings.stride:
        kept = {**sample, "draw": draws["alpha_draw"][0]}
        states["alpha"] = xr.DataArray(draws["alpha"], kept, (*_SAMPLE, *_STATE))
    record = asdict(settings) | {"ffbs_fallbacks": int(draws["fell_back"].sum())}
    del record["most_draws"]  # the draws made say all that it did
    parts = posterior, statistics, states, job.noise, data.covariates
    fit = Fit(model, job.priors, record, data.observed, *parts)
    model.family.finish(fit, draws)
    return fit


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
