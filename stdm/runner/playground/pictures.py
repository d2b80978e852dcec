"""Maps of the transition matrix A that are laid out once, and then only recoloured.

Laying out the panels takes about a second, and recolouring them a few hundredths.
"""

import io

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from PIL import Image

from stdm import plots
from stdm.fitting.projection import projection_weights
from stdm.fitting.result import Fit


def mean_map(fit: Fit) -> xr.DataArray:
    """The posterior mean of A (target, source, lat, lon), in sds of the target per sd of source."""
    A = fit.posterior.A.values.mean(axis=(0, 1)) * (fit.units / fit.units[:, None])[:, :, None]
    weights = projection_weights(fit.model, fit.observed).values.reshape(-1, fit.model.size)
    has_data = ~np.isnan(fit.data.y).all(axis=0)  # (M, N)
    values = np.where(has_data & has_data[:, None], A @ weights.T, np.nan)
    maps = fit.data.sites.labelled(values, target=fit.fields, source=fit.fields)
    return maps.assign_attrs(fit.observed.attrs)


class Picture:
    """A figure for maps with the axes of `like`. Cross terms get half of the own terms' `limit`."""

    def __init__(self, like: xr.DataArray, title: str, limit: float) -> None:
        # Drawing each value's position in its place shows which value each cell is to take.
        positions = like.copy(data=np.arange(like.size, dtype=float).reshape(like.shape))
        figure = plots.transition({title: positions}, limit=limit, width=8, cross_scale=limit / 2)
        figure.set_dpi(90)
        self._canvas = FigureCanvasAgg(figure)
        self._canvas.draw()
        self._panels = [axes for axes in figure.axes if axes.get_title()]
        drawn = [artist for axes in self._panels for artist in axes.collections]
        meshes = [artist for artist in drawn if isinstance(artist, QuadMesh)]
        self._positions: dict = {mesh: np.ma.array(mesh.get_array()).filled(-1) for mesh in meshes}

    def png(self, maps: xr.DataArray) -> bytes:
        """The figure with these values, as the bytes of a PNG file."""
        values = np.append(maps.values, np.nan)  # the position -1 is a hole in the grid
        for mesh, positions in self._positions.items():
            mesh.set_array(values[positions.astype(int)])
        for axes in self._panels:
            for artist in (*axes.collections, *axes.spines.values()):
                artist.draw(self._canvas.get_renderer())
        buffer = io.BytesIO()
        pixels = np.asarray(self._canvas.buffer_rgba())
        Image.fromarray(pixels).save(buffer, "png", compress_level=1)
        return buffer.getvalue()
