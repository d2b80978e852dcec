"""The options of `anomalies`, and its warning about gaps."""

import warnings

import numpy as np
import pytest
import xarray as xr

import stdm


@pytest.fixture(scope="module")
def whole():
    return stdm.synthetic_fields(0, 4, 8)[["AOD", "T50"]]


def test_the_default_is_the_papers(whole):
    by_month = whole.groupby("time.month")
    expected = (by_month - by_month.mean()).groupby("time.month") / by_month.std(ddof=1)
    xr.testing.assert_allclose(stdm.anomalies(whole), expected.drop_vars("month"))


@pytest.mark.parametrize(("scale", "over"), [("cell", "time"), ("field", ["time", "lat", "lon"])])
def test_pooled_scales(whole, scale, over):
    departures = (whole.groupby("time.month") - whole.groupby("time.month").mean()).drop_vars(
        "month"
    )
    expected = departures / np.sqrt((departures**2).mean(over) * 12 / 11)
    xr.testing.assert_allclose(stdm.anomalies(whole, scale=scale), expected)


@pytest.mark.filterwarnings("ignore::stdm.GapWarning")
@pytest.mark.parametrize("base", [None, ("1984", "1990")])
def test_a_trend_is_removed_and_put_back(whole, base):
    gappy = whole.where(~stdm.gap_mask(whole, "short"))
    years = xr.DataArray(np.arange(144) / 12, [whole.time])
    warming = gappy + years * (1 + whole.lat / 90)
    y = stdm.anomalies(warming, base, trend=True)
    xr.testing.assert_allclose(y, stdm.anomalies(gappy, base, trend=True))
    assert abs(stdm.anomalies(warming, base) - y).AOD.mean() > 0.5

    climate = stdm.climatology(warming, base, trend=True)
    assert np.allclose(climate[0].AOD_trend, (1 + whole.lat / 90).values[:, None], atol=0.05)
    restored = stdm.original_units(y.to_dataarray("field", "mean"), climate)
    assert np.allclose(restored, warming.to_dataarray("field"), equal_nan=True)


def test_only_gaps_that_differ_between_neighbours_are_warned_of(whole):
    with pytest.warns(stdm.GapWarning, match="different years.*stdm.fill"):
        stdm.anomalies(whole.where(~stdm.gap_mask(whole, "long")))
    late = stdm.block_mask(whole, (0, 90), (0, 90), ("1993", "1994"))
    with warnings.catch_warnings(action="error"):
        stdm.anomalies(whole.where(~stdm.gap_mask(whole, "months")))
        stdm.anomalies(whole.where(~stdm.random_mask(whole)))
        stdm.anomalies(whole.where(~late), ("1984", "1990"))


def test_a_constant_month_stays_missing_under_a_trend(whole):
    frozen = whole.T50.where(whole.time.dt.month != 1, 200.0)
    with pytest.warns(UserWarning, match="constant"):
        assert stdm.anomalies(frozen, trend=True).T50[::12].isnull().all()


def test_units_are_not_put_back_twice(whole):
    climate = stdm.climatology(whole)
    once = stdm.original_units(stdm.anomalies(whole).to_dataarray("field", "mean"), climate)
    with pytest.raises(stdm.InputError, match="own units already"):
        stdm.original_units(once, climate)


def test_a_wrong_option_is_named(whole):
    with pytest.raises(stdm.InputError, match="scale must be one of 'month', 'cell', 'field'"):
        stdm.anomalies(whole, scale="pooled")
