"""Maps. The coastlines ship with the package, because cartopy's own are a download."""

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
from stdm.models.layers import IcosahedralLayer
from stdm.plots.style import (
    COLOURS,
    DIVERGING,
    MISSING,
    SEQUENTIAL,
    WIDTH,
    ShownFigure,
    literal,
    marked_if_synthetic,
    panels,
    plottable,
    symmetric_limit,
)

_PROJECTION = ccrs.PlateCarree()
_LONGITUDES = {-120: "120°W", 0: "0°", 120: "120°E"}
_LATITUDES = {-60: "60°S", 0: "0°", 60: "60°N"}


@cache
def _coastlines() -> np.ndarray:
    """(points, 2) as one line, broken by NaN, which draws much faster than many lines."""
    outline = json.loads(Path(__file__).with_name("coastlines.json").read_text())
    return np.concatenate([[*line, [np.nan, np.nan]] for line in outline["lines"]])


def _zoom(shown: Iterable[xr.DataArray]) -> Region | None:
    """The box that holds all these maps, or None if that is most of the globe."""
    across, along = [], []
    for data in shown:
        if "basis" in data.dims:  # a ring has no longitude, so rings alone give no box
            across.append(np.tile(data.basis_lon, (2, 1)))
            along.append(np.tile(data.basis_lat, (2, 1)))
        else:
            lon, lat = edges(data)
            across.append(lon)
            along.append(lat)
    region = Region.around(np.hstack(across), np.hstack(along))
    return None if region.is_global or not region.width * region.height else region


def _shape(region: Region | None) -> float:
    """A panel's height over its width. A tall or a flat region is stretched to stay readable."""
    if region is None:
        return 0.5
    narrowing = np.cos(np.radians((region.south + region.north) / 2))
    return float(np.clip(region.height / (region.width * narrowing), 0.3, 1.3))


def _subplot(region: Region | None) -> dict[str, Any]:
    """A region takes plain axes, whose longitudes can run on past the date line."""
    return {"projection": _PROJECTION} if region is None else {"box_aspect": _shape(region)}


def _frame(axes: Any, left: bool = True, bottom: bool = True, region: Region | None = None) -> None:
    lines = [_coastlines()] if region is None else [_coastlines(), _coastlines() + [360, 0]]
    coast = LineCollection(lines, colors="#222222", linewidths=0.4, zorder=2)
    axes.add_collection(coast, autolim=False)
    coast.set_in_layout(False)
    axes.xaxis.set_visible(bottom)
    axes.yaxis.set_visible(left)
    if region is None:
        axes.set_global()
        for axis, ticks in ((axes.xaxis, _LONGITUDES), (axes.yaxis, _LATITUDES)):
            if axis.get_visible():
                axis.set_ticks(list(ticks), list(ticks.values()), fontsize=8)
        return
    axes.set(xlim=region[:2], ylim=region[2:])
    axes.spines[:].set_visible(True)
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_formatter(LongitudeFormatter())
    axes.yaxis.set_major_formatter(LatitudeFormatter())


def _colours(limit: float, lowest: float | None = None) -> dict[str, Any]:
    """White in the middle of the scale. One that starts at 0 is the upper half of that."""
    colour_map = colormaps[DIVERGING]
    if lowest == 0:
        colour_map = ListedColormap(colour_map(np.linspace(0.5, 1, 128)))
    norm = Normalize(-limit if lowest is None else lowest, limit)
    return {"cmap": colour_map.with_extremes(bad=MISSING), "norm": norm}


def _paint(
    axes: Any, data: xr.DataArray, colours: dict[str, Any], region: Region | None
) -> ScalarMappable:
    """Points for stations and basis functions, cells for a grid, and bands for zonal means."""
    west = -180 if region is None else region.west
    if {"basis", "station"} & set(data.dims):
        size = min(70, 4500 / data.size) * axes.figure.figure.get_size_inches()[0] / WIDTH
        size /= axes.get_gridspec().ncols ** 0.3 if "station" in data.dims else 1
        x, y = (data.basis_lon, data.basis_lat) if "basis" in data.dims else (data.lon, data.lat)
        x = x + 360 * (x < west - 1e-3) if "basis" in data.dims else (x - west) % 360 + west
        outline = {"edgecolors": "#444", "lw": 0.3 if size > 3 else 0, "plotnonfinite": True}
        return axes.scatter(x, y, max(size, 2), data, zorder=3, **outline, **colours)
    # Each cell gets both its own edges, with nothing between cells, so holes stay holes.
    (lon, lat), given = edges(data), data.transpose("lat", ...).values.reshape(len(data.lat), -1)
    values = np.full((2 * lat.shape[1] - 1, 2 * lon.shape[1] - 1), np.nan)
    rows, columns = np.argsort(lat[0]), np.argsort(lon[0])
    values[::2, ::2] = given[np.ix_(rows, columns)]
    for turn in (360, 0, -360, -720):
        x, y = lon.T[columns].ravel() + turn, lat.T[rows].ravel()
        if x.min() < west + 360 and x.max() > west:
            # matplotlib's own method skips a slow reprojection.
            cells = Axes.pcolormesh(axes, x, y, values, rasterized=True, **colours)
    return cells


