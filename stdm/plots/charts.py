"""Figures that are not maps: curves, intervals, traces of the chains, densities and matrices.

A is the transition matrix. Its own terms carry each field forward a month, and its cross terms
link one field to another. tau2 is the variance of the innovations, and sigma2 that of the
observation errors.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import SymLogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy import stats

from stdm.data.sites import by_site
from stdm.fitting.result import Fit
from stdm.models.priors import INVERSE_GAMMA
from stdm.plots import style

_LINE_STYLES = ("-", "--", "-.", ":")


def lines(
    shown: Mapping[str, pd.DataFrame],
    xlabel: str,
    columns: int = 1,
    bands: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]] | None = None,
    reference: float | None = None,
    dotted: Collection[str] = (),
) -> Figure:
    """Draw a panel for each table, with a line for each column against the index.

    Parameters
    ----------
    shown : mapping of str to pandas.DataFrame
        The tables. Each key labels its panel's y axis, and a key such as "Title: label" also
        gives it a title. Columns of the same name have the same colour in every panel.
    xlabel : str
        The label of the x axis.
    columns : int, default 1
        The number of panels in a row.
    bands : mapping of str to (pandas.DataFrame, pandas.DataFrame), optional
        Tables of lower and upper bounds to shade between, with keys and columns from `shown`.
    reference : float, optional
        A level at which to draw a horizontal line in each panel.
    dotted : collection of str, default ()
        The names of the columns to draw as points, with no line.

    Returns
    -------
    matplotlib.figure.Figure
        The panels, with a legend if there are several names of columns.

    See Also
    --------
    with_intervals : Draw means and their intervals from xarray summaries.

    Examples
    --------
    >>> import stdm
    >>> import pandas as pd
    >>> errors = pd.DataFrame({"Model": [0.5, 0.7], "Climatology": [1.0, 1.0]}, index=[1, 2])
    >>> figure = stdm.plots.lines({"T50: RMSPE": errors}, "Months ahead")
    >>> figure.axes[0].get_title(), figure.axes[0].get_ylabel()
    ('T50', 'RMSPE')
    """
    titles, _, ylabels = zip(*(key.rpartition(": ") for key in shown), strict=True)
    figure, axes = style.panels(titles, columns, 2.5)
    names = list(dict.fromkeys(name for table in shown.values() for name in table))
    line_styles = dict(zip(names, zip(cycle(style.COLOURS), cycle(_LINE_STYLES)), strict=False))
    handles = {}
    for index, (panel, (key, table)) in enumerate(zip(axes, shown.items(), strict=True)):
        x = style.plottable(table.index)
        for name, values in table.items():
            colour, dashes = line_styles[name]
            dashes = "" if name in dotted else "-" if table.shape[1] == 1 else dashes
            marker = "." if values.count() < 15 or name in dotted else ""
            (handles[name],) = panel.plot(x, values, color=colour, ls=dashes, marker=marker)
            if bands and key in bands and name in bands[key][0]:
                lower, upper = (bound[name] for bound in bands[key])
                band_x = style.plottable(lower.index)
                panel.fill_between(band_x, lower, upper, color=colour, alpha=0.18, lw=0)
        if isinstance(x, pd.DatetimeIndex):
            locator = AutoDateLocator(minticks=2, maxticks=18 // columns)
            panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        if reference is not None:
            panel.axhline(reference, color="black", linewidth=0.6)
        panel.set(ylabel=style.literal(ylabels[index]))
        if index >= len(axes) - columns:
            panel.set_xlabel(style.literal(xlabel))
    if len(names) > 1:
        entries = [handles[name] for name in names], [style.literal(name) for name in names]
        figure.legend(*entries, loc="outside lower center", ncols=min(len(names), 5))
    return figure


def with_intervals(
    shown: Mapping[str, Mapping[str, xr.Dataset]], xlabel: str, columns: int = 1
) -> Figure:
    """Draw means as lines, with their intervals shaded and a horizontal line at zero.

    Parameters
    ----------
    shown : mapping of str to mapping of str to xarray.Dataset
        For each panel, the summary for each named line. A summary has `mean`, `lower` and `upper`
        over one dimension. The outer keys label the panels, as in `lines`.
    xlabel : str
        The label of the x axis.
    columns : int, default 1
        The number of panels in a row.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each key of `shown`.
    """

    def table(summaries: Mapping[str, xr.Dataset], statistic: str) -> pd.DataFrame:
        series = {name: summary[statistic].to_series() for name, summary in summaries.items()}
        return pd.DataFrame(series)

    means = {key: table(panel, "mean") for key, panel in shown.items()}
    bands = {key: (table(panel, "lower"), table(panel, "upper")) for key, panel in shown.items()}
    figure = lines(means, xlabel, columns, bands, reference=0)
    inputs = [summary for panel in shown.values() for summary in panel.values()]
    return style.marked_if_synthetic(figure, inputs)


def traces(fit: Fit) -> Figure:
    """Draw each chain's trace of a few parameters, to show whether the chains mix.

    Parameters
    ----------
    fit : Fit
        The fitted model.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each field, with three panels: tau2, one sigma2, and one own term of A. Where
        there is a choice, they belong to the first layer, its middle basis function, and the
        middle one of the observed months.
    """
    draws, tables = fit.posterior, {}
    middle = np.count_nonzero(fit.model.layer_of == 0) // 2
    latitude = style.degrees(fit.model.centres[middle, 1])
    for field in draws.field.values:
        # The months in which this field is observed somewhere.
        months = np.flatnonzero(~np.isnan(by_site(fit.observed.sel(field=field))).all(axis=1))
        element = {"layer": 0, "time": months[(len(months) - 1) // 2]}
        variances = draws[["tau2", "sigma2"]].sel(field=field).isel(element, missing_dims="ignore")
        parameters = {
            "τ²": variances.tau2,
            "σ², one element": variances.sigma2,
            f"A, one own term at {latitude}": draws.A.sel(target=field, source=field, basis=middle),
        }
        for name, values in parameters.items():
            tables[f"{field}: {name}"] = pd.DataFrame(values.values.T).add_prefix("Chain ")
    figure = lines(tables, "Draw after warm-up", columns=3)
    for panel in figure.axes:
        for line in panel.lines:
            line.set(linewidth=0.5, linestyle="-", alpha=0.8)
    return style.marked_if_synthetic(figure, [fit.observed])


def prior_and_posterior(fit: Fit, pinned: Fit | None = None) -> Figure:
    """Compare the prior and posterior densities of A and of the variances.

    Parameters
    ----------
    fit : Fit
        The fitted model, whose priors are shaded.
    pinned : Fit, optional
        A second fit for comparison, whose priors are dotted and whose posterior is dashed.

    Returns
    -------
    matplotlib.figure.Figure
        Densities of the own terms, cross terms, log10 tau2 and log10 sigma2, each pooled over
        fields and places and scaled to its peak. A fifth panel traces the mean own term in the
        first chain.
    """
    fits = {"Posterior": fit}
    if pinned:
        fits["Pinned posterior"] = pinned
    priors = [_prior_distributions(result) for result in fits.values()]
    draws = [_draws_in_prior_units(result) for result in fits.values()]
    figure, axes = style.panels([*priors[0], "Mean own term"], 5, 2.2)
    for panel, name in zip(axes, priors[0], strict=False):
        is_log = name.startswith("log")
        # The axis spans every posterior, and the bulk of every prior.
        spans: list[Any] = [np.quantile(d[name], [0.001, 0.999]) for d in draws if d[name].size]
        spans = spans or [[-1, 1]]
        for prior in priors:
            if is_log:  # a vague inverse gamma reaches to infinity, but its peak is at b / a
                peak = np.log10(prior[name].kwds["scale"] / prior[name].args[0])
                spans += [peak - 0.5, peak + 1]
            else:
                spans += prior[name].interval(0.9)
        ends = np.concatenate(spans)
        edges = np.linspace(ends.min() - 0.1, ends.max() + 0.1, 121)
        x, bounds = (edges[1:] + edges[:-1]) / 2, 10**edges if is_log else edges
        masses = [np.diff(prior[name].cdf(bounds[:, None]).sum(axis=1)) for prior in priors]
        panel.fill_between(x, masses[0] / (masses[0].max() or 1), color="#cccccc", label="Prior")
        for mass in masses[1:]:
            panel.plot(x, mass / (mass.max() or 1), ":", color="#555555", label="Pinned prior")
        for label, drawn, dashes in zip(fits, draws, _LINE_STYLES, strict=False):
            counts = np.histogram(drawn[name], edges)[0]
            panel.plot(x, counts / (counts.max() or 1), ls=dashes, label=label)
        panel.set(yticks=[], xlabel="Unit: the anomalies' variance" if is_log else "Coefficient")
    for drawn, dashes in zip(draws, _LINE_STYLES, strict=False):
        first_chain = drawn["Own terms of A"][0]  # (draw, field, basis)
        axes[-1].plot(first_chain.mean(axis=(1, 2)), ls=dashes, lw=0.7)
    axes[0].set_ylabel("Density, scaled to its peak")
    axes[-1].set_xlabel("Draw")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return style.marked_if_synthetic(figure, [fit.observed])


def _own_and_cross(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Masks (target, source) of the own terms, and of those cross terms that were estimated."""
    is_own = np.eye(len(fit.fields), dtype=bool)
    return is_own, fit.model.free_blocks(fit.fields) & ~is_own


