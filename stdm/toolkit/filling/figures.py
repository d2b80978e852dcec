"""Figures of filled gaps, which `stdm.plots` offers."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers
from stdm.errors import InputError
from stdm.plots.charts import lines
from stdm.plots.style import degrees, marked_if_synthetic, with_units


def filled_cell(filled: xr.Dataset, truth: xr.DataArray) -> Figure:
    """Plot the fill of one cell or station with its interval, and the values hidden there.

    Parameters
    ----------
    filled : xarray.Dataset
        A result of `stdm.fill`, with one field and one site selected, so that it is over `time`.
    truth : xarray.DataArray
        The hidden values at that site, over `time`. Its name, units and position label the figure.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, with the hidden values as points.
    """
    place = degrees(truth.lat.item())
    place += f" {degrees(truth.lon.item(), 'EW')}" if "lon" in truth.coords else ""
    place = f"Station {truth.station.item()}, {place}" if "station" in truth.coords else place
    return _plot_fill(f"{place}: {with_units(truth)}", filled, truth)


def filled_mean(means: xr.Dataset, truth: xr.DataArray | None = None) -> Figure:
    """Plot the area means of one filled field, with their intervals.

    Parameters
    ----------
    means : xarray.Dataset
        One field of a result of `stdm.area_mean`, as in `stdm.area_mean(filled).sel(field="T50")`.
    truth : xarray.DataArray, optional
        The true means over `time`, if they are known.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, with any true means as points.
    """
    if means["mean"].dims != ("time",):
        raise InputError("Choose one field, as in stdm.area_mean(filled).sel(field='T50').")
    name, units = (means.coords.get(label, np.array("")).item() for label in ("field", "units"))
    if str(means.coords.get("description", np.array("")).item()).endswith(" anomaly"):
        name = f"Anomaly in {name}"
    title = with_units(xr.DataArray(name=name or "Area mean", attrs={"units": units}))
    return _plot_fill(title, means, truth)


def _plot_fill(title: str, filled: xr.Dataset, truth: xr.DataArray | None) -> Figure:
    """Plot a series' `mean` between `lower` and `upper`, with the `truth` as points."""
    name, is_yearly = "Observed or filled", not (month_numbers(filled.time) % 12).any()
    curves = filled["mean"].to_series().to_frame(name)
    if truth is not None:
        curves["Hidden truth"] = truth.to_series()
    lower, upper = (filled[bound].to_series().to_frame(name) for bound in ("lower", "upper"))
    xlabel = "Year" if is_yearly else "Month"
    figure = lines({title: curves}, xlabel, bands={title: (lower, upper)}, dotted=["Hidden truth"])
    return marked_if_synthetic(figure, [filled])