def maps(
    shown: Mapping[str, xr.DataArray],
    label: str = "",
    columns: int = 3,
    limit: float | None = None,
    centred: bool = True,
) -> Figure:
    """A map for each title, on one colour scale centred on zero. Missing cells are grey.

    With `centred=False`, each has a scale of its own, labelled with its units.
    """
    columns = min(columns, len(shown))
    region = _zoom(shown.values())
    height = 0.88 * _shape(region) * WIDTH / columns
    height = (height if region is None else min(height, 3.2)) + (0.3 if centred else 0.9)
    figure, axes = panels(shown, columns, height, subplot_kw=_subplot(region))
    negative = any((data < 0).any() for data in shown.values())
    colours = _colours(limit or symmetric_limit(shown.values()), None if negative else 0)
    for index, (panel, data) in enumerate(zip(axes, shown.values(), strict=True)):
        if not centred:
            colours = {"cmap": colormaps[SEQUENTIAL].with_extremes(bad=MISSING)}
        painted = _paint(panel, data, colours, region)
        _frame(panel, index % columns == 0, index >= len(axes) - columns, region)
        if not centred:
            units = literal(label or data.attrs.get("units", "Original units"))
            units = "No units" if units == "1" else units
            figure.colorbar(painted, ax=panel, label=units, location="bottom", shrink=0.8)
    if centred:
        figure.colorbar(painted, ax=axes, label=literal(label), fraction=0.02)
    return marked_if_synthetic(figure, shown.values())


def transition(
    shown: Mapping[str, xr.DataArray],
    label: str = "Transition coefficient",
    limit: float = 1.0,
    probability: bool = False,
    width: float | None = None,
) -> Figure:
    """For each title, the blocks of A as maps or as points: targets in rows, sources in columns.

    With `probability`, the scale runs from 0 to 1 and is white at one half.
    """
    n_fields = next(iter(shown.values())).sizes["target"]
    columns = min(2, len(shown))
    rows, width = math.ceil(len(shown) / columns), width or WIDTH * max(1, columns * n_fields / 5)
    region = _zoom(shown.values())
    maps_height = min(_shape(region) * ((width - 1.1) / columns - 0.6), 5.5 if region else np.inf)
    height = rows * (maps_height + 0.27 * n_fields + 0.55) + 0.3
    figure = ShownFigure(figsize=(width, height), layout="constrained")
    body, margin = np.ravel(figure.subfigures(1, 2, width_ratios=[width - 1.1, 1.1]))  # type: ignore[arg-type]
    colours, parts = _colours(limit), np.ravel(body.subfigures(rows, columns))
    if probability:
        colours["norm"] = Normalize(0, 1)
    for part, (title, data) in zip(parts, shown.items(), strict=False):
        part.suptitle(literal(title), fontweight="bold")
        axes = part.subplots(n_fields, n_fields, squeeze=False, subplot_kw=_subplot(region))
        for (target, source), panel in np.ndenumerate(axes):
            block = data.isel(target=target, source=source)
            _paint(panel, block, colours, region)
            _frame(panel, source == 0, target == n_fields - 1, region)
            panel.set_title(literal(f"{block.target.item()} ← {block.source.item()}"))
    bar = margin.add_axes((0.05, 0.15, 0.15, 0.7))
    margin.colorbar(
        ScalarMappable(**colours),
        cax=bar,
        label=literal(label),
        extend="neither" if probability else "both",
    )
    return marked_if_synthetic(figure, shown.values())


def mesh(layers: Mapping[str, IcosahedralLayer]) -> Figure:
    """Each layer's centres, joined to their neighbours."""
    figure, axes = panels(layers, 3, 2.0, subplot_kw={"projection": _PROJECTION})
    for index, (panel, layer) in enumerate(zip(axes, layers.values(), strict=True)):
        links = layer.centres[np.column_stack(layer.sar().nonzero())]
        at_pole = np.abs(links[:, :, 1]) > 89.9
        links[:, :, 0] = np.where(at_pole, links[:, ::-1, 0], links[:, :, 0])
        links[:, 1, 0] -= 360 * np.round((links[:, 1, 0] - links[:, 0, 0]) / 360)
        panel.add_collection(LineCollection(list(links), colors=COLOURS[5], linewidths=0.5))
        lon, lat = layer.centres.T
        panel.scatter(lon, lat, s=min(25, 1200 / layer.size), color=COLOURS[1], zorder=3)
        _frame(panel, index % 3 == 0)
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
    """For each title, latitude against time, with a dashed line at `mark`."""
    figure, axes = panels(shown, columns, 2.1, sharex=True, sharey=True)
    colours = _colours(limit or symmetric_limit(shown.values()))
    for panel, data in zip(axes, shown.values(), strict=True):
        data = data.transpose("lat", along).sortby("lat")
        painted = panel.pcolormesh(
            plottable(data[along].values), data.lat, data, rasterized=True, **colours
        )
        panel.set(xlabel=xlabel, ylabel="Latitude (°N)")
        panel.label_outer()
        if data[along].dtype.kind == "i":
            panel.locator_params(axis="x", integer=True)
        if mark is not None:
            panel.axvline(plottable(mark), color="black", linestyle="--", linewidth=1)
    figure.colorbar(painted, ax=axes, label=literal(label), extend="both", fraction=0.02)
    return marked_if_synthetic(figure, shown.values())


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