def _prior_distributions(fit: Fit) -> dict[str, Any]:
    """The prior of each group of parameters, by its panel's title.

    Each is a SciPy distribution with an entry for each block or field.
    The priors under the "log" titles are those of the variances themselves.
    """
    priors, fields = fit.priors, fit.fields
    mean = priors.transition_mean(fields)
    sd = np.sqrt(fit.model.family.transition_variances(priors, fields))
    is_own, is_cross = _own_and_cross(fit)
    a_sigma, b_sigma, a_tau, b_tau = (priors.by_field(name, fields) for name in INVERSE_GAMMA)
    return {
        "Own terms of A": stats.norm(mean[is_own], sd[is_own]),
        "Cross terms of A": stats.norm(mean[is_cross], sd[is_cross]),
        "log₁₀ τ²": stats.invgamma(a_tau, scale=b_tau * fit.model.tau2_scale),
        "log₁₀ σ²": stats.invgamma(a_sigma, scale=b_sigma),
    }


def _draws_in_prior_units(fit: Fit) -> dict[str, np.ndarray]:
    """The draws of each group of parameters, (chain, draw, ...), by its panel's title.

    They are rescaled to the units in which the priors apply. The variances are given as log10.
    """
    scale = fit.units[:, None]
    # A[target, source] is in the target's units divided by the source's.
    A = fit.posterior.A.values / (scale / scale.T)[:, :, None]
    tau2 = fit.posterior.tau2.values / scale**2
    is_own, is_cross = _own_and_cross(fit)
    return {
        "Own terms of A": A[:, :, is_own],
        "Cross terms of A": A[:, :, is_cross],
        "log₁₀ τ²": np.log10(tau2),
        "log₁₀ σ²": np.log10(fit.posterior.sigma2.values),
    }


