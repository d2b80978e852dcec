"""What every figure shares."""

import io
import math
import re
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stdm.data.layout import synthetic_flag

# Okabe and Ito's colours, and colour maps that also survive colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
MISSING = "#9a9a9a"
WIDTH = 11.0

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.dpi": 100,
    "figure.figsize": (WIDTH, 3.5),
    "font.size": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


class ShownFigure(Figure):
    """A figure that Jupyter shows without pyplot, whose global state is unsafe in threads."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure, dpi: int = 100) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi, metadata={"Software": None})
    return picture.getvalue()


def as_small_png(figure: Figure) -> bytes:
    """With 256 colours, which takes a third of the space."""
    picture = Image.open(io.BytesIO(as_png(figure))).convert("RGB")
    smaller = io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(smaller, "png")
    return smaller.getvalue()


def use_style() -> None:
    """Apply stdm's style to all later matplotlib figures."""
    matplotlib.rcParams.update(_STYLE)


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics, or leave out of a legend."""
    return re.sub("^_", "\N{ZERO WIDTH SPACE}_", str(text).replace("$", r"\$"))


def degrees(value: float, directions: str = "NS", digits: int = 0) -> str:
    """A latitude such as 48°S, or with "EW" a longitude."""
    return f"{abs(value):.{digits}f}°{directions[int(value < 0)]}"


def with_units(values: Any) -> str:
    """A DataArray's name as a label, such as T50 (K)."""
    units = str(values.attrs.get("units", ""))
    return str(values.name) if units in ("", "1") else f"{values.name} ({units})"


def mark_synthetic(figure: Figure, text: str = "Synthetic data, not observations") -> Figure:
    figure.suptitle(text, x=0.995, ha="right", color=COLOURS[1], fontsize=10, fontweight="bold")
    return figure


def marked_if_synthetic(figure: Figure, shown: Iterable[Any]) -> Figure:
    if any(synthetic_flag(data) for data in shown if hasattr(data, "attrs")):
        mark_synthetic(figure)
    return figure


def panels(
    titles: Iterable[str], columns: int, height: float, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with one titled panel for each title, in rows of `columns`."""
    titles = list(titles)
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = ShownFigure(figsize=(WIDTH, rows * height + 0.6), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, **options)))
    for unused in axes[len(titles) :]:
        unused.remove()
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(literal(title))
    return figure, axes[: len(titles)]


def symmetric_limit(arrays: Iterable[Any]) -> float:
    """The half-range of a colour scale centred on zero, leaving out the rarest extremes."""
    sizes = np.concatenate([np.abs(np.ravel(array)) for array in arrays])
    sizes = sizes[sizes > 0]
    return float(np.quantile(sizes, 0.998)) if len(sizes) else 1.0


def plottable(values: Any) -> Any:
    """Dates of a model's early years as decimal years, since matplotlib's stop at year 1."""
    array = np.asarray(values)
    if array.dtype.kind == "M" and (array.astype("datetime64[Y]").astype(int) < -970).any():
        return 1970 + array.astype("datetime64[M]").astype(int) / 12
    return values
