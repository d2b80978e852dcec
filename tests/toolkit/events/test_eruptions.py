"""Dates, several events, remote responses and power, on an invented forty years."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import stdm
from stdm import InputError, plots
from stdm.studies import placebos
from stdm.toolkit.events import dates

DATES, ONSETS, PEAKS = ["1965-03", "1978-10", "1983-06"], [62, 225, 281], [1, 0.7, 1.4]
TIME, LAT = xr.date_range("1960-01", periods=480, freq="MS"), np.linspace(-75, 75, 7)
QUICK = {"placebos": 39, "chains": 1, "draws": 20, "progress": False, "months": (3, 20)}


def veil(onset, peak=1.0, n_months=480):
    age = np.maximum(np.arange(n_months) - onset + 0.5, 0)
    return 1.7 * peak * (1 - np.exp(-age / 2)) * np.exp(-age / 10)


def world(gains=(0, 0, 0), seed=0, pattern=1.0):
    """A tropical veil, and a target that follows each eruption's by its own gain."""
    rng, veils = np.random.default_rng(seed), np.array([*map(veil, ONSETS, PEAKS)])
    x = np.outer(veils.sum(axis=0), np.exp(-((LAT / 25) ** 2))) + rng.normal(0, 0.01, (480, 7))
    shocks = rng.normal(0, 0.1, (480, 7)) + rng.normal(0, 0.1, (480, 1))
    effect = lfilter([0, 0.4], [1, -0.6], gains @ veils)
    y = lfilter([1], [1, -0.8], shocks, axis=0) + effect[:, None] * pattern
    parts = {"AOD": (("time", "lat"), x + 0.1), "T50": (("time", "lat"), y, {"units": "K"})}
    truth = [effect[onset + 3 : onset + 21].mean() for onset in ONSETS]
    return xr.Dataset(parts, {"time": TIME, "lat": LAT}), np.array(truth)


@pytest.fixture(scope="module")
def cooled():
    fields, truth = world((-2, -2, -2))
    return fields, truth, stdm.event_effect(fields, event=DATES, **QUICK)


def test_several_events_share_a_response_and_agree(cooled):
    fields, truth, found = cooled
    assert list(found.event) == DATES and found.is_event.all() and found.agrees.all()
    assert np.allclose(found["mean"], truth, rtol=0.15) and (found.upper < 0).all()
    assert np.allclose(found.left_out, truth, rtol=0.3) and "one fitted response" in found.note
    single = stdm.event_effect(fields, event=DATES[2], **QUICK)
    assert single["mean"].ndim == 0 and single.event == DATES[2] and "agrees" not in single
    assert single["mean"] == pytest.approx(found["mean"][2].item(), rel=0.01)
    assert len(plots.eruptions(found).axes) == 4 and len(plots.eruptions(single).axes) == 2
    assert plots.counterfactual(found.sel(event=DATES[0])).axes
    with pytest.raises(InputError, match="Choose one event"):
        plots.counterfactual(found)


def test_an_event_that_did_the_opposite_does_not_agree():
    fields, truth = world((-2, 2, -2))
    found = stdm.event_effect(fields, event=DATES, **QUICK).isel(event=1)
    assert not found.agrees and found.left_out < 0 and f"{DATES[1]} does not agree" in found.note
    assert found.alone == pytest.approx(truth[1], rel=0.3)


@pytest.mark.full
@pytest.mark.parametrize("date", ["1971-01", "1982-09", "1983-02", "1984-06", "1986-09"])
def test_a_date_without_a_rise_gets_no_claim_and_the_remedy_works(cooled, date):
    """In quiet years, before an eruption, and in its veil."""
    with pytest.warns(UserWarning, match=f"'{date}' is no event") as notes:
        found = stdm.event_effect(cooled[0], event=[date, DATES[0]], **QUICK | {"placebos": 19})
    assert all(repr(real) in str(notes[0].message) for real in DATES)
    assert list(found.is_event) == [False, True] and np.isfinite(found.upper[1])
    assert found.upper[0] == found.detectable[0] == np.inf and np.isnan(found.p_value[0])


