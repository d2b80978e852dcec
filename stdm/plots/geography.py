"""Maps. The coastlines ship with the package, because cartopy's own are a download."""

import json
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from stdm.data.grids import latitude_bounds, longitude_bounds
from stdm.model.basis import IcosahedralLayer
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
    symmetric_limit,
)

_PROJECTION = ccrs.PlateCarree()
_LONGITUDES = {-120: "120°W", 0: "0°", 120: "120°E"}
_LATITUDES = {-60: "60°S", 0: "0°", 60: "60°N"}


@cache
def _coastlines() -> list[np.ndarray]:
    outline = json.loads(Path(__file__).with_name("coastlines.json").read_text())
    return [np.array(line) for line in outline["lines"]]


def _frame(axes: Any, left: bool = True, bottom: bool = True) -> None:
    coast = LineCollection(_coastlines(), colors="#222222", linewidths=0.4, zorder=2)
    axes.add_collection(coast, autolim=False)
    coast.set_in_layout(False)
    axes.set_global()
    for axis, ticks, shown in ((axes.xaxis, _LONGITUDES, bottom), (axes.yaxis, _LATITUDES, left)):
        axis.set_visible(shown)
        axis.set_ticks(list(ticks), list(ticks.values()), fontsize=8)


def _colours(limit: float, lowest: float | None = None) -> dict[str, Any]:
    """White in the middle of the scale. One that starts at 0 is the upper half of that."""
    colour_map = colormaps[DIVERGING]
    if lowest == 0:
        colour_map = ListedColormap(colour_map(np.linspace(0.5, 1, 128)))
    norm = Normalize(-limit if lowest is None else lowest, limit)
    return {"cmap": colour_map.with_extremes(bad=MISSING), "norm": norm}


def _paint(axes: Any, data: xr.DataArray, colours: dict[str, Any]) -> ScalarMappable:
    """Points for values on the basis grid, and cells for values on a latitude-longitude grid."""
    if "basis" in data.dims:
        size = min(70, 4500 / data.size) * axes.get_figure(root=True).get_size_inches()[0] / WIDTH
        points = data.basis_lon, data.basis_lat
        return axes.scatter(*points, size, data, edgecolors="#444", lw=0.3, zorder=3, **colours)
    # Each cell gets both its own edges, with nothing between cells, so holes stay holes.
    values = np.full((2 * data.sizes["lat"] - 1, 2 * data.sizes["lon"] - 1), np.nan)
    lat, lon = latitude_bounds(data.lat), longitude_bounds(data.lon)
    rows, columns = np.argsort(lat[0]), np.argsort(lon[0])
    values[::2, ::2] = data.transpose("lat", "lon").values[np.ix_(rows, columns)]
    for turn in (0, -360, -720):
        x, y = lon.T[columns].ravel() + turn, lat.T[rows].ravel()
        if x.min() < 180 and x.max() > -180:  # matplotlib's own method skips a slow reprojection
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
    height = 0.44 * WIDTH / columns + (0.3 if centred else 0.9)
    figure, axes = panels(shown, columns, height, subplot_kw={"projection": _PROJECTION})
    negative = any((data < 0).any() for data in shown.values())
    colours = _colours(limit or symmetric_limit(shown.values()), None if negative else 0)
    for index, (panel, data) in enumerate(zip(axes, shown.values(), strict=True)):
        if not centred:
            colours = {"cmap": colormaps[SEQUENTIAL].with_extremes(bad=MISSING)}
        painted = _paint(panel, data, colours)
        _frame(panel, index % columns == 0, index >= len(axes) - columns)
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
    height = rows * (0.5 * ((width - 1.1) / columns - 0.6) + 0.27 * n_fields + 0.55) + 0.3
    figure = ShownFigure(figsize=(width, height), layout="constrained")
    body, margin = np.ravel(figure.subfigures(1, 2, width_ratios=[width - 1.1, 1.1]))  # type: ignore[arg-type]
    colours, parts = _colours(limit), np.ravel(body.subfigures(rows, columns))
    if probability:
        colours["norm"] = Normalize(0, 1)
    for part, (title, data) in zip(parts, shown.items(), strict=False):
        part.suptitle(literal(title), fontweight="bold")
        axes = part.subplots(
            n_fields, n_fields, squeeze=False, subplot_kw={"projection": _PROJECTION}
        )
        for (target, source), panel in np.ndenumerate(axes):
            block = data.isel(target=target, source=source)
            _paint(panel, block, colours)
            _frame(panel, source == 0, target == n_fields - 1)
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
        edges = layer.centres[np.column_stack(layer.sar().nonzero())]
        at_pole = np.abs(edges[:, :, 1]) > 89.9
        edges[:, :, 0] = np.where(at_pole, edges[:, ::-1, 0], edges[:, :, 0])
        edges[:, 1, 0] -= 360 * np.round((edges[:, 1, 0] - edges[:, 0, 0]) / 360)
        panel.add_collection(LineCollection(list(edges), colors=COLOURS[5], linewidths=0.5))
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
        painted = panel.pcolormesh(data[along].values, data.lat, data, rasterized=True, **colours)
        panel.set(xlabel=xlabel, ylabel="Latitude (°N)")
        panel.label_outer()
        if data[along].dtype.kind == "i":
            panel.locator_params(axis="x", integer=True)
        if mark is not None:
            panel.axvline(mark, color="black", linestyle="--", linewidth=1)
    figure.colorbar(painted, ax=axes, label=literal(label), extend="both", fraction=0.02)
    return marked_if_synthetic(figure, shown.values())
