"""Seeded results of every model and option, through the public interface alone.

`recorded/results.npz` holds a sample of them. After a deliberate change
to a result, record those cases again:  python tests/recorded_cases.py CASE ...
"""

import shutil
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import IcosahedralLayer, Model, Priors, ZonalLayer

FILE = Path(__file__).parent / "recorded" / "results.npz"
SAMPLE = 24  # values kept of each array
SHORT = {"chains": 2, "warmup": 3, "draws": 8, "jobs": 1, "progress": False, "seed": 3}
TWO_LAYERS = [ZonalLayer(4), IcosahedralLayer(1)]
EVERY_OPTION = {"correlated": True, "estimate_kappa": True, "local_variances": True}


@cache
def fields(region=False):
    """Two fields for six years, with a block, an empty month and a cell that is never observed."""
    data = stdm.synthetic_fields(0, *((24, 48) if region else (6, 12)))
    data = data[["AOD", "T50"]].sel(time=slice("1988", "1993")).copy(deep=True)
    if region:
        data = data.sel(lat=slice(0, 45), lon=slice(-60, 20))
    data["AOD"][7] = data["T50"][20:30, 1:3, :5] = data["T50"][:, 4, 7] = np.nan
    return data


def indices():
    return stdm.open_indices("synthetic")


def everything(fit):
    found = {
        "posterior": fit.posterior,
        "states": fit.states,
        "noise": fit.noise,
        "summary": fit.summary()[["mean", "sd"]],
        "names": np.array([sum(name.encode()) for name in fit.mixing.index]),
        "map": fit.transition_map(),
        "stability": fit.stability().spectral_radius,
        "response": fit.impulse_response("AOD", 3, (0, 30)),
        "predict": fit.predict(),
        "points": fit.predict(lon=[3.0, -20.0], lat=[10.0, 31.0]),
        "forecast": fit.forecast(3),
        "draws": fit.predictive_draws("T50", fit.observed.sel(field="T50").isnull()),
        "residuals": stdm.residuals(fit),
        "replicate": next(stdm.replicates(fit)),
    }
    return found


def on_anomalies(model, engine, priors=None, region=False):
    y = stdm.anomalies(fields(region))
    return everything(stdm.fit(y, model, priors, engine=engine, **SHORT))


def climate(covariates=False, region=False, **options):
    data, given = fields(region), indices() if covariates else None
    model = Model.climate(bands=4, **options).for_region(data)
    fit = stdm.fit(data.isel(time=slice(60)), model, covariates=given, **SHORT)
    hindcasts = stdm.hindcast(fit, data, (1, 3), covariates=given)
    found = everything(fit) | {"hindcast": hindcasts}
    found["skill"] = stdm.score_hindcasts(hindcasts, data)
    if covariates:
        found |= {"effects": fit.covariate_effects(3), "given": fit.forecast(2, covariates=given)}
    return found


def simulated(model, **options):
    A = np.repeat([[[0.7], [0.1]], [[0.4], [0.5]]], model.size, axis=2)
    return {"y": stdm.simulate(model, A, [1, 2], 0.3, months=9, n_lat=4, n_lon=8, **options)}


def fills():
    data, options = fields(), {"chains": 1, "warmup": 2, "draws": 6, "progress": False}
    small, mask = Model.climate(bands=4), stdm.gap_mask(data, "short")
    training, truth = stdm.withhold(stdm.anomalies(data), "T50", mask)
    found = {
        "climate": stdm.fill(data, small, everywhere=True, **options),
        "paper": stdm.fill(data, Model.paper(1), engine="ffbs", **options),
        "scores": stdm.score_gaps(data, "T50", mask, small, **options),
    }
    for name in ("zero", "latitude mean", "kriging", "AR(1)"):
        found[name] = stdm.score_baseline(name, training, truth)
    return found


def event():
    options = {"placebos": 19, "warmup": 3, "draws": 10, "progress": False}
    options["model"] = Model.climate(bands=4)
    return {"effect": stdm.event_effect(fields(), covariates=indices(), trend=True, **options)}


def stored_folder(version):
    (folder,) = Path(__file__).parent.glob(f"*/format-{version}")
    return folder


def resumed(version):
    """A released checkpoint of four draws, run on to eight."""
    fit = stdm.load(stored_folder(version) / "fit.nc")
    call = {name: fit.settings[name] for name in ("chains", "warmup", "engine")}
    call |= {"covariates": fit.covariates or None, "progress": False, "jobs": 1}
    with tempfile.TemporaryDirectory() as scratch:
        path = shutil.copy(stored_folder(version) / "checkpoint", scratch)
        longer = stdm.fit(
            fit.observed.to_dataset("field"),
            fit.model,
            fit.priors,
            draws=8,
            checkpoint=path,
            **call,
        )
    return {"new": longer.posterior.isel(draw=slice(4, None)), "states": longer.states}


