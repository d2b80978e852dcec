"""Figures of filled gaps."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers
from stdm.errors import InputError
from stdm.plots.charts import lines
from stdm.plots.style import degrees, marked_if_synthetic, with_units


def filled_cell(filled: xr.Dataset, truth: xr.DataArray) -> Figure:
    """One field and cell of a result of `stdm.fill`, and the values that were hidden there."""
    place = degrees(truth.lat.item())
    place += f" {degrees(truth.lon.item(), 'EW')}" if "lon" in truth.coords else ""
    place = f"Station {truth.station.item()}, {place}" if "station" in truth.coords else place
    return _beside_the_truth(f"{place}: {with_units(truth)}", filled, truth)


def filled_mean(means: xr.Dataset, truth: xr.DataArray | None = None) -> Figure:
    """One field of a result of `stdm.area_mean`, and the true means if they are known."""
    if means["mean"].dims != ("time",):
        raise InputError(
            "Choose one field of the area means, as in stdm.area_mean(filled).sel(field='T50')."
        )
    name, units = (means.coords.get(label, np.array("")).item() for label in ("field", "units"))
    if str(means.coords.get("description", np.array("")).item()).endswith(" anomaly"):
        name = f"Anomaly in {name}"
    title = with_units(xr.DataArray(name=name or "Area mean", attrs={"units": units}))
    return _beside_the_truth(title, means, truth)


def _beside_the_truth(key: str, filled: xr.Dataset, truth: xr.DataArray | None) -> Figure:
    name, is_yearly = "Observed or filled", not (month_numbers(filled.time) % 12).any()
    curves = filled["mean"].to_series().to_frame(name)
    if truth is not None:
        curves["Hidden truth"] = truth.to_series()
    lower, upper = (filled[bound].to_series().to_frame(name) for bound in ("lower", "upper"))
    xlabel = "Year" if is_yearly else "Month"
    figure = lines({key: curves}, xlabel, bands={key: (lower, upper)}, dotted=["Hidden truth"])
    return marked_if_synthetic(figure, [filled])
