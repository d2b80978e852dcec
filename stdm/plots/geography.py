"""Maps of fields, of the transition matrix A and of the basis, and latitude-time sections.

A `region` is the box of longitudes and latitudes that a map shows, and None means the globe.
The coastlines ship with the package, because cartopy would have to download its own.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import xarray as xr
from cartopy.mpl.ticker import LatitudeFormatter, LongitudeFormatter
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from stdm.data.regions import Region, edges
from stdm.data.sites import Sites
from stdm.models.layers import IcosahedralLayer
from stdm.plots import style

_PROJECTION = ccrs.PlateCarree()
_LONGITUDE_TICKS = {-120: "120°W", 0: "0°", 120: "120°E"}
_LATITUDE_TICKS = {-60: "60°S", 0: "0°", 60: "60°N"}


@cache
def _coastlines() -> np.ndarray:
    """All coasts as one (points, 2) line of lon and lat, broken by NaN: much faster to draw."""
    outline = json.loads(Path(__file__).with_name("coastlines.json").read_text())
    return np.concatenate([[*line, [np.nan, np.nan]] for line in outline["lines"]])


def _bounds(data: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes that a map covers, each as (2, n) lower and upper edges."""
    if "basis" in data.dims:  # zonal basis functions have no longitude, so alone they give no box
        return np.tile(data.basis_lon, (2, 1)), np.tile(data.basis_lat, (2, 1))
    return edges(data)


def _bounding_region(arrays: Iterable[xr.DataArray]) -> Region | None:
    """The box that holds all these maps, or None if it is most of the globe or has no area."""
    lon, lat = zip(*map(_bounds, arrays), strict=True)
    region = Region.around(np.hstack(lon), np.hstack(lat))
    return None if region.is_global or not region.width * region.height else region


def _aspect(region: Region | None) -> float:
    """A panel's height over its width. A tall or a flat region is stretched to stay readable."""
    if region is None:
        return 0.5
    cos_lat = np.cos(np.radians((region.south + region.north) / 2))
    return float(np.clip(region.height / (region.width * cos_lat), 0.3, 1.3))


def _map_axes(region: Region | None) -> dict[str, Any]:
    """Options for a map's axes. A region gets plain axes, which can run past the date line."""
    return {"projection": _PROJECTION} if region is None else {"box_aspect": _aspect(region)}


def _draw_frame(axes: Any, left: bool, bottom: bool, region: Region | None) -> None:
    """Add a map's coastlines, limits and ticks. `left` and `bottom` say which axes to label."""
    lines = [_coastlines()] if region is None else [_coastlines(), _coastlines() + [360, 0]]
    coast = LineCollection(lines, colors="#222222", linewidths=0.4, zorder=2)
    axes.add_collection(coast, autolim=False)
    coast.set_in_layout(False)
    axes.xaxis.set_visible(bottom)
    axes.yaxis.set_visible(left)
    if region is None:
        axes.set_global()
        for axis, ticks in ((axes.xaxis, _LONGITUDE_TICKS), (axes.yaxis, _LATITUDE_TICKS)):
            if axis.get_visible():
                axis.set_ticks(list(ticks), list(ticks.values()), fontsize=8)
        return
    axes.set(xlim=region[:2], ylim=region[2:])
    axes.spines[:].set_visible(True)
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_formatter(LongitudeFormatter())
    axes.yaxis.set_major_formatter(LatitudeFormatter())


def _colour_scale(
    limit: float, from_zero: bool = False, name: str = style.DIVERGING
) -> dict[str, Any]:
    """matplotlib's `cmap` and `norm` for a scale from -limit to limit, which is white at zero.

    With `from_zero`, only the positive half of that scale is used.
    """
    colour_map = colormaps[name]
    if from_zero:
        colour_map = ListedColormap(colour_map(np.linspace(0.5, 1, 128)))
    norm = Normalize(0 if from_zero else -limit, limit)
    return {"cmap": colour_map.with_extremes(bad=style.MISSING), "norm": norm}


