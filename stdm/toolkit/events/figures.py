"""Figures of the results of `stdm.event_effect`, which `stdm.plots` offers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers, parse_month
from stdm.errors import InputError
from stdm.plots.charts import lines
from stdm.plots.style import COLOURS, literal, marked_if_synthetic, panels, with_units

COMPOSITE_BEFORE = 36  # months before an event that are the baseline of the plain composite
ALIGNED_MONTHS = slice(-24, 60)  # the months since each event that `eruptions` shows


def counterfactual(effect: xr.Dataset, true_effect: xr.DataArray | None = None) -> Figure:
    """Plot the target's mean over the band, as observed and as it would be without the event.

    Both are anomalies from the seasonal cycle of up to ten earlier, quiet years: those in which the
    source was not raised by an event. The shading surrounds the curve without the event, and is
    its pointwise interval from the placebo test. The observed curve has none.

    Parameters
    ----------
    effect : xarray.Dataset
        A result of `stdm.event_effect` for one event. Of several, choose one with `.sel(event=)`.
    true_effect : xarray.DataArray, optional
        The true effect on the band's mean, over the same `time`, if it is known from a simulation.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, against time.
    """
    # A result that was saved by an earlier release has no `band_departure`.
    observed = effect.get("band_departure", _band_anomalies(effect, effect.time.size)).to_series()
    after = observed.where(_months_since(effect) >= 0)

    name = f"Had {effect.source} stayed at its earlier level"
    curves = pd.DataFrame({"Observed": observed, name: after - effect.band_effect.values})
    if true_effect is not None:
        curves["Truth, without the event"] = after - true_effect.values
    lower = (after - effect.band_upper.values).to_frame(name)
    upper = (after - effect.band_lower.values).to_frame(name)
    label = with_units(effect["mean"].rename("Anomaly"))
    title = f"{effect.target}, less the seasonal cycle of earlier, quiet years: {label}"
    figure = lines({title: curves}, "Month", bands={title: (lower, upper)}, reference=0)
    return marked_if_synthetic(figure, [effect])


def effect_over_time(effects: Mapping[str, xr.Dataset]) -> Figure:
    """Plot the estimated effect over the band in each month, for several analyses together.

    Parameters
    ----------
    effects : dict of str to xarray.Dataset
        Results of `stdm.event_effect`, by the names for their lines. Each is for one event, and
        all cover the same months. The first sets the labels and the month where the plot starts.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, with a line for each result.
    """
    first = next(iter(effects.values()))
    is_after = _months_since(first) >= 0
    curves = pd.DataFrame({name: effects[name].band_effect.to_series() for name in effects})
    label = with_units(first["mean"].rename("Effect"))
    title = f"Effect of {first.source} on {first.target}: {label}"
    figure = lines({title: curves[is_after]}, "Month", reference=0)
    return marked_if_synthetic(figure, effects.values())


def eruptions(effect: xr.Dataset, true_effect: xr.DataArray | None = None) -> Figure:
    """Plot each event's effect against the months since that event, beside a plain composite.

    The points are the target less its seasonal cycle in the three years before each event, with no
    controls. The plain composite is their mean over the events.

    Parameters
    ----------
    effect : xarray.Dataset
        A result of `stdm.event_effect`, for one event or several.
    true_effect : xarray.DataArray, optional
        The true effect on the band's mean, over the same `time`, if it is known from a simulation.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each event and one for the composite, from two years before to five after.
    """
    events = [effect]
    if "event" in effect.dims:
        events = [effect.sel(event=date) for date in effect.event.values]
    label, name = with_units(effect["mean"].rename(effect.target)), "Estimated effect"
    tables, bands = {}, {}
    for event in events:
        columns = {name: event.band_effect, "Observed": _band_anomalies(event, COMPOSITE_BEFORE)}
        columns |= {} if true_effect is None else {"Truth": true_effect}
        title = f"The event of {np.array(event.event)}: {label}"
        tables[title] = _aligned(event, columns)
        lower, upper = (_aligned(event, {name: event[end]}) for end in ("band_lower", "band_upper"))
        bands[title] = lower, upper
    observed = pd.concat([table["Observed"] for table in tables.values()], axis=1).sort_index()
    tables[f"Plain composite: {label}"] = observed.mean(axis=1).to_frame("Observed")
    figure = lines(tables, "Months since the event", min(len(tables), 4), bands, 0, ["Observed"])
    limits = np.array([panel.get_ylim() for panel in figure.axes])
    for panel in figure.axes:
        panel.set_ylim(limits.min(), limits.max())
    return marked_if_synthetic(figure, [effect])


def placebos(shown: Mapping[str, xr.Dataset]) -> Figure:
    """Plot a histogram of the placebos' estimates, with a line at the real source's estimate.

    Parameters
    ----------
    shown : dict of str to xarray.Dataset
        Results of `stdm.event_effect`, each for one event, by the titles for their panels.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each result, on shared axes.
    """
    effects = [_single_event(effect) for effect in shown.values()]
    if not all(effect.placebo.notnull().any() for effect in effects):
        raise InputError("A result has no placebos. Set placebos above 0, on a long enough record.")
    figure, axes = panels(shown, 3, 2.6, sharex=True, sharey=True)
    largest = max(max(abs(effect.placebo).max(), abs(effect["mean"])) for effect in effects)
    bins = np.linspace(-1.05, 1.05, 31) * float(largest)
    for panel, effect in zip(axes, effects, strict=True):
        panel.hist(effect.placebo, list(bins), color="#bbbbbb", label="Placebo sources")
        panel.axvline(effect["mean"].item(), color=COLOURS[1], linewidth=2, label="The real source")
        panel.set_xlabel(literal(f"Estimated effect ({effect['mean'].units or 'own units'})"))
    axes[0].set_ylabel("Placebos")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return marked_if_synthetic(figure, effects)


def _single_event(effect: xr.Dataset) -> xr.Dataset:
    """Return `effect`, after checking that it is the result for one event."""
    if "event" in effect.dims:
        raise InputError("Choose one event, as in effect.sel(event='1991-06'), or use eruptions.")
    return effect


def _months_since(effect: xr.Dataset) -> np.ndarray:
    """For each month of a result, the number of months since its event; negative before it."""
    return month_numbers(_single_event(effect).time) - parse_month("event", np.array(effect.event))


def _aligned(effect: xr.Dataset, columns: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    """A table of the series in `columns`, indexed by the months since the event."""
    values = {name: series.values for name, series in columns.items()}
    return pd.DataFrame(values, _months_since(effect)).loc[ALIGNED_MONTHS]


def _band_anomalies(effect: xr.Dataset, n_months: int) -> xr.DataArray:
    """The band's observed mean, less its seasonal cycle in the `n_months` before the event."""
    since = _months_since(effect)
    earlier = pd.Series(effect.band_observed.values, since).loc[-n_months:-1]
    return effect.band_observed - earlier.groupby(earlier.index % 12).mean()[since % 12].values
