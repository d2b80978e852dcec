"""Refusals of fits, fills, scores and indices: each is met, and then its remedy is followed."""

import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import InputError, Model, Priors

SHORT = {"chains": 1, "warmup": 0, "draws": 3, "jobs": 1, "progress": False}
PAPER, CLIMATE = Model.paper(1), Model.climate(bands=3)
fit, fill = partial(stdm.fit, **SHORT), partial(stdm.fill, **SHORT)
effect = partial(stdm.event_effect, placebos=19, **SHORT | {"draws": 10})


@pytest.fixture(scope="module")
def c():
    """A long record, and what the calls below share."""
    f = stdm.synthetic_fields(0, 6, 12)[["AOD", "T50"]]
    y, index = stdm.anomalies(f), stdm.open_indices("synthetic")
    early = f.isel(time=slice(48))
    climate = fit(early, CLIMATE)
    return SimpleNamespace(
        f=f,
        fine=stdm.synthetic_fields(0, 60, 120).AOD[:2].to_dataset(name="x"),
        hindcasts=stdm.hindcast(climate, f.isel(time=slice(52)), [1]),
        y=y,
        index=index,
        early=early,
        block=stdm.block_mask(f, (0, 90), (0, 60), ("1986", "1986")),
        paper=fit(y, PAPER),
        climate=climate,
        driven=fit(early, CLIMATE, covariates=index),
    )


def noise(fields, count):
    rows = np.random.default_rng(0).standard_normal((count, fields.time.size))
    return xr.Dataset({f"c{n}": ("time", row) for n, row in enumerate(rows)}, {"time": fields.time})