ODD_PRIORS = Priors([0.3, -0.2], 0.5 * np.eye(24) + 0.1, 2, 3, 4, 5, 0.1, 0.6, 0.1)
ON_ANOMALIES = {
    **{kind: (Model.paper(1, transition=kind),) for kind in ("full", "diagonal", "lower")},
    "identity": (Model.paper(1, transition="identity"),),
    "priors": (Model.paper(1, 1.0), ODD_PRIORS),
    "pruned": (Model.paper(3), None, True),
    "smooth": (Model.paper(1, transition_step=0.2, tau2_scale=0.3),),
    **{name: (Model.paper(1, **{name: True}),) for name in EVERY_OPTION},
    "by-block": (
        Model.paper(1, transition=["T50 <- AOD"]),
        Priors(lam={"cross": 0.05}, own_mean={"AOD": 0.8}, b_tau={"T50": 0.5}),
    ),
    "learned": (Model.paper(1, learn_prior=True),),
    "two-layers": (Model(TWO_LAYERS),),
    "layered": (Model.layered(bands=5),),
    "layered-white": (Model.layered(bands=5, noise="white"),),
    "every-option": (Model.layered(layers=TWO_LAYERS, **EVERY_OPTION),),
}
CLIMATE = {
    "plain": {},
    "diagonal": {"transition": "diagonal"},
    "identity": {"transition": "identity"},
    "bare": {"trend": False, "memory": False, "learned_share": 0.0},
    "transport": {"transport": 1},
    "lags": {"lags": 2},
    "covariates": {"covariates": True},
    "every-term": {"covariates": True, "transport": 2, "lags": 3, "transition": "lower"},
    "region": {"region": True},
}
CASES = {
    **{
        f"{name}-{engine}": partial(on_anomalies, model, engine, *rest)
        for name, (model, *rest) in ON_ANOMALIES.items()
        for engine in ("ffbs", "cg")
        if (name, engine) != ("pruned", "cg")  # 200 iterations make rounding differ by processor
    },
    **{f"climate-{name}": partial(climate, **options) for name, options in CLIMATE.items()},
    "simulate-paper": partial(simulated, Model.paper(2)),
    "simulate-layers": partial(simulated, Model(TWO_LAYERS)),
    "simulate-climate": partial(simulated, Model.climate(bands=4), memory=0.3),
    "fills": fills,
    "event": event,
    **{f"resumed-{version}": partial(resumed, version) for version in (1, 2, 3, 5)},
}


def sampled(case):
    """{name: a few values of each array, and then its size, its count of NaN and its norm}."""
    with warnings.catch_warnings(action="ignore"):
        results = CASES[case]()
    arrays = {}
    for name, result in results.items():
        parts = result if isinstance(result, xr.Dataset | pd.DataFrame) else {"": result}
        for part, values in parts.items():
            if part not in ("probability_positive", "r_hat"):  # rounding can tip counts and ranks
                flat = np.asarray(values, float).ravel()
                chosen = np.random.default_rng(0).integers(flat.size, size=SAMPLE)
                whole = flat.size, np.isnan(flat).sum(), np.sqrt(np.nanmean(flat**2))
                arrays[f"{name} {part}"] = np.append(flat[chosen], whole)
    return arrays


def recorded(case):
    with np.load(FILE) as stored:
        return dict(zip(stored[f"{case} names"].tolist(), stored[case], strict=True))


def assert_as_recorded(case):
    found, expected = sampled(case), recorded(case)
    assert list(found) == list(expected)
    # Conjugate gradients work in single precision, and stop within 1e-4 posterior sd.
    share = 2e-3 if case.endswith("-cg") or case == "resumed-1" else 1e-5
    for name, values in expected.items():
        assert np.array_equal(found[name][SAMPLE:-1], values[SAMPLE:-1]), name
        tolerance = max(share * values[-1], 1e-14)  # some are nothing but rounding
        np.testing.assert_allclose(found[name], values, 0, tolerance, err_msg=name)


if __name__ == "__main__":
    kept = dict(np.load(FILE)) if FILE.exists() else {}
    for chosen in sys.argv[1:] or CASES:
        found = sampled(chosen)
        kept |= {chosen: np.array(list(found.values())), f"{chosen} names": np.array(list(found))}
    np.savez_compressed(FILE, **kept)
