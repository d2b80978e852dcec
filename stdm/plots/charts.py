"""Figures that are not maps."""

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
from stdm.plots.style import (
    COLOURS,
    DIVERGING,
    degrees,
    literal,
    marked_if_synthetic,
    panels,
    plottable,
    symmetric_limit,
)

_DASHES = ("-", "--", "-.", ":")


def lines(
    shown: Mapping[str, pd.DataFrame],
    xlabel: str,
    columns: int = 1,
    bands: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]] | None = None,
    reference: float | None = None,
    dotted: Collection[str] = (),
) -> Figure:
    """A panel for each table, with a line for each column against the index.

    A table's key labels its y axis; "Title: label" also gives it a title. `bands` holds lower and
    upper tables to shade under the same keys, and `reference` is a level to rule across.
    The columns in `dotted` are drawn as points.
    """
    titles, _, labels = zip(*(key.rpartition(": ") for key in shown), strict=True)
    figure, axes = panels(titles, columns, 2.5)
    names = list(dict.fromkeys(name for table in shown.values() for name in table))
    looks = dict(zip(names, zip(cycle(COLOURS), cycle(_DASHES)), strict=False))
    handles = {}
    for index, (panel, (key, table)) in enumerate(zip(axes, shown.items(), strict=True)):
        along = plottable(table.index)
        for name, values in table.items():
            colour, dashes = looks[name]
            dashes = "" if name in dotted else "-" if table.shape[1] == 1 else dashes
            marker = "." if values.count() < 15 or name in dotted else ""
            (handles[name],) = panel.plot(along, values, color=colour, ls=dashes, marker=marker)
            if bands and key in bands and name in bands[key][0]:
                lower, upper = (bound[name] for bound in bands[key])
                panel.fill_between(
                    plottable(lower.index), lower, upper, color=colour, alpha=0.18, lw=0
                )
        if isinstance(along, pd.DatetimeIndex):
            locator = AutoDateLocator(minticks=2, maxticks=18 // columns)
            panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        if reference is not None:
            panel.axhline(reference, color="black", linewidth=0.6)
        panel.set(ylabel=literal(labels[index]))
        if index >= len(axes) - columns:
            panel.set_xlabel(literal(xlabel))
    if len(names) > 1:
        entries = [handles[name] for name in names], [literal(name) for name in names]
        figure.legend(*entries, loc="outside lower center", ncols=min(len(names), 5))
    return figure


def with_intervals(
    shown: Mapping[str, Mapping[str, xr.Dataset]], xlabel: str, columns: int = 1
) -> Figure:
    """As `lines`, from summaries along one axis: each line's mean, with its interval shaded."""

    def table(summaries: Mapping[str, xr.Dataset], part: str) -> pd.DataFrame:
        return pd.DataFrame(
            {name: summary[part].to_series() for name, summary in summaries.items()}
        )

    curves = {key: table(panel, "mean") for key, panel in shown.items()}
    bands = {key: (table(panel, "lower"), table(panel, "upper")) for key, panel in shown.items()}
    figure = lines(curves, xlabel, columns, bands, reference=0)
    return marked_if_synthetic(
        figure, [part for panel in shown.values() for part in panel.values()]
    )


def traces(fit: Fit) -> Figure:
    """For each field, every chain's draws of tau2, of one sigma2 and of one element of A."""
    draws, shown = fit.posterior, {}
    middle = np.count_nonzero(fit.model.layer_of == 0) // 2
    latitude = degrees(fit.model.centres[middle, 1])
    for field in draws.field.values:
        seen = np.flatnonzero(~np.isnan(by_site(fit.observed.sel(field=field))).all(axis=1))
        element = {"layer": 0, "time": seen[(len(seen) - 1) // 2]}
        one = draws[["tau2", "sigma2"]].sel(field=field).isel(element, missing_dims="ignore")
        chosen = {
            "τ²": one.tau2,
            "σ², one element": one.sigma2,
            f"A, one own term at {latitude}": draws.A.sel(target=field, source=field, basis=middle),
        }
        for name, values in chosen.items():
            shown[f"{field}: {name}"] = pd.DataFrame(values.values.T).add_prefix("Chain ")
    figure = lines(shown, "Draw after warm-up", columns=3)
    for panel in figure.axes:
        for line in panel.lines:
            line.set(linewidth=0.5, linestyle="-", alpha=0.8)
    return marked_if_synthetic(figure, [fit.observed])


def prior_and_posterior(fit: Fit, pinned: Fit | None = None) -> Figure:
    """Densities of A and of the variances, pooled over fields and places, and a trace."""
    fits = {"Posterior": fit}
    if pinned:
        fits["Pinned posterior"] = pinned
    priors = _prior_distributions(fit)
    figure, axes = panels([*priors, "Mean own term"], 5, 2.2)
    for panel, (name, prior) in zip(axes, priors.items(), strict=False):
        if name.startswith("log"):
            x = np.linspace(-3.5, 2.5, 141)
            density = prior.pdf(10**x) * 10**x
        else:
            x = np.linspace(-1.5, 2, 141)
            density = prior.pdf(x)
        panel.fill_between(x, density / (density.max() or 1), color="#cccccc", label="Prior")
        for (label, shown), dashes in zip(fits.items(), _DASHES, strict=False):
            counts = np.histogram(_as_sampled(shown)[name], x)[0]
            panel.plot((x[1:] + x[:-1]) / 2, counts / (counts.max() or 1), ls=dashes, label=label)
        panel.set(yticks=[], xlabel="Value")
    for shown, dashes in zip(fits.values(), _DASHES, strict=False):
        first_chain = _as_sampled(shown)["Own terms of A"][0]  # (draw, field, basis)
        axes[-1].plot(first_chain.mean(axis=(1, 2)), ls=dashes, lw=0.7)
    axes[0].set_ylabel("Density, scaled to its peak")
    axes[-1].set_xlabel("Draw")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return marked_if_synthetic(figure, [fit.observed])


def _prior_distributions(fit: Fit) -> dict[str, Any]:
    priors = fit.priors
    own_variance, cross_variance = fit.model.family.transition_variances(priors)
    return {
        "Own terms of A": stats.norm(priors.own_mean, np.sqrt(own_variance)),
        "Cross terms of A": stats.norm(priors.cross_mean, np.sqrt(cross_variance)),
        "log₁₀ τ²": stats.invgamma(priors.a_tau, scale=priors.b_tau * fit.model.tau2_scale),
        "log₁₀ σ²": stats.invgamma(priors.a_sigma, scale=priors.b_sigma),
    }


def _as_sampled(fit: Fit) -> dict[str, np.ndarray]:
    """Draws of the same, in the units of the priors."""
    unit = fit.units[:, None]
    A = fit.posterior.A.values / (unit / unit.T)[:, :, None]
    tau2 = fit.posterior.tau2.values / unit**2
    is_own = np.eye(len(fit.fields), dtype=bool)
    return {
        "Own terms of A": A[:, :, is_own],
        "Cross terms of A": A[:, :, ~is_own],
        "log₁₀ τ²": np.log10(tau2),
        "log₁₀ σ²": np.log10(fit.posterior.sigma2.values),
    }


def matrices(shown: Mapping[str, Any], columns: int = 3) -> Figure:
    """Each matrix as an image, with zeros left white and a scale that lets small entries show."""
    figure, axes = panels(shown, columns, 3.2)
    for panel, matrix in zip(axes, shown.values(), strict=True):
        limit = symmetric_limit([matrix])
        norm = SymLogNorm(limit / 100, vmin=-limit, vmax=limit)
        image = panel.imshow(np.ma.masked_equal(matrix, 0), DIVERGING, norm=norm, aspect="auto")
        panel.set(xlabel="Column", ylabel="Row")
        panel.spines[:].set_visible(True)
        ticks = limit * np.array([-1, -0.1, 0, 0.1, 1])
        figure.colorbar(image, ax=panel, label="Value (log scale)", ticks=ticks, format="%.2g")
    return figure


def intervals(shown: Mapping[str, pd.DataFrame], xlabel: str, ylabel: str) -> Figure:
    """Estimates against a reference, from tables with reference, mean, lower and upper."""
    figure, axes = panels(shown, 3, 3.4)
    for panel, table in zip(axes, shown.values(), strict=True):
        panel.vlines(table["reference"], table["lower"], table["upper"], COLOURS[5], lw=0.6)
        panel.plot(table["reference"], table["mean"], ".", color=COLOURS[0], markersize=4)
        panel.axline((table["mean"].mean(),) * 2, slope=1, color="black", linewidth=0.8)
        panel.set(xlabel=xlabel, ylabel=ylabel)
    return figure


def persistence(summaries: Mapping[str, xr.Dataset], xlabel: str) -> Figure:
    """Each field's own term, with a line for each summary of A over (target, source, one axis)."""
    shown: dict[str, dict[str, xr.Dataset]] = {}
    for name, summary in summaries.items():
        for field in summary.target.values:
            panel = shown.setdefault(f"{field}: Persistence", {})
            panel[name] = summary.sel(target=field, source=field)
    return with_intervals(shown, xlabel, columns=2)
