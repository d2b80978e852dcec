"""Hindcasts of sea temperature beside a linear inverse model, and what transport earns on AOD.

    python benchmarks/forecasts.py DATA_FOLDER [sea] [seasonal] [merra2] [default_fit] [transport]

The folder holds merra2_aod_t50_1986_1995.nc and ersst_24x48_1960_2016.nc. Exits with 1 if a target
is missed. It takes about four minutes. The method was tuned on years before 2000.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from linear_inverse_model import STLIM
from run import Row, run_on_folder
from together import box

import stdm
from stdm.toolkit.climate.forecasting.patterns import amplitudes

LEADS, MODES = (1, 3, 6), 10
SEAS = {
    "Globe": ((-180, 180), (-90, 90)),
    "Tropical Pacific": ((125, -75), (-30, 30)),
    "Equatorial Pacific": ((160, -80), (-15, 15)),
    "North Pacific": ((130, -110), (20, 60)),
    "Atlantic": ((-80, 0), (-30, 55)),
    "Indian Ocean": ((40, 120), (-40, 25)),
}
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


@cache
def sea_fit(folder: Path, name: str) -> tuple[xr.Dataset, stdm.Fit]:
    fields = stdm.open_fields(folder / "ersst_24x48_1960_2016.nc")
    fields = fields.where(fields.min("time") > 0)
    fields = fields if name == "Globe" else box(fields, *SEAS[name])
    training = fields.sel(time=slice("1999"))
    return fields, stdm.fit(training, stdm.Model.climate().for_region(training), **CHAINS)


def kept_up(values: xr.DataArray, n_training: int, lead: int) -> xr.DataArray:
    """The inverse model about a trend, with both fitted again every year."""
    result, years = xr.full_like(values, np.nan, float), np.arange(len(values)) / 12
    for known in range(n_training - 12, len(values), 12):
        flat = np.nan_to_num(values.values[:known]).reshape(known, -1)
        slopes = np.polyfit(years[:known] // 1, flat, 1)[0].reshape(values.shape[1:])
        line = years[:, None, None] * slopes
        months = slice(known - 1 + lead, known + 11 + lead)
        result[months] = (inverse_model(values - line, known, lead) + line)[months]
    return result


def sea(folder: Path) -> Iterator[Row]:
    for name in SEAS:
        fields, fit = sea_fit(folder, name)
        hindcasts, n_training = stdm.hindcast(fit, fields, LEADS), len(fit.observed)
        scores = stdm.score_hindcasts(hindcasts, fields).loc["sst"]
        table = scores.rmspe.unstack().assign(coverage=scores.coverage.xs("model", level=1))
        for lead in LEADS:
            means = {"model": hindcasts["mean"].sel(lead=lead, field="sst", drop=True)}
            truth = fields.sst.where(means["model"].notnull())
            for rival, method in {"package": inverse_model, "kept up": kept_up}.items():
                mean = means[rival] = method(fields.sst, n_training, lead)
                found = stdm.score_fill(mean, xr.ones_like(mean), truth, fields)
                table.loc[lead, rival] = found.rmspe.item()
        print(name, table.round(3).to_string(), sep="\n")
        yield (
            f"{name}: over the inverse model, worst",
            (table.model / table.package).max(),
            "×",
            None,
            1,
        )
        yield "    coverage, lowest", 100 * table.coverage.min(), "%", 91, None
        yield "    highest", 100 * table.coverage.max(), "%", None, 98
        if name in list(SEAS)[:3]:
            usual = fields.sst[:n_training].groupby("time.month").mean()
            nino = {
                key: box(own.groupby("time.month") - usual, (-170, -120), (-5, 5)).mean(
                    ["lat", "lon"]
                )
                for key, own in (means | {"truth": truth}).items()
            }
            skill = {key: xr.corr(nino[key], nino["truth"]).item() for key in means}
            print("Nino 3.4 at 6 months", skill)
            yield (
                "    Nino 3.4's correlation, less its",
                skill["model"] - skill["package"],
                "",
                -0.1,
                None,
            )


def seasonal_gain(fields: xr.Dataset, fit: stdm.Fit) -> float:
    """On the weather of the later years, a propagator for each calendar month against one for all.

    Each learns from the five months around it, and is shrunk towards the one for all. The best of
    three shrinkages is taken, which flatters it.
    """
    whole, n_training = (
        stdm.fit(fields, fit.model, **CHAINS).predictor("sst").record,
        len(fit.observed),
    )
    u, rho, (shapes, sd, G) = whole.u, whole.weather.rho, fit.predictor("sst").patterns.propagator
    z, starts = amplitudes([u], shapes), np.arange(n_training, len(u) - max(LEADS))
    before, missed = z[: n_training - 1], z[1:n_training] - z[: n_training - 1] @ G
    near = abs((np.arange(len(before)) - np.arange(12)[:, None] + 6) % 12 - 6) <= 2

    def error(shrinkage: float) -> float:
        prior, ahead, total = shrinkage * np.diag(sd**2), z[starts], 0.0
        by_month = G + np.array(
            [
                np.linalg.solve(before[m].T @ before[m] + prior, before[m].T @ missed[m])
                for m in near
            ]
        )
        for lead in range(1, max(LEADS) + 1):
            ahead = np.einsum("ti,tij->tj", ahead, by_month[(starts + lead - 1) % 12])
            made = rho**lead * u[starts] + (ahead - rho**lead * z[starts]) @ shapes[0]
            total += (lead in LEADS) * np.sqrt(((u[starts + lead] - made) ** 2).mean())
        return total

    return 100 * (1 - min(map(error, (60, 240, 960))) / error(1e12))


def seasonal(folder: Path) -> Iterator[Row]:
    for name in ("Globe", "Tropical Pacific"):
        yield (
            f"{name}: a seasonal propagator's gain",
            seasonal_gain(*sea_fit(folder, name)),
            "%",
            None,
            None,
        )


def merra2(folder: Path) -> Iterator[Row]:
    fields = stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc")
    for last in ("1990", "1992", "1993"):
        fit = stdm.fit(fields.sel(time=slice(last)), stdm.Model.climate(trend=False), **CHAINS)
        scores = stdm.score_hindcasts(stdm.hindcast(fit, fields, LEADS), fields)
        table = scores.rmspe.unstack().assign(coverage=scores.coverage.xs("model", level=2))
        print(f"Fitted until {last}", table.round(3).to_string(), sep="\n")
        ratio = (table.model / table["damped persistence"]).mean()
        yield f"MERRA-2 after {last}: over damped persistence", ratio, "×", None, None


def default_fit(folder: Path) -> Iterator[Row]:
    fields, started = stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc"), time.perf_counter()
    stdm.fit(fields, stdm.Model.climate(), progress=False)
    yield "A default fit of two fields", time.perf_counter() - started, "s", None, 120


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
    warnings.simplefilter("ignore")
    sys.exit(run_on_folder(sys.argv[1:], __doc__, sea, seasonal, merra2, default_fit, transport))