def _draw_values(
    axes: Any, data: xr.DataArray, colours: dict[str, Any], region: Region | None
) -> ScalarMappable:
    """Draw points for stations and basis functions, cells for a grid, or bands for zonal means.

    Returns the artist, from which a colour bar can be made.
    """
    west = -180 if region is None else region.west
    if {"basis", "station"} & set(data.dims):
        # The markers' area in points squared, which shrinks as they get more crowded.
        area = min(70, 4500 / data.size) * axes.figure.figure.get_size_inches()[0] / style.WIDTH
        area /= axes.get_gridspec().ncols ** 0.3 if "station" in data.dims else 1
        x, y = (data.basis_lon, data.basis_lat) if "basis" in data.dims else (data.lon, data.lat)
        # Move longitudes by whole turns, so that they lie east of the map's western edge.
        x = x + 360 * (x < west - 1e-3) if "basis" in data.dims else (x - west) % 360 + west
        outline = {"edgecolors": "#444", "lw": 0.3 if area > 3 else 0, "plotnonfinite": True}
        return axes.scatter(x, y, max(area, 2), data, zorder=3, **outline, **colours)
    # Rows and columns of NaN lie between the cells, so that a cell never stretches over a hole
    # in the grid.
    (lon, lat), grid = edges(data), data.transpose("lat", ...).values.reshape(len(data.lat), -1)
    values = np.full((2 * lat.shape[1] - 1, 2 * lon.shape[1] - 1), np.nan)
    rows, columns = np.argsort(lat[0]), np.argsort(lon[0])
    values[::2, ::2] = grid[np.ix_(rows, columns)]
    for shift in (360, 0, -360, -720):  # draw each copy of the grid that falls on the map
        x, y = lon.T[columns].ravel() + shift, lat.T[rows].ravel()
        if x.min() < west + 360 and x.max() > west:
            # Calling matplotlib's method, and not cartopy's, skips a slow reprojection.
            cells = Axes.pcolormesh(axes, x, y, values, rasterized=True, **colours)
    return cells


def maps(
    shown: Mapping[str, xr.DataArray],
    label: str = "",
    columns: int = 3,
    limit: float | None = None,
    centred: bool = True,
) -> Figure:
    """Draw a map of each array, by default on one shared colour scale.

    The maps zoom in on regional data. Missing values are grey.

    Parameters
    ----------
    shown : mapping of str to xarray.DataArray
        The arrays, by title. Each is over (lat, lon), or over `station`, `basis` or `lat` alone.
    label : str, default ""
        The label of the colour bar.
    columns : int, default 3
        The number of maps in a row.
    limit : float, optional
        The top of the shared scale. By default, the 99.8th percentile of the non-zero absolute
        values.
    centred : bool, default True
        If True, the maps share a scale that is white at zero, and that starts there if no value
        is negative. If False, each has its own scale, labelled with `label` or else its units.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each array.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> figure = stdm.plots.maps({"First month": y.T50.isel(time=0)}, "Anomaly (sd)")
    >>> figure.axes[0].get_title()
    'First month'
    """
    columns = min(columns, len(shown))
    region = _bounding_region(shown.values())
    height = 0.88 * _aspect(region) * style.WIDTH / columns
    height = (height if region is None else min(height, 3.2)) + (0.3 if centred else 0.9)
    figure, axes = style.panels(shown, columns, height, subplot_kw=_map_axes(region))
    from_zero = not any((data < 0).any() for data in shown.values())
    colours = _colour_scale(limit or style.symmetric_limit(shown.values()), from_zero)
    for index, (panel, data) in enumerate(zip(axes, shown.values(), strict=True)):
        if not centred:
            colours = {"cmap": colormaps[style.SEQUENTIAL].with_extremes(bad=style.MISSING)}
        artist = _draw_values(panel, data, colours, region)
        _draw_frame(panel, index % columns == 0, index >= len(axes) - columns, region)
        if not centred:
            units = style.literal(label or data.attrs.get("units", "Original units"))
            units = "No units" if units == "1" else units
            figure.colorbar(artist, ax=panel, label=units, location="bottom", shrink=0.8)
    if centred:
        figure.colorbar(artist, ax=axes, label=style.literal(label), fraction=0.02)
    return style.marked_if_synthetic(figure, shown.values())


