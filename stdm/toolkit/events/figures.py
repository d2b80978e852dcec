"""Ready-made figures of what the analyses give."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers, parse_month
from stdm.errors import InputError
from stdm.plots.charts import (
    lines,
)
from stdm.plots.style import (
    COLOURS,
    literal,
    marked_if_synthetic,
    panels,
    with_units,
)

COMPOSITE_BEFORE, LINED_UP = 36, slice(-24, 60)  # months


def counterfactual(effect: xr.Dataset, true_effect: xr.DataArray | None = None) -> Figure:
    """A result of `stdm.event_effect`: the band's mean as observed, and without the event."""
    is_earlier = months_since(effect) < 0
    # A result that was saved by an earlier release has no departures of its own.
    departure = effect.get("band_departure", _less_earlier_years(effect, effect.time.size))
    observed = departure.to_series()
    since = observed.where(~is_earlier)

    name = f"Had {effect.source} stayed at its earlier level"
    curves = pd.DataFrame({"Observed": observed, name: since - effect.band_effect.values})
    if true_effect is not None:
        curves["Truth, without the event"] = since - true_effect.values
    lower = (since - effect.band_upper.values).to_frame(name)
    upper = (since - effect.band_lower.values).to_frame(name)
    label = with_units(effect["mean"].rename("Anomaly"))
    key = f"{effect.target}, less the seasonal cycle of earlier, quiet years: {label}"
    figure = lines({key: curves}, "Month", bands={key: (lower, upper)}, reference=0)
    return marked_if_synthetic(figure, [effect])


def effect_over_time(effects: Mapping[str, xr.Dataset]) -> Figure:
    """The mean effect over the band, with a line for each result of `stdm.event_effect`."""
    first = next(iter(effects.values()))
    is_since = months_since(first) >= 0
    curves = pd.DataFrame({name: own.band_effect.to_series() for name, own in effects.items()})
    label = with_units(first["mean"].rename("Effect"))
    key = f"Effect of {first.source} on {first.target}: {label}"
    figure = lines({key: curves[is_since]}, "Month", reference=0)
    return marked_if_synthetic(figure, effects.values())


def eruptions(effect: xr.Dataset, true_effect: xr.DataArray | None = None) -> Figure:
    """The events of a result of `stdm.event_effect` lined up, beside the plain composite.

    That is the target less its three years before each event, with no controls, and their mean.
    """
    events = [effect]
    if "event" in effect.dims:
        events = [effect.sel(event=date) for date in effect.event.values]
    label, name = with_units(effect["mean"].rename(effect.target)), "Estimated effect"
    tables, bands = {}, {}
    for one in events:
        columns = {name: one.band_effect, "Observed": _less_earlier_years(one, COMPOSITE_BEFORE)}
        columns |= {} if true_effect is None else {"Truth": true_effect}
        key = f"The event of {np.array(one.event)}: {label}"
        tables[key] = _lined_up(one, columns)
        bands[key] = _lined_up(one, {name: one.band_lower}), _lined_up(one, {name: one.band_upper})
    plain = pd.concat([table["Observed"] for table in tables.values()], axis=1).sort_index()
    tables[f"Plain composite: {label}"] = plain.mean(axis=1).to_frame("Observed")
    figure = lines(tables, "Months since the event", min(len(tables), 4), bands, 0, ["Observed"])
    limits = np.array([panel.get_ylim() for panel in figure.axes])
    for panel in figure.axes:
        panel.set_ylim(limits.min(), limits.max())
    return marked_if_synthetic(figure, [effect])


def _lined_up(effect: xr.Dataset, columns: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    values = {name: series.values for name, series in columns.items()}
    return pd.DataFrame(values, months_since(effect)).loc[LINED_UP]


def _less_earlier_years(effect: xr.Dataset, months: int) -> xr.DataArray:
    """The band's mean, less its seasonal cycle in so many `months` before the event."""
    since = months_since(effect)
    earlier = pd.Series(effect.band_observed.values, since).loc[-months:-1]
    return effect.band_observed - earlier.groupby(earlier.index % 12).mean()[since % 12].values


def placebos(shown: Mapping[str, xr.Dataset]) -> Figure:
    """For each result of `stdm.event_effect`, its placebos' estimates beside the real one."""
    for effect in shown.values():
        _require_one_event(effect)
    figure, axes = panels(shown, 3, 2.6, sharex=True, sharey=True)
    reach = max(max(abs(effect.placebo).max(), abs(effect["mean"])) for effect in shown.values())
    bins = np.linspace(-1.05, 1.05, 31) * float(reach)
    for panel, effect in zip(axes, shown.values(), strict=True):
        panel.hist(effect.placebo, list(bins), color="#bbbbbb", label="Placebo sources")
        panel.axvline(effect["mean"].item(), color=COLOURS[1], linewidth=2, label="The real source")
        panel.set_xlabel(literal(f"Estimated effect ({effect['mean'].units or 'own units'})"))
    axes[0].set_ylabel("Placebos")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return marked_if_synthetic(figure, shown.values())


def _require_one_event(effect: xr.Dataset) -> None:
    if "event" in effect.dims:
        raise InputError("Choose one event, as in effect.sel(event='1991-06'), or use eruptions.")


def months_since(effect: xr.Dataset) -> np.ndarray:
    _require_one_event(effect)
    return month_numbers(effect.time) - parse_month("event", np.array(effect.event))