def matrices(shown: Mapping[str, Any], columns: int = 3) -> Figure:
    """Draw matrices as images, with zeros white and a log scale that lets small entries show.

    Parameters
    ----------
    shown : mapping of str to array_like
        The two-dimensional arrays, by title.
    columns : int, default 3
        The number of panels in a row.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each matrix, with its own colour bar.
    """
    figure, axes = style.panels(shown, columns, 3.2)
    for panel, matrix in zip(axes, shown.values(), strict=True):
        limit = style.symmetric_limit([matrix])
        norm = SymLogNorm(limit / 100, vmin=-limit, vmax=limit)
        nonzero = np.ma.masked_equal(matrix, 0)
        image = panel.imshow(nonzero, style.DIVERGING, norm=norm, aspect="auto")
        panel.set(xlabel="Column", ylabel="Row")
        panel.spines[:].set_visible(True)
        ticks = limit * np.array([-1, -0.1, 0, 0.1, 1])
        figure.colorbar(image, ax=panel, label="Value (log scale)", ticks=ticks, format="%.2g")
    return figure


def intervals(shown: Mapping[str, pd.DataFrame], xlabel: str, ylabel: str) -> Figure:
    """Plot estimates and their intervals against reference values, such as the truth.

    Parameters
    ----------
    shown : mapping of str to pandas.DataFrame
        The tables, by title. Each has the columns `reference`, `mean`, `lower` and `upper`.
    xlabel : str
        The label of the axis of the reference values.
    ylabel : str
        The label of the axis of the estimates.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each table, with the line on which estimate and reference are equal.
    """
    figure, axes = style.panels(shown, 3, 3.4)
    for panel, table in zip(axes, shown.values(), strict=True):
        panel.vlines(table["reference"], table["lower"], table["upper"], style.COLOURS[5], lw=0.6)
        panel.plot(table["reference"], table["mean"], ".", color=style.COLOURS[0], markersize=4)
        panel.axline((table["mean"].mean(),) * 2, slope=1, color="black", linewidth=0.8)
        panel.set(xlabel=xlabel, ylabel=ylabel)
    return figure


def persistence(summaries: Mapping[str, xr.Dataset], xlabel: str) -> Figure:
    """Draw each field's own term of A along one dimension, such as latitude.

    Parameters
    ----------
    summaries : mapping of str to xarray.Dataset
        The summary of A for each named line, with `mean`, `lower` and `upper` over (target,
        source) and one more dimension.
    xlabel : str
        The label of that dimension.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each field, with the intervals shaded.
    """
    by_field: dict[str, dict[str, xr.Dataset]] = {}
    for name, summary in summaries.items():
        for field in summary.target.values:
            panel = by_field.setdefault(f"{field}: Persistence", {})
            panel[name] = summary.sel(target=field, source=field)
    return with_intervals(by_field, xlabel, columns=2)
