"""Ready-made figures of what the analyses give."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers
from stdm.errors import InputError
from stdm.plots.charts import lines, months_since, with_intervals
from stdm.plots.geography import transition
from stdm.plots.style import degrees, mark_synthetic, marked_if_synthetic, with_units

COMPOSITE_BEFORE, LINED_UP = 36, slice(-24, 60)  # months


def transition_means(summaries: Mapping[str, xr.Dataset]) -> Figure:
    """The mean of each result of `transition_map` or `transition_points`, under its title."""
    return transition({title: summary["mean"] for title, summary in summaries.items()})


def transition_bounds(summaries: Mapping[str, xr.Dataset]) -> Figure:
    """The same for the two ends of their intervals."""
    shown = {}
    for title, summary in summaries.items():
        shown[f"{title}, lower bound"] = summary["lower"]
        shown[f"{title}, upper bound"] = summary["upper"]
    return transition(shown)


def persistence(summaries: Mapping[str, xr.Dataset], xlabel: str) -> Figure:
    """Each field's own term, with a line for each summary of A over (target, source, one axis)."""
    shown: dict[str, dict[str, xr.Dataset]] = {}
    for name, summary in summaries.items():
        for field in summary.target.values:
            panel = shown.setdefault(f"{field}: Persistence", {})
            panel[name] = summary.sel(target=field, source=field)
    return with_intervals(shown, xlabel, columns=2)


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


def skill(scores: pd.DataFrame) -> Figure:
    """RMSPE and coverage by lead, from `stdm.score_hindcasts`.

    The rows need the levels field and lead, in any order. Any others name the lines.
    """
    if not {"field", "lead"} <= set(scores.index.names):
        raise InputError("The rows need the levels field and lead. Give score_hindcasts' table.")
    naming = [level for level in scores.index.names if level not in ("field", "lead")]
    names = scores.index.to_frame()[naming].astype(str).values
    rows = scores.reset_index().assign(line=[", ".join(name) for name in names])
    shown = {}
    for score, label in {"rmspe": "RMSPE (sd)", "coverage": "Coverage of 95% intervals"}.items():
        for field, of_field in rows.groupby("field", sort=False):
            by_lead = of_field.pivot(index="lead", columns="line", values=score)
            shown[f"{field}: {label}"] = by_lead[of_field.line.unique()]
    figure = lines(shown, "Months ahead", columns=rows.field.nunique())
    return mark_synthetic(figure) if scores.attrs.get("synthetic") else figure
