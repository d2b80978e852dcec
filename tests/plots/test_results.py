"""The numbers that each ready-made figure draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh

import stdm
from stdm import plots

SHORT = {"chains": 1, "warmup": 0, "draws": 4, "progress": False}


def heights(panel):
    return [np.asarray(line.get_ydata(), float) for line in panel.lines]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def band(panel, number=0):
    """The lower and upper edge of a shaded band, from left to right."""
    x, y = np.concatenate([path.vertices for path in panel.collections[number].get_paths()]).T
    edges = pd.Series(y).groupby(x)
    return edges.min().values, edges.max().values


def painted(figure):
    """{(heading, panel's title): values} of the maps or points in a figure of A."""
    found = {}
    for panel in figure.findobj(lambda part: hasattr(part, "get_title") and part.get_title()):
        shown = next(c for c in panel.collections if isinstance(c, QuadMesh | PathCollection))
        found[panel.figure.get_suptitle(), panel.get_title()] = shown.get_array().compressed()
    return found


@pytest.mark.parametrize("kind", ["transition_map", "transition_points"])
def test_each_block_of_A_is_under_its_own_title(fit, kind):
    summary = getattr(fit, kind)()
    shown = painted(plots.transition_means({"Fit": summary}))
    shown |= painted(plots.transition_bounds({"Fit": summary}))
    parts = {"Fit": "mean", "Fit, lower bound": "lower", "Fit, upper bound": "upper"}
    assert len(shown) == 12
    for (heading, title), values in shown.items():
        target, source = title.split(" ← ")
        expected = summary[parts[heading]].sel(target=target, source=source)
        if "lon" in expected.dims:  # a mesh starts at the prime meridian
            expected = expected.sortby(expected.lon % 360)
        assert np.allclose(values, expected.values.ravel())


def test_persistence_draws_the_own_terms(fit):
    first = fit.transition_map().mean("lon")
    figure = plots.persistence({"First": first, "Second": first + 1}, "Latitude")
    assert legend(figure) == ["First", "Second"]
    for panel, field in zip(figure.axes, "ab", strict=True):
        expected = first.sel(target=field, source=field)
        assert panel.get_title() == field
        assert np.array_equal(panel.lines[0].get_xdata(), first.lat)
        assert np.allclose(heights(panel)[:2], [expected["mean"], expected["mean"] + 1])
        assert np.allclose(band(panel, 1), [expected["lower"] + 1, expected["upper"] + 1])


@pytest.mark.full
def test_a_filled_mean_draws_one_field_with_its_units(fields):
    gappy = fields.where(~stdm.gap_mask(fields, "short"))
    filled = stdm.fill(gappy, members=5, bounds={}, chains=1, warmup=1, draws=4, progress=False)
    means = stdm.area_mean(filled)
    (panel,) = plots.filled_mean(means.sel(field="T50")).axes
    assert np.allclose(panel.lines[0].get_ydata(), means["mean"][:, 1]) and panel.collections
    assert "K" in panel.get_ylabel() + panel.get_title() + panel.get_title("left")
    with pytest.raises(stdm.InputError, match="Choose one field"):
        plots.filled_mean(means)


def test_a_filled_cell_draws_the_fill_its_interval_and_the_truth(fields):
    cell = fields.T50.isel(lat=1, lon=2)
    filled = xr.Dataset({"mean": cell + 1, "lower": cell - 2, "upper": cell + 3})
    truth = cell.where(cell.time.dt.year == 1991)
    (panel,) = plots.filled_cell(filled, truth).axes
    np.testing.assert_allclose(heights(panel), [cell + 1, truth])
    assert np.allclose(band(panel), [cell - 2, cell + 3]) and panel.get_title() == "45°S 105°W"


@pytest.fixture(scope="module")
def effect():
    fields = stdm.synthetic_fields(0, 6, 12)
    return stdm.event_effect(fields, placebos=19, draws=20, progress=False)


def test_the_counterfactual_is_the_anomaly_less_the_effect(effect):
    onset, values = 89, effect.band_observed.values
    usual = np.array([values[month:onset:12].mean() for month in range(12)])
    anomaly = values - np.tile(usual, 12)
    (panel,) = plots.counterfactual(effect, 2 * effect.band_effect).axes
    observed, without, truth, _ = heights(panel)
    assert np.allclose(observed, anomaly) and np.isnan(without[:onset]).all()
    assert np.allclose(without[onset:], (anomaly - effect.band_effect)[onset:])
    assert np.allclose(truth[onset:], (anomaly - 2 * effect.band_effect)[onset:])
    edges = [(anomaly - effect[name])[onset:] for name in ("band_upper", "band_lower")]
    assert np.allclose(band(panel), edges)


def test_effects_are_drawn_from_the_event_on(effect):
    other = effect.assign(band_effect=-effect.band_effect)
    figure = plots.effect_over_time({"One": effect, "Other": other})
    since = effect.band_effect.sel(time=slice("1991-06", None))
    assert legend(figure) == ["One", "Other"]
    assert np.allclose(heights(figure.axes[0])[:2], [since, -since])


@pytest.fixture(scope="module")
def scores(fields):
    fit = stdm.fit(fields.isel(time=slice(40)), stdm.Model.climate(bands=3), **SHORT)
    return stdm.score_hindcasts(stdm.hindcast(fit, fields, [1, 2, 4]), fields)


@pytest.mark.parametrize(
    "arranged",
    [
        lambda table: table,
        lambda table: table.reorder_levels([2, 0, 1]).rename_axis(index={"predictor": "Name"}),
        lambda table: table.sample(frac=1, random_state=0),
    ],
    ids=["as given", "as in notebook 12", "shuffled"],
)
def test_skill_has_a_line_for_each_predictor(scores, arranged):
    figure = plots.skill(arranged(scores))
    assert sorted(legend(figure)) == [
        "climatology",
        "damped persistence",
        "linear inverse model",
        "model",
    ]
    colours = [line.get_color() for line in figure.legends[0].get_lines()]
    predictor_of = dict(zip(colours, legend(figure), strict=True))
    assert len(figure.axes) == 4
    for panel in figure.axes:
        score = "rmspe" if "RMSPE" in panel.get_ylabel() else "coverage"
        assert len(panel.lines) == 4
        for line in panel.lines:
            rows = [(panel.get_title(), lead, predictor_of[line.get_color()]) for lead in (1, 2, 4)]
            assert list(line.get_xdata()) == [1, 2, 4]
            assert np.array_equal(line.get_ydata(), scores.loc[rows, score])


def test_skill_takes_one_predictor_and_says_when_it_is_synthetic(scores):
    figure = plots.skill(scores.xs("model", level="predictor"))
    assert np.array_equal(heights(figure.axes[0])[0], scores.rmspe["AOD", :, "model"])
    assert "Synthetic" in plots.skill(scores).get_suptitle()


def test_traces_of_a_pruned_fit_follow_a_function_that_it_has():
    region = stdm.synthetic_fields(0, 24, 48)[["T50"]].sel(lat=slice(35, 60), lon=slice(0, 40))
    fit = stdm.fit(stdm.anomalies(region), stdm.Model.paper(3), **SHORT)
    panel, middle = plots.traces(fit).axes[2], fit.posterior.A[0, :, 0, 0, fit.model.size // 2]
    assert fit.model.size < 81 and np.array_equal(heights(panel)[0], middle)
    assert f"{middle.basis_lat.item():.0f}°N" in panel.get_ylabel()


def test_a_result_saved_without_departures_draws_as_it_did(effect):
    new, old = (
        plots.counterfactual(own).axes[0] for own in (effect, effect.drop_vars("band_departure"))
    )
    assert np.allclose(heights(old)[:2], heights(new)[:2], equal_nan=True)


def test_an_event_is_lined_up_at_its_date_beside_the_three_years_before(effect):
    onset, values = 89, effect.band_observed.values
    usual = values[onset - 36 : onset].reshape(3, 12).mean(axis=0)
    own, composite = plots.eruptions(effect, 2 * effect.band_effect).axes
    months = own.lines[0].get_xdata()
    assert (months[0], months[-1]) == (-24, 54)
    estimate, observed, truth, _ = heights(own)
    assert np.allclose([estimate, truth / 2], effect.band_effect[onset + months])
    assert np.allclose(
        [observed, heights(composite)[0]], values[onset + months] - usual[months % 12]
    )
    assert np.allclose(
        band(own), [effect.band_lower[onset - 24 :], effect.band_upper[onset - 24 :]]
    )
