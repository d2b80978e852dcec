"""What all the figures share: colours, the layout of panels, labels, and conversion to files."""

import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stdm.data.layout import synthetic_flag

# Okabe and Ito's palette, and three colour maps. All can be read with colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
DIVERGING, SECOND_DIVERGING, SEQUENTIAL = "RdBu_r", "PuOr_r", "viridis"
MISSING = "#9a9a9a"  # the grey of missing values
WIDTH = 11.0  # of a figure, in inches


class NotebookFigure(Figure):
    """A figure that Jupyter shows without pyplot, whose global state is unsafe in threads."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure, dpi: int = 100) -> bytes:
    """The figure as the bytes of a PNG file, which does not record matplotlib's version."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def as_vector(figure: Figure, suffix: str) -> bytes:
    """The figure as the bytes of a PDF or SVG file. The cells of a map are pixels within it."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(buffer, format=suffix, dpi=300)
    return buffer.getvalue()


def as_small_png(figure: Figure) -> bytes:
    """The figure as a PNG file of 256 colours, which takes a third of the space."""
    image = Image.open(io.BytesIO(as_png(figure))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "png")
    return buffer.getvalue()


def use_style() -> None:
    """Apply stdm's style to all later matplotlib figures.

    This changes the colours, font sizes, figure size and layout in `matplotlib.rcParams`.
    """
    matplotlib.style.use(Path(__file__).with_name("stdm.mplstyle"))


def literal(text: object) -> str:
    """Escape text, so that matplotlib neither reads it as TeX nor drops it from a legend."""
    return re.sub("^_", "\N{ZERO WIDTH SPACE}_", str(text).replace("$", r"\$"))


def degrees(value: float, directions: str = "NS", digits: int = 0) -> str:
    """Format a latitude or a longitude, such as 48°S.

    Parameters
    ----------
    value : float
        The angle in degrees, positive to the north or east.
    directions : str, default "NS"
        The letters for positive and for negative values. Use "EW" for a longitude.
    digits : int, default 0
        The number of decimal places.

    Returns
    -------
    str
        The size of the angle, followed by its direction.

    Examples
    --------
    >>> import stdm
    >>> stdm.plots.degrees(-48.2), stdm.plots.degrees(120.35, "EW")
    ('48°S', '120°E')
    """
    return f"{abs(value):.{digits}f}°{directions[int(value < 0)]}"


def with_units(values: Any) -> str:
    """Make an axis label from a variable's name and units.

    Parameters
    ----------
    values : xarray.DataArray
        A named variable, with any units in `attrs["units"]`.

    Returns
    -------
    str
        A label such as "T50 (K)", or the name alone if the units are missing or "1".
    """
    units = str(values.attrs.get("units", ""))
    return str(values.name) if units in ("", "1") else f"{values.name} ({units})"


def mark_synthetic(figure: Figure, text: str = "Synthetic data, not observations") -> Figure:
    """Label a figure as showing synthetic data, in its top right corner.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure to change. The label replaces any `suptitle` that it has.
    text : str, default "Synthetic data, not observations"
        The label.

    Returns
    -------
    matplotlib.figure.Figure
        The same figure.
    """
    figure.suptitle(text, x=0.995, ha="right", color=COLOURS[1], fontsize=10, fontweight="bold")
    return figure


def marked_if_synthetic(figure: Figure, inputs: Iterable[Any]) -> Figure:
    """Return the figure, labelled as synthetic if any of the plotted `inputs` is flagged so."""
    if any(synthetic_flag(data) for data in inputs if hasattr(data, "attrs")):
        mark_synthetic(figure)
    return figure


def panels(
    titles: Iterable[str], columns: int, height: float, **options: Any
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a panel for each title, in rows of `columns`, each `height` inches tall.

    Returns the figure and a flat list of its panels. The `options` go to `Figure.subplots`.
    """
    titles = list(titles)
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = NotebookFigure(figsize=(WIDTH, rows * height + 0.6), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, **options)))
    for unused in axes[len(titles) :]:
        unused.remove()
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(literal(title))
    return figure, axes[: len(titles)]


def symmetric_limit(arrays: Iterable[Any]) -> float:
    """The half-range of a colour scale centred on zero, which ignores the rarest extremes.

    It is the 99.8th percentile of the non-zero absolute values, or 1 if there are none.
    """
    magnitudes = np.concatenate([np.abs(np.ravel(array)) for array in arrays])
    magnitudes = magnitudes[magnitudes > 0]
    return float(np.quantile(magnitudes, 0.998)) if len(magnitudes) else 1.0


def plottable(values: Any) -> Any:
    """Convert dates to decimal years if any is before the year 1000. Other values are unchanged.

    A simulation's calendar may start near year 0, and matplotlib's dates stop at year 1.
    """
    array = np.asarray(values)  # NumPy counts years and months from 1970
    if array.dtype.kind == "M" and (array.astype("datetime64[Y]").astype(int) < 1000 - 1970).any():
        return 1970 + array.astype("datetime64[M]").astype(int) / 12
    return values