def transition(
    shown: Mapping[str, xr.DataArray],
    label: str = "Transition coefficient",
    limit: float = 1.0,
    probability: bool = False,
    width: float | None = None,
    *,
    cross_scale: bool | float = False,
    stipple: xr.DataArray | None = None,
) -> Figure:
    """Map the blocks of the transition matrix A, with targets in rows and sources in columns.

    Parameters
    ----------
    shown : mapping of str to xarray.DataArray
        The arrays, by title. Each is one variable of `Fit.transition_map`, over (target, source,
        lat, lon), or of `Fit.transition_points`, over (target, source, basis). Any of the blocks
        may have been selected.
    label : str, default "Transition coefficient"
        The label of the colour bar.
    limit : float, default 1.0
        The colour scale runs from `-limit` to `limit`.
    probability : bool, default False
        If True, the scale runs from 0 to 1 instead, and is white at one half.
    width : float, optional
        The figure's width in inches. By default 11, or more if over five maps are in a row.
    cross_scale : bool or float, default False
        If True, the cross terms get a colour scale of their own, which fits their values. A number
        sets the limit of that scale.
    stipple : xarray.DataArray, optional
        True at the sites to mark with a dot in every set of maps, such as `is_clear` from
        `stdm.links`. It is over (target, source) and the sites.

    Returns
    -------
    matplotlib.figure.Figure
        For each title, a map of each pair of target and source.

    See Also
    --------
    transition_means, transition_bounds : Draw whole summaries of A.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12)[["T50"]])
    >>> fit = stdm.fit(y, stdm.Model.paper(1), chains=1, warmup=5, draws=10, progress=False)
    >>> figure = stdm.plots.transition({"Posterior mean": fit.transition_map()["mean"]})
    >>> figure.axes[0].get_title()
    'T50 ← T50'
    """
    shown = {title: _with_block_axes(data) for title, data in shown.items()}
    n_targets, n_sources = next(iter(shown.values())).shape[:2]
    columns = min(2, len(shown))
    rows = math.ceil(len(shown) / columns)
    width = width or style.WIDTH * max(1, columns * n_sources / 5)
    region = _bounding_region(shown.values())
    # In inches. The colour bar takes 1.1 of the width, and the other constants allow for labels.
    maps_height = min(_aspect(region) * ((width - 1.1) / columns - 0.6), 5.5 if region else np.inf)
    height = rows * (maps_height * n_targets / n_sources + 0.27 * n_targets + 0.55) + 0.3
    figure = style.NotebookFigure(figsize=(width, height), layout="constrained")
    body, margin = np.ravel(figure.subfigures(1, 2, width_ratios=[width - 1.1, 1.1]))  # type: ignore[arg-type]
    own, subfigures = _colour_scale(limit), np.ravel(body.subfigures(rows, columns))
    if probability:
        own["norm"] = Normalize(0, 1)
    cross, bars = own, {label: own}
    if cross_scale and any((data.target != data.source).any() for data in shown.values()):
        cross_terms = [data.where(data.target != data.source) for data in shown.values()]
        cross_limit = style.symmetric_limit(cross_terms) if cross_scale is True else cross_scale
        cross = _colour_scale(cross_limit, name=style.SECOND_DIVERGING)
        bars = {"Cross terms": cross, "Own terms": own}
    for subfigure, (title, data) in zip(subfigures, shown.items(), strict=False):
        subfigure.suptitle(style.literal(title), fontweight="bold")
        axes = subfigure.subplots(*data.shape[:2], squeeze=False, subplot_kw=_map_axes(region))
        for (row, column), panel in np.ndenumerate(axes):
            block = data.isel(target=row, source=column)
            target, source = block.target.item(), block.source.item()
            _draw_values(panel, block, own if target == source else cross, region)
            if stipple is not None:
                _draw_dots(panel, _with_block_axes(stipple).loc[target, source], region)
            _draw_frame(panel, column == 0, row == n_targets - 1, region)
            space = "\n" if len(f"{target}{source}") * columns * n_sources > 9 * width else " "
            panel.set_title(style.literal(f"{target}{space}← {source}"))
    extend = "neither" if probability else "both"
    for index, (name, colours) in enumerate(bars.items()):
        bar = margin.add_axes((0.05, 0.1 + 0.42 * index, 0.15, 0.76 / len(bars)))
        margin.colorbar(ScalarMappable(**colours), bar, label=style.literal(name), extend=extend)
    return style.marked_if_synthetic(figure, shown.values())


def _with_block_axes(data: xr.DataArray) -> xr.DataArray:
    """`data` with target and source as its first dimensions, even if one value was selected."""
    selected = [axis for axis in ("target", "source") if axis not in data.dims]
    return data.expand_dims(selected).transpose("target", "source", ...)


def _draw_dots(axes: Any, marked: xr.DataArray, region: Region | None) -> None:
    """Put a dot on each cell, or a ring round each station, at which `marked` is True."""
    if marked.dims == ("lat",):  # a zonal mean fills its row of the map
        marked = marked.expand_dims(lon=np.arange(-172.5, 180, 15), axis=1)
    sites, chosen = Sites.of(marked), marked.values.ravel().astype(bool)
    west = -180 if region is None else region.west
    lon = (sites.lon[chosen] - west) % 360 + west
    size, face, edge = (30, "none", "black") if "station" in marked.dims else (6, "black", "white")
    axes.scatter(lon, sites.lat[chosen], size, facecolor=face, edgecolor=edge, lw=0.4, zorder=4)