def test_a_source_that_falls_is_an_event_once_its_sign_is_changed(cooled):
    with pytest.warns(UserWarning, match="is no event.*change its sign"):
        assert not stdm.event_effect(cooled[0], -cooled[0].AOD, event=DATES[0], **QUICK).is_event


def test_a_baseline_leaves_out_an_earlier_veil():
    series = 0.1 + veil(30, n_months=150) + veil(85, 0.5, 150)
    usual = dates.baseline(series, 85, dates.RiseDetector(series).is_elevated())
    assert np.allclose(usual, 0.1, atol=0.02) and series[:85].mean() > 0.25


@given(st.integers(14, 100), st.integers(0, 99), st.floats(1e-6, 1e6))
def test_a_rise_is_found_at_its_date_whatever_the_seasons_and_units(onset, seed, unit):
    rng = np.random.default_rng(seed)
    series = veil(onset, n_months=120) + np.tile(rng.normal(0, 1, 12), 10)
    (rise,) = dates.RiseDetector(unit * (series + rng.normal(0, 0.02, 120))).rises
    assert rise.matches(onset) and not rise.matches(onset - 5) and not rise.matches(onset + 5)


def test_a_remote_response_comes_back_from_any_layout_of_the_source():
    fields, truth = world((-3, -3, -3), pattern=LAT == 50)
    question = QUICK | {"event": DATES[2], "lat": (40, 60), "placebos": 0}
    north, series = fields[["T50"]].sel(lat=slice(40, None)), fields.AOD.sel(lat=0)
    for given_fields, source in (
        (fields, "AOD"),
        (fields.assign(series=series.drop_vars("lat")), "series"),
        (north, fields.AOD.sel(lat=slice(-30, 30))[12:]),
        (xr.Dataset({"T50": fields.T50.sel(lat=50, drop=True)}), series),
    ):
        found = stdm.event_effect(given_fields, source, **question)
        assert found["mean"] == pytest.approx(truth[2], rel=0.12)


def test_an_unclear_result_says_what_could_have_been_seen():
    found = stdm.event_effect(world(seed=1)[0], event=DATES[2], **QUICK)
    assert found.lower < 0 < found.upper and "unclear" in found.note
    assert f"{found.detectable.item():.2g} K four times in five" in found.note


def test_with_normal_placebos_that_take_up_nothing_the_detectable_size_is_the_textbooks():
    found = np.append(0.3, np.random.default_rng(0).standard_normal(2000))
    assert placebos.detectable_effect(found, np.eye(2001)[0], 0.95) == pytest.approx(2.8, rel=0.05)
    assert placebos.detectable_effect(found, np.ones(2001), 0.95) == np.inf


@pytest.mark.full
def test_an_effect_of_the_detectable_size_is_found_about_four_times_in_five():
    """For a true 80%, fewer than 39 or more than 56 of 60 has a chance of under 1%."""
    question, count = QUICK | {"event": DATES[2], "placebos": 99}, 0
    for seed in range(60):
        size = stdm.event_effect(world(seed=seed)[0], **question).detectable.item()
        gain = size / world((1, 1, 1))[1][2]
        count += stdm.event_effect(world((gain,) * 3, seed)[0], **question).lower > 0
    assert 39 <= count <= 56


def test_only_a_real_event_ends_an_earlier_ones_excess(cooled):
    fields, _, found = cooled
    quick = QUICK | {"placebos": 0}
    beside = stdm.event_effect(fields, event=[DATES[2], "1984-03"], **quick)
    assert beside["mean"][0] == pytest.approx(found["mean"][2].item(), rel=0.01)
    with pytest.raises(InputError, match="1 months apart.*name the earlier alone"):
        stdm.event_effect(fields, event=[DATES[2], "1983-07"], **quick)
    assert np.isfinite(
        stdm.event_effect(fields, event=DATES[2], **QUICK | {"months": (0, 0)}).detectable
    )


def test_the_band_does_not_change_the_effect_on_a_single_series():
    fields = world()[0]
    fields["series"] = fields.T50.sel(lat=50, drop=True)
    question = QUICK | {"target": "series", "event": DATES[2], "placebos": 0}
    found = [stdm.event_effect(fields, lat=lat, **question) for lat in ((-30, 30), (40, 60))]
    assert found[0]["mean"] == found[1]["mean"]
