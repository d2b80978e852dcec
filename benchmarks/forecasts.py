"""Hindcasts of sea temperature beside a linear inverse model, and what transport earns on AOD.

    python benchmarks/forecasts.py DATA_FOLDER [sea] [transport]

The folder holds merra2_aod_t50_1986_1995.nc and ersst_24x48_1960_2016.nc. Exits with 1 if a target
is missed. It takes about five minutes.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from linear_inverse_model import STLIM
from run import Row, run_on_folder

import stdm

LEADS, MODES = (1, 3, 6), 10
CHAINS = {"warmup": 20, "draws": 50, "progress": False}


def inverse_model(values: xr.DataArray, n_training: int, lead: int) -> xr.DataArray:
    """A linear inverse model of the leading patterns, and damped persistence of the rest."""
    used, season = values.notnull().all("time").values, np.arange(len(values)) % 12
    y = values.values[:, used].astype(float)
    by_month = y[:n_training].reshape(-1, 12, y.shape[1])
    usual, unit = by_month.mean(axis=0)[season], by_month.std(axis=0, ddof=1)[season]
    anomalies = (y - usual) / unit
    patterns = np.linalg.svd(anomalies[:n_training], full_matrices=False)[2][:MODES]
    amplitudes = anomalies @ patterns.T
    rest = anomalies - amplitudes @ patterns
    known = rest[:n_training]
    rho = (known[1:] * known[:-1]).mean(axis=0) / (known**2).mean(axis=0)

    # One lead at a time: given several, the package takes each for a place in the list.
    moved = STLIM(amplitudes[:n_training].T).deterministic_forecast(lead, amplitudes.T)
    predicted = np.real(moved).reshape(MODES, -1).T @ patterns + rho**lead * rest
    result = xr.full_like(values, np.nan, float)
    result.values[lead:, used] = usual[lead:] + unit[lead:] * predicted[:-lead]
    return result


def sea(folder: Path) -> Iterator[Row]:
    fields = stdm.open_fields(folder / "ersst_24x48_1960_2016.nc")
    fields = fields.where(fields.min("time") > 0)
    training = fields.sel(time=slice("1999"))
    hindcasts = stdm.hindcast(stdm.fit(training, stdm.Model.climate(), **CHAINS), fields, LEADS)
    scores = stdm.score_hindcasts(hindcasts, fields).loc["sst"]
    print(scores.round(3))
    for lead in LEADS:
        ours, plain = scores.loc[lead, "model"], scores.loc[lead, "damped persistence"]
        truth = fields.sst.where(hindcasts["mean"].sel(lead=lead, field="sst", drop=True).notnull())
        mean = inverse_model(fields.sst, training.sizes["time"], lead)
        rival = stdm.score_fill(mean, xr.ones_like(mean), truth, fields).rmspe.item()
        print(f"Linear inverse model, {lead} months: {rival:.3f}")
        yield (
            f"{lead} months: RMSPE over damped persistence's",
            ours.rmspe / plain.rmspe,
            "×",
            None,
            1,
        )
        yield f"{lead} months: over the linear inverse model's", ours.rmspe / rival, "×", None, None
        yield f"{lead} months: coverage", 100 * ours.coverage, "%", 90, 98


def transport(folder: Path) -> Iterator[Row]:
    """Each year in turn is hidden from the fit, and then forecast month by month."""
    fields = stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc", ["AOD"])
    truth, years = fields.AOD.mean("lon"), range(1987, 1996)
    trainings = [fields.where(fields.time.dt.year != year) for year in years]
    sd = truth.groupby("time.month").std(ddof=1)

    def errors(model: stdm.Model) -> xr.DataArray:
        found = []
        for year, fit in zip(years, stdm.fit_many(trainings, model, **CHAINS), strict=True):
            made = stdm.hindcast(fit, fields.sel(time=slice(str(year))), start=f"{year - 1}-07")
            found.append(made["mean"].sel(field="AOD", time=str(year)).mean("lon") - truth)
        error = xr.concat(found, "time")
        both = xr.concat([(error.groupby("time.month") / sd).drop_vars("month"), error], "unit")
        return np.sqrt((both**2).mean(["time", "lat"]))

    plain = errors(stdm.Model.climate())
    print("Without either, in sd and in optical depth:", plain.values.round(4))
    for options in ({"transport": 1}, {"transport": 3}, {"lags": 2}):
        ratio = errors(stdm.Model.climate(**options)) / plain
        for lead in LEADS:
            for unit, name in enumerate(("in sd", "in optical depth")):
                label = f"{options}, {lead} months: zonal AOD error {name}, over the preset's"
                yield label, ratio.sel(lead=lead)[unit].item(), "×", None, None


if __name__ == "__main__":
    sys.exit(run_on_folder(sys.argv[1:], __doc__, sea, transport))
