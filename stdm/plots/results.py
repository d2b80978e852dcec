"""Ready-made figures of what the analyses give."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stdm.data.months import month_numbers, parse_month
from stdm.errors import InputError
from stdm.plots.charts import lines, with_intervals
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
    is_earlier = _months_since(effect) < 0
    observed = effect.band_departure.to_series()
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
    is_since = _months_since(first) >= 0
    curves = pd.DataFrame(
        {name: effect.band_effect.to_series() for name, effect in effects.items()}
    )
    key = (
        f"Effect of {first.source} on {first.target}: {with_units(first['mean'].rename('Effect'))}"
    )
    figure = lines({key: curves[is_since]}, "Month", reference=0)
    return marked_if_synthetic(figure, effects.values())


def eruptions(effect: xr.Dataset, true_effect: xr.DataArray | None = None) -> Figure:
    """The events of a result of `stdm.event_effect` lined up, beside the plain composite.

    That is the target less its three years before each event, with no controls, and their mean.
    """
    events = [effect]
    if "event" in effect.dims:
        events = [effect.sel(event=date) for date in effect.event.values]
    parts: dict[str, dict] = {name: {} for name in ("effect", "lower", "upper", "plain", "truth")}
    for one in events:
        date, since = str(np.array(one.event)), _months_since(one)
        observed = pd.Series(one.band_observed.values, since)
        earlier = observed.loc[-COMPOSITE_BEFORE:-1]
        usual = earlier.groupby(earlier.index % 12).mean()
        parts["plain"][date] = observed - usual[since % 12].values
        for name in ("effect", "lower", "upper"):
            parts[name][date] = pd.Series(one[f"band_{name}"].values, since)
        if true_effect is not None:
            parts["truth"][date] = pd.Series(true_effect.values, since)
    shown = {name: pd.DataFrame(part).sort_index().loc[LINED_UP] for name, part in parts.items()}

    label, tables = with_units(effect["mean"].rename(effect.target)), {}
    for date in shown["effect"]:
        key = f"The event of {date}: {label}"
        tables[key] = shown["effect"][[date]].set_axis(["Estimated effect"], axis=1)
        tables[key]["Observed"] = shown["plain"][date]
        if true_effect is not None:
            tables[key]["Truth"] = shown["truth"][date]
    bands: dict = {
        key: tuple(shown[end][date].to_frame("Estimated effect") for end in ("lower", "upper"))
        for key, date in zip(tables, shown["effect"], strict=True)
    }
    tables[f"Plain composite: {label}"] = shown["plain"].mean(axis=1).to_frame("Observed")
    figure = lines(tables, "Months since the event", min(len(tables), 4), bands, 0, ["Observed"])
    limits = np.array([panel.get_ylim() for panel in figure.axes])
    for panel in figure.axes:
        panel.set_ylim(limits.min(), limits.max())
    return marked_if_synthetic(figure, [effect])


def _months_since(effect: xr.Dataset) -> np.ndarray:
    if "event" in effect.dims:
        raise InputError("Choose one event, as in effect.sel(event='1991-06'), or use eruptions.")
    return month_numbers(effect.time) - parse_month("event", np.array(effect.event))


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
