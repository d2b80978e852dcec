"""The functions of `stdm.plots`, called as release a1d2001 allowed."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import stdm
from stdm import plots

pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


def says(figure, *words):
    """Whether each of the words is in a title, a label or a legend."""
    assert isinstance(figure, Figure)
    text = "\n".join(part.get_text() for part in figure.findobj(Text))
    return all(word in text for word in words)


def test_labels_and_style(record):
    assert plots.degrees(value=-12.34, directions="EW", digits=1) == "12.3°W"
    assert plots.with_units(values=record.T50) == "T50 (K)"
    assert says(plots.mark_synthetic(figure=Figure(), text="Invented"), "Invented")
    with matplotlib.rc_context({"axes.spines.top": True}):
        plots.use_style()
        assert not matplotlib.rcParams["axes.spines.top"]


def test_charts():
    table = pd.DataFrame({"reference": [1, 2], "mean": [1, 3], "lower": [0, 1], "upper": [2, 4]})
    bands = {"Height": (table - 1, table + 1)}
    figure = plots.lines(
        shown={"Height": table}, xlabel="Step", columns=1, bands=bands, reference=0, dotted=["mean"]
    )
    assert says(figure, "Height", "Step") and list(figure.axes[0].lines[1].get_ydata()) == [1, 3]
    assert says(plots.intervals(shown={"Mine": table}, xlabel="True", ylabel="Found"), "Found")
    shown = {"Height": {"Mine": table.to_xarray()}}
    assert says(plots.with_intervals(shown=shown, xlabel="Step", columns=1), "Height", "Step")
    assert says(plots.matrices(shown={"Identity": np.eye(3)}, columns=1), "Identity")


def test_maps(y):
    figure = plots.maps(shown={"First": y.a[0]}, label="Size", columns=1, limit=2, centred=True)
    assert says(figure, "First", "Size") and figure.axes[0].collections[0].get_clim() == (-2, 2)
    assert says(plots.mesh(layers={"Coarse": stdm.IcosahedralLayer(1)}), "Coarse")
    zonal = {"Zonal": y.b.mean("lon")}
    figure = plots.latitude_time(
        shown=zonal, label="Size", along="time", xlabel="When", columns=1, mark=None, limit=2
    )
    assert says(figure, "Zonal", "Size", "When")


def test_figures_of_a_fit(paper_fit):
    maps = paper_fit.transition_map().isel(target=[0], source=[0])
    figure = plots.transition(
        shown={"Mine": maps["mean"]}, label="Size", limit=0.5, probability=False, width=5
    )
    assert says(figure, "Mine", "Size") and figure.get_figwidth() == 5
    assert says(plots.transition_means(summaries={"Mine": maps}), "Mine")
    assert says(plots.transition_bounds(summaries={"Mine": maps}), "Mine, lower bound")
    figure = plots.persistence(summaries={"Mine": maps.mean("lon")}, xlabel="Latitude")
    assert says(figure, "Persistence", "Latitude")
    assert says(plots.traces(fit=paper_fit), "τ²", "Draw after warm-up")
    assert says(plots.prior_and_posterior(fit=paper_fit, pinned=paper_fit), "Pinned posterior")


def test_figures_of_a_fill(filled, record):
    cell = {"lat": 15, "lon": 15}
    figure = plots.filled_cell(filled=filled.sel(field="T50", **cell), truth=record.T50.sel(cell))
    assert says(figure, "15°N 15°E", "Hidden truth")
    means = stdm.area_mean(filled).sel(field="T50")
    assert says(plots.filled_mean(means=means, truth=means["mean"]), "T50", "Hidden truth")


def test_figures_of_an_event(effect):
    truth = effect.band_effect
    assert says(plots.counterfactual(effect=effect, true_effect=truth), "Truth, without the event")
    assert says(plots.eruptions(effect=effect, true_effect=truth), "Plain composite", "Truth")
    assert says(plots.effect_over_time(effects={"Mine": effect}), "Effect of AOD on T50")
    assert says(plots.placebos(shown={"Mine": effect}), "Mine", "The real source")


def test_the_figure_of_skill(hindcast_scores):
    assert says(plots.skill(scores=hindcast_scores), "RMSPE", "Months ahead")
