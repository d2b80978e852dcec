import io

import numpy as np
import pandas as pd
import pytest
from dense import draw_from_prior, make_case
from matplotlib.image import imread
from matplotlib.text import Text
from small_climate import PRIORS, small_model, small_problem, term_priors

import stdm
from stdm import plots
from stdm.plots.style import as_png


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_figures_of_synthetic_data_say_so_and_others_do_not(fit, y):
    for figure in (plots.transition({"A": fit.transition_map()["mean"]}), plots.traces(fit)):
        assert "Synthetic data, not observations" in texts(figure)
    assert "Synthetic data, not observations" not in texts(plots.maps({"a": y.a[0].drop_attrs()}))


def test_a_dollar_sign_is_not_mathematics(y):
    figure = plots.maps({r"$\nonsense$": y.a[0]}, "$x^$")
    assert as_png(figure).startswith(b"\x89PNG") and r"\$\nonsense\$" in texts(figure)


def test_values_land_where_they_belong_in_any_longitude_convention(y):
    spot = (0 * y.b[0] - 1).where((y.lon != -105) | (y.lat != 45), 1)
    for data in (spot, spot.assign_coords(lon=spot.lon % 360).sortby("lon")):
        figure = plots.maps({"": data})
        pixels = imread(io.BytesIO(as_png(figure)))

        def is_red(lon, lat, figure=figure, pixels=pixels):
            x, up = np.round(figure.axes[0].transData.transform((lon, lat))).astype(int)
            return pixels[-up, x, 0] > pixels[-up, x, 2]

        assert is_red(-105, 45) and not is_red(105, 45) and not is_red(-105, -45)


def test_a_name_that_starts_with_an_underscore_is_in_the_legend():
    figure = plots.lines({"y": pd.DataFrame({"__x__": [1, 2], "b": [2, 1]})}, "x")
    assert [text.get_text().strip("\u200b") for text in figure.legends[0].texts] == ["__x__", "b"]


@pytest.mark.parametrize("step", [None, 0.05, 0.4])
def test_the_plotted_prior_is_that_of_draws_from_it(y, step):
    model, priors = (
        stdm.Model.layered(bands=9, transition_step=step, noise="white"),
        stdm.Priors(lam=0.05),
    )
    fit = stdm.fit(y, model, priors, chains=1, warmup=0, draws=2, progress=False)
    rng = np.random.default_rng(0)
    case = make_case(model, priors, rng)
    drawn = np.array([draw_from_prior(case, rng).A[1, 0] for _ in range(300)])
    assert prior_sd(plots.prior_and_posterior(fit).axes[1]) == pytest.approx(drawn.std(), rel=0.08)


def test_the_climate_models_plotted_priors_are_those_in_the_docs(fields):
    model = small_model()
    fit = stdm.fit(fields, model, PRIORS, chains=1, warmup=0, draws=2, progress=False)
    case = small_problem(np.random.default_rng(0))
    steps = np.random.default_rng(0).lognormal(np.log(0.6 * 0.3), 0.9, (1000, 2))
    by_step = [term_priors(case, step) for step in steps]
    for panel, block in zip(plots.prior_and_posterior(fit).axes, [(0, 0), (1, 0)], strict=False):
        variance = np.mean([terms["A", block][1].diagonal() for terms in by_step])
        assert prior_sd(panel) == pytest.approx(variance**0.5, rel=0.03)


def prior_sd(panel):
    """From the curvature of the log of the shaded normal density."""
    x, density = panel.collections[0].get_paths()[0].vertices.T
    return (-2 * np.polyfit(x[density > 0], np.log(density[density > 0]), 2)[0]) ** -0.5
