import io

import numpy as np
import pandas as pd
from matplotlib.image import imread
from matplotlib.text import Text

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