def mesh(layers: Mapping[str, IcosahedralLayer]) -> Figure:
    """Map the centres of each layer's basis functions, joined to their neighbours.

    Parameters
    ----------
    layers : mapping of str to IcosahedralLayer
        The layers, by title.

    Returns
    -------
    matplotlib.figure.Figure
        A global map for each layer.
    """
    figure, axes = style.panels(layers, 3, 2.0, subplot_kw={"projection": _PROJECTION})
    for index, (panel, layer) in enumerate(zip(axes, layers.values(), strict=True)):
        segments = layer.centres[np.column_stack(layer.sar().nonzero())]
        # `segments` is (pair of neighbours, end, lon or lat). One that ends at a pole follows the
        # meridian of its other end, and each takes the short way round the globe.
        at_pole = np.abs(segments[:, :, 1]) > 89.9
        segments[:, :, 0] = np.where(at_pole, segments[:, ::-1, 0], segments[:, :, 0])
        segments[:, 1, 0] -= 360 * np.round((segments[:, 1, 0] - segments[:, 0, 0]) / 360)
        panel.add_collection(LineCollection(list(segments), colors=style.COLOURS[5], lw=0.5))
        lon, lat = layer.centres.T
        panel.scatter(lon, lat, s=min(25, 1200 / layer.size), color=style.COLOURS[1], zorder=3)
        _draw_frame(panel, left=index % 3 == 0, bottom=True, region=None)
    return figure


def latitude_time(
    shown: Mapping[str, xr.DataArray],
    label: str,
    along: str = "time",
    xlabel: str = "Month",
    columns: int = 1,
    mark: Any = None,
    limit: float | None = None,
) -> Figure:
    """Draw latitude-time sections (Hovmöller diagrams), on one colour scale centred on zero.

    Parameters
    ----------
    shown : mapping of str to xarray.DataArray
        The arrays, by title. Each is over `lat` and the dimension named by `along`.
    label : str
        The label of the colour bar.
    along : str, default "time"
        The dimension on the x axis.
    xlabel : str, default "Month"
        The label of the x axis.
    columns : int, default 1
        The number of panels in a row.
    mark : numpy.datetime64 or float, optional
        Where to draw a dashed vertical line, such as at the date of an eruption.
    limit : float, optional
        The top of the colour scale. By default, the 99.8th percentile of the non-zero absolute
        values.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each array.
    """
    figure, axes = style.panels(shown, columns, 2.1, sharex=True, sharey=True)
    colours = _colour_scale(limit or style.symmetric_limit(shown.values()))
    for panel, data in zip(axes, shown.values(), strict=True):
        data = data.transpose("lat", along).sortby("lat")
        x = style.plottable(data[along].values)
        artist = panel.pcolormesh(x, data.lat, data, rasterized=True, **colours)
        panel.set(xlabel=xlabel, ylabel="Latitude (°N)")
        panel.label_outer()
        if data[along].dtype.kind == "i":
            panel.locator_params(axis="x", integer=True)
        if mark is not None:
            panel.axvline(style.plottable(mark), color="black", linestyle="--", linewidth=1)
    figure.colorbar(artist, ax=axes, label=style.literal(label), extend="both", fraction=0.02)
    return style.marked_if_synthetic(figure, shown.values())


def transition_means(summaries: Mapping[str, xr.Dataset]) -> Figure:
    """Map the posterior mean of A from each of several summaries.

    Parameters
    ----------
    summaries : mapping of str to xarray.Dataset
        Results of `Fit.transition_map` or `Fit.transition_points`, by title.

    Returns
    -------
    matplotlib.figure.Figure
        The maps of each `mean`, laid out by `transition`. Cross terms have their own colour scale.
    """
    means = {title: summary["mean"] for title, summary in summaries.items()}
    return transition(means, cross_scale=True)


def transition_bounds(summaries: Mapping[str, xr.Dataset]) -> Figure:
    """Map both ends of the credible intervals of A from each of several summaries.

    Parameters
    ----------
    summaries : mapping of str to xarray.Dataset
        Results of `Fit.transition_map` or `Fit.transition_points`, by title.

    Returns
    -------
    matplotlib.figure.Figure
        The maps of each `lower` and `upper`, side by side, as in `transition_means`.
    """
    bounds = {}
    for title, summary in summaries.items():
        bounds[f"{title}, lower bound"] = summary["lower"]
        bounds[f"{title}, upper bound"] = summary["upper"]
    return transition(bounds, cross_scale=True)
