"""Figures of the result of `stdm.links`: a diagram of the links, and their spatial scales."""

from __future__ import annotations

from itertools import permutations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from stdm.errors import InputError, instance
from stdm.plots import charts, style

BEND = 0.2  # how far an arrow's control point lies to one side, as a share of its length


def _require_result(found: xr.Dataset) -> None:
    p_values = instance("found", found, xr.Dataset).get("p_value", xr.DataArray())
    if p_values.ndim != 2 or found.target.size != found.source.size:
        raise InputError("found must be a whole result of stdm.links, with no block selected.")


def links(found: xr.Dataset) -> Figure:
    """Draw the fields, with an arrow from source to target for each link.

    A clear link is solid: orange if its `direction` is positive, and blue if it is negative. The
    other links are dotted and grey.

    Parameters
    ----------
    found : xarray.Dataset
        A result of `stdm.links`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel. A clear link is labelled with its sign and p-value. With up to four fields, the
        others have their p-values too.
    """
    _require_result(found)
    if "before" in found.attrs:
        raise InputError("This draws a result of stdm.links. Draw changes with plots.transition.")
    names, level = found.target.values.tolist(), 1 - found.probability
    title = f"Links a month ahead, {found.period}. Solid arrows have p ≤ {level:.2g}."
    figure, (panel,) = style.panels([title], 1, 1.4 * min(len(names), 6))
    figure.set_figwidth(4 + min(len(names), 7))
    # The fields stand round a circle. Their places are complex numbers, x + iy.
    places = -np.exp(-2j * np.pi * np.arange(len(names)) / len(names))
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#f2f2f2"}
    centred: dict = {"ha": "center", "va": "center"}
    for name, place in zip(names, places, strict=True):
        panel.text(place.real, place.imag, style.literal(name), size=12, bbox=box, **centred)
    for (source, start), (target, end) in permutations(zip(names, places, strict=True), 2):
        link = found.sel(target=target, source=source)
        colour, dashes, text = style.COLOURS[6], ":", f"p = {link.p_value:.2g}"
        if link.p_value <= level + 1e-9:
            colour, dashes = style.COLOURS[int(link.direction > 0)], "-"
            text = f"{'positive' if link.direction > 0 else 'negative'}\n{text}"
        ends = (start.real, start.imag), (end.real, end.imag)
        arrow = FancyArrowPatch(*ends, arrowstyle="-|>", shrinkA=30, shrinkB=30, mutation_scale=18)
        arrow.set_connectionstyle("arc3", rad=BEND)
        panel.add_patch(arrow).set(color=colour, ls=dashes, lw=2.5 if dashes == "-" else 1)
        middle = (start + end) / 2 - 0.5j * BEND * (end - start)
        backing = {"facecolor": "white", "lw": 0, "pad": 1}
        text = text if dashes == "-" or len(names) < 5 else ""  # more labels would collide
        panel.text(middle.real, middle.imag, text, color=colour, bbox=backing, **centred)
    top = max(*places.imag + 0.2, 0.5)
    panel.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-top, top))
    panel.set_axis_off()
    return style.marked_if_synthetic(figure, [found])


def scales(found: xr.Dataset) -> Figure:
    """Draw the coefficients against spatial scale, from the area mean to local detail.

    Parameters
    ----------
    found : xarray.Dataset
        A result of `stdm.links` or `stdm.link_changes`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each target, with a line for each source. A target's own line is its
        persistence. The last panel shows how each field's variance is shared among the scales.
        The lines are estimates, which do not show whether a link is clear.
    """
    _require_result(found)
    label = "Change in the coefficient" if "before" in found.attrs else "Coefficient"
    shown = {
        f"{target} ← each field: {label}": by_source.to_pandas().T
        for target, by_source in zip(found.target.values, found.coefficient_by_scale, strict=True)
    }
    shown["Where the variance lies: Share"] = found.variance_share.to_pandas().T
    figure = charts.lines(shown, "Spatial scale", 3 if len(shown) == 3 else 2, reference=0)
    return style.marked_if_synthetic(figure, [found])