# The words of the remedy, and a call that is given False to meet it and True to follow it.
REMEDIES = {
    "open_fields makes one": lambda c, ok: stdm.anomalies(c.f if ok else "synthetic"),
    "cannot be called 'month'. Rename": lambda c, ok: stdm.anomalies(
        c.f.rename(AOD="other" if ok else "month")
    ),
    "Assign them": lambda c, ok: stdm.anomalies(c.f if ok else c.f.drop_vars("lat")),
    "Drop the repeat": lambda c, ok: stdm.anomalies(c.f.isel(lon=[0, 1] if ok else [0, 1, 1])),
    "assign dates to it": lambda c, ok: stdm.anomalies(
        c.f.assign_coords(time=c.f.time if ok else np.arange(144))
    ),
    "no observed value. Leave it out": lambda c, ok: fit(
        c.y if ok else c.y.assign(x=np.nan * c.y.AOD), PAPER
    ),
    "Give monthly data": lambda c, ok: fit(c.y.isel(time=slice(0, None, 1 if ok else 3)), PAPER),
    "standardise with stdm.anomalies": lambda c, ok: fit(
        stdm.anomalies(1e9 * c.f) if ok else 1e9 * c.f, PAPER
    ),
    "or station. Widen": lambda c, ok: stdm.block_mask(c.f, lat=(0, 30 if ok else 1)),
    "is no cell. Raise it": lambda c, ok: stdm.random_mask(c.f, 0.1 if ok else 0.001),
    "Build it from the same data": lambda c, ok: stdm.withhold(
        c.early, "T50", stdm.random_mask(c.early if ok else c.f)
    ),
    "Leave some to learn from": lambda c, ok: stdm.withhold(c.f, "T50", c.block | (not ok)),
    "Use it, or drop lags": lambda c, ok: (Model.climate if ok else Model.paper)(lags=2),
    "or use Model.layered": lambda c, ok: (Model.layered if ok else Model.climate)(correlated=True),
    "choose another transition": lambda c, ok: Model.climate("full" if ok else "identity", lags=2),
    "For other layers, use Model.layered": lambda c, ok: (Model.layered if ok else Model.climate)(
        layers=PAPER.layers
    ),
    "Lower level": lambda c, ok: stdm.IcosahedralLayer(5 if ok else 9, region=(0, 60, 0, 40)),
    "Leave them out of the priors": lambda c, ok: fit(c.early, CLIMATE, Priors(1.0 - ok)),
    "Give a longer record": lambda c, ok: fit(c.f.isel(time=slice(36 if ok else 24)), CLIMATE),
    "Use it, or drop covariates": lambda c, ok: fit(
        c.early, CLIMATE if ok else PAPER, covariates=c.index
    ),
    "cannot explain anything. Leave it out": lambda c, ok: fit(
        c.early, CLIMATE, covariates=c.index if ok else c.index.assign(x=0 * c.index.QBO)
    ),
    "already hold.*Leave it out": lambda c, ok: fit(
        c.early, CLIMATE, covariates=c.index if ok else c.index.assign(x=2 * c.index.QBO)
    ),
    "Put the true value there": lambda c, ok: stdm.open_indices(
        c.index if ok else c.index.where(c.index.time != c.index.time[9], -999)
    ),
    "give a period without them": lambda c, ok: stdm.open_indices(
        c.index.drop_isel(time=9), period=("1986", "1995") if ok else None
    ),
    "average it over the region": lambda c, ok: stdm.open_indices(
        c.f.mean(["lat", "lon"]) if ok else c.f
    ),
    "For one, use stdm.fit": lambda c, ok: (stdm.fit if ok else stdm.fit_many)(c.y, PAPER, **SHORT),
    "fit with keep_states above 0": lambda c, ok: fit(c.y, PAPER, keep_states=int(ok)).predict(),
    "Set keep_states above 0": lambda c, ok: fill(c.early, CLIMATE, keep_states=int(ok)),
    "or drop everywhere": lambda c, ok: fill(c.early, PAPER, everywhere=not ok),
    "Raise draws and keep_states": lambda c, ok: stdm.holdout(
        c.y, "T50", c.block, PAPER, keep_states=3 if ok else 1, **SHORT
    ),
    "score them on anomalies with stdm.holdout": lambda c, ok: (
        stdm.holdout if ok else stdm.score_gaps
    )(c.y, "T50", stdm.random_mask(c.y), PAPER, **SHORT),
    "Give both lon and lat": lambda c, ok: c.paper.predict(lon=[0], lat=[0] if ok else None),
    "numpy.meshgrid makes them": lambda c, ok: PAPER.basis(
        *(np.meshgrid(c.f.lon, c.f.lat) if ok else (c.f.lon, c.f.lat))
    ),
    "Select one, as in": lambda c, ok: stdm.score_normal(c.y.T50 if ok else c.y, 1.0, c.y.T50),
    "Take it from the regridded data": lambda c, ok: stdm.original_units(
        c.paper.forecast(1), stdm.climatology(c.f if ok else stdm.synthetic_fields(0, 4, 8))
    ),
    "give them the same layers": lambda c, ok: stdm.transition_change(
        c.paper, fit(c.y, PAPER if ok else replace(PAPER, layers=[stdm.ZonalLayer(3)]))
    ),
    "Give them to stdm.fit": lambda c, ok: (c.driven if ok else c.climate).covariate_effects(),
    "Drop them here": lambda c, ok: c.climate.forecast(1, covariates=None if ok else c.index),
    "Give them too": lambda c, ok: c.driven.forecast(
        1, covariates=c.index if ok else c.index[["QBO"]]
    ),
    "use shorter leads": lambda c, ok: stdm.hindcast(
        c.climate, c.f.isel(time=slice(52)), [2 if ok else 9]
    ),
    "in the units that the fit was given": lambda c, ok: stdm.hindcast(
        c.climate, c.f.isel(time=slice(52)) + (0 if ok else 273), [1]
    ),
    "for the later months too": lambda c, ok: stdm.hindcast(
        c.driven, c.f.isel(time=slice(52)), [1], covariates=c.index if ok else None
    ),
    "Name two fields": lambda c, ok: effect(c.f, "AOD", "T50" if ok else "AOD"),
    "needs its month too": lambda c, ok: effect(c.f, event="1991-06" if ok else "1991"),
    "or another event": lambda c, ok: effect(c.f, event="1991-06" if ok else "1984-03"),
    "Lower it": lambda c, ok: effect(c.f, months=(3, 14 if ok else 99)),
    "no row where the target.*Widen": lambda c, ok: effect(c.f, lat=(0, 30 if ok else 1)),
    "Drop model": lambda c, ok: effect(c.f, model=None if ok else PAPER),
    "Drop that": lambda c, ok: effect(c.f, **({} if ok else {"checkpoint": "file"})),
    "outside the record.*Set it": lambda c, ok: effect(c.f, event="1991-06" if ok else "2001-06"),
    "never vary. Choose another": lambda c, ok: effect(
        c.f.assign(x=0 * c.f.AOD), "AOD" if ok else "x"
    ),
    "no observed value. Choose another": lambda c, ok: effect(
        c.f.assign(x=c.f.AOD * np.nan), "AOD" if ok else "x"
    ),
    "records of the same years": lambda c, ok: effect(
        c.f.isel(time=slice(None if ok else 60)), c.f.AOD[60:]
    ),
    "different months. Mend the list": lambda c, ok: effect(c.f, event=["1991-06"] * (2 - ok))[
        ["mean"]
    ],
    "Cut empty years off": lambda c, ok: effect(
        c.f.where(c.f.time.dt.year > 1988).isel(time=slice(60 if ok else 0, None))
    ),
    "so many covariates. Drop some": lambda c, ok: effect(
        c.f.isel(time=slice(40)), event="1985-06", covariates=noise(c.f, 2 if ok else 12)
    )[["mean"]],
    "limit is 12. Choose from": lambda c, ok: effect(c.f, covariates=noise(c.f, 12 if ok else 13)),
    "open_indices makes one": lambda c, ok: effect(c.f, covariates=c.index if ok else "synthetic"),
    "Select one series": lambda c, ok: effect(
        c.f, covariates=c.f.AOD.isel(lat=0, lon=0) if ok else c.f.AOD
    ),
    "The covariate 'ENSO' has several values.*Remove": lambda c, ok: effect(
        c.f, covariates=c.index.isel(time=[*range(144), *([] if ok else [3])])
    ),
    "several values for 1984-04.*remove": lambda c, ok: stdm.open_indices(
        c.index.isel(time=[*range(144), *([] if ok else [3])])
    ),
    "under a name of its own": lambda c, ok: (
        xr.merge([stdm.open_indices(c.index, {name: "QBO"}) for name in "ab"])
        if ok
        else stdm.open_indices([c.index, c.index])
    ),
    "explains nothing. Leave it out": lambda c, ok: stdm.open_indices(
        c.index.assign(x=0 * c.index.QBO), ["QBO"] if ok else ["QBO", "x"]
    ),
    "no values in those months. Leave it out": lambda c, ok: stdm.open_indices(
        c.index.assign(x=np.nan * c.index.QBO), "QBO" if ok else ["QBO", "x"]
    ),
    "Set them to NaN": lambda c, ok: stdm.anomalies(c.f.where(~c.block, np.nan if ok else np.inf)),
    "differ from year to year. Leave it out": lambda c, ok: fit(
        c.early if ok else c.early.assign(x=0 * c.early.AOD), CLIMATE
    ),
    "random_mask make one": lambda c, ok: stdm.withhold(
        c.f, "T50", c.block if ok else c.block.values
    ),
    "no observed value of 'T50'. Widen": lambda c, ok: stdm.withhold(c.f, "T50", c.block & ok),
    "selects no value. Widen": lambda c, ok: c.paper.predictive_draws("T50", c.block & ok),
    "A holdout predicts.*keep_states": lambda c, ok: stdm.holdout(
        c.y, "T50", c.block, PAPER, keep_states=3 * ok, **SHORT
    ),
    "Give those that stdm.withhold hid": lambda c, ok: stdm.score_fill(
        c.f.T50, 1.0, c.f.T50.where(c.block & ok), c.f
    ),
    "Move the mask": lambda c, ok: stdm.score_fill(
        c.f.T50, 1.0, c.f.T50.where(c.f.lat < 0 if ok else c.f.lat > 0), c.f.where(c.f.lat < 0, 1)
    ),
    "Give a fit for each window": lambda c, ok: stdm.transition_by_window([c.paper] * ok),
    "Give the Dataset that stdm.hindcast returned": lambda c, ok: stdm.score_hindcasts(
        c.hindcasts if ok else c.f, c.f
    ),
    "Give the whole record": lambda c, ok: stdm.score_hindcasts(
        c.hindcasts, c.f.isel(time=slice(0 if ok else 48, None))
    ),
    "Give them the same grid": lambda c, ok: stdm.hindcast(
        c.climate, c.f.isel(time=slice(52), lat=slice(6 if ok else 5)), [1]
    ),
    "Give a result of predict or forecast": lambda c, ok: stdm.original_units(
        c.paper.forecast(1) if ok else c.y, stdm.climatology(c.f)
    ),
    "Ask in several batches": lambda c, ok: c.paper.predict(
        lon=np.zeros(10 if ok else 20_001), lat=np.zeros(10 if ok else 20_001)
    ),
    "Regrid to 48 x 96 or coarser": lambda c, ok: stdm.score_baseline(
        "kriging", *stdm.withhold(y := stdm.regrid(c.fine) if ok else c.fine, "x", y.lat > 80)
    ),
    "Simulate 48 x 96 or coarser": lambda c, ok: stdm.simulate(
        CLIMATE, np.zeros((1, 1, 3)), 1, 1, months=2, n_lat=6 if ok else 200
    ),
    "Use it, or drop memory": lambda c, ok: stdm.simulate(
        PAPER, np.zeros((1, 1, 12)), 1, 1, months=2, memory=None if ok else 0.5
    ),
    "needs a transition_step. Give a number": lambda c, ok: Model.climate(
        transition_step=0.1 if ok else None
    ),
    "one for each of the 2 fields": lambda c, ok: fit(c.y, PAPER, Priors([0] * (2 if ok else 3))),
}


@pytest.mark.parametrize("remedy", REMEDIES)
def test_the_remedy_works(c, remedy):
    with pytest.raises(InputError, match=remedy):
        REMEDIES[remedy](c, False)
    with warnings.catch_warnings(action="ignore"):
        result = REMEDIES[remedy](c, True)
    assert result is not None
    if isinstance(result, xr.Dataset):
        assert all(values.notnull().any() for values in result.values())
