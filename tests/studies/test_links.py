"""`stdm.links` and `stdm.link_changes`, on fields whose true links are known."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import stdm
from stdm import plots
from stdm.data.grids import global_grid
from stdm.data.sites import SiteData
from stdm.studies import placebos
from stdm.studies.site_regression import SHARPENING, SiteRegression

GRID = global_grid(10, 20)
TIME = xr.date_range("1986-01", periods=120, freq="MS")
BOX = (abs(GRID.lat) < 30) & (abs(GRID.lon) < 50)
PERIODS = {"before": ("1986-01", "1990-12"), "after": ("1991-01", "1995-12")}
B_FROM_A, A_FROM_B = {"target": "B", "source": "A"}, {"target": "A", "source": "B"}


def weather(seed, broad=0.85, local=0.3):
    """A field whose broad patterns outlast its local ones, as real ones do."""
    noise = np.random.default_rng(seed).standard_normal((2, 120, 10, 20))
    smooth = ndimage.gaussian_filter(noise[0], (0, 2, 3), mode="wrap")
    parts = [
        signal.lfilter([1], [1, -a], e, axis=0) for a, e in ((broad, smooth), (local, noise[1]))
    ]
    values = sum(part / part.std() for part in parts) / np.sqrt(2)
    return xr.DataArray(values, {"time": TIME, "lat": GRID.lat, "lon": GRID.lon})


def lagged(field):
    return field.shift(time=1).fillna(0)


def pair(coefficient=0.0, seed=0):
    a = weather(2 * seed)
    return xr.Dataset({"A": a, "B": weather(2 * seed + 1) + lagged(a) * coefficient})


def links(y, **options):
    return stdm.links(y, progress=False, **options)


def changes(y, **options):
    return stdm.link_changes(y, **(PERIODS | {"placebos": 39} | options), progress=False)


@pytest.fixture(scope="module")
def in_a_box():
    return links(pair(0.5 * BOX))


def test_a_local_link_is_found_where_it_is_and_in_its_direction(in_a_box):
    link = in_a_box.sel(B_FROM_A)
    assert link.p_value <= 0.01
    assert link.is_clear.where(BOX).mean() > 0.8 and link.is_clear.where(~BOX).mean() < 0.06
    assert link.coefficient_map.where(BOX).mean() > 0.3
    assert abs(link.coefficient_map.where(~BOX).mean()) < 0.05
    assert in_a_box.p_value.sel(A_FROM_B) > 0.05 and not in_a_box.is_clear.sel(A_FROM_B).any()
    assert "B ← A (positive, p = 0.005)" in in_a_box.note
    assert "not proof of cause" in in_a_box.note
    assert f"A ← B ({in_a_box.detectable.sel(A_FROM_B):.2g})" in in_a_box.note


def test_the_result_describes_itself_and_can_be_saved(in_a_box, tmp_path):
    assert in_a_box.is_clear.dims == ("target", "source", "lat", "lon")
    assert np.isnan(np.diag(in_a_box.p_value)).all()
    assert (in_a_box.period, in_a_box.probability) == ("1986-01 to 1995-12", 0.95)
    assert all(variable.units == "1" for variable in in_a_box.values())
    in_a_box.to_netcdf(tmp_path / "links.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "links.nc"), in_a_box)


def test_persistence_falls_from_broad_to_local(in_a_box):
    own = in_a_box.coefficient_by_scale.sel(target="A", source="A")
    assert own.sel(scale="area mean") > 0.7 and own.sel(scale="local") < 0.35
    np.testing.assert_allclose(in_a_box.variance_share.sum("scale"), 1)


def test_a_link_through_the_area_mean_alone_is_found():
    y = pair()
    mean = y.A.weighted(np.cos(np.radians(y.lat))).mean(["lat", "lon"])
    assert links(y.assign(B=y.B + 0.3 * lagged(mean / mean.std()))).p_value.sel(B_FROM_A) <= 0.05


def test_the_statistics_are_those_of_statsmodels():
    y = pair(0.2).assign(C=weather(9))
    y["B"][5:9, 3, 4] = np.nan
    regression, site = SiteRegression(SiteData.of(y)), 3 * 20 + 4
    used, values = regression.has_pair[site, :, 1], regression.y[site]
    plain = sm.OLS(values[1:, 1][used], sm.add_constant(values[:-1])[used]).fit()
    estimates = regression.estimates(regression.y, np.arange(119))
    np.testing.assert_allclose(estimates.by_site[1, :, site], plain.params[1:], rtol=1e-6)
    np.testing.assert_allclose(estimates.variance[1, :, site], plain.bse[1:] ** 2, rtol=1e-6)

    orders = placebos.shuffled_years(120, 2, np.random.default_rng(0))
    scores = regression.link_scores(1, 0, orders)[0][:, site]
    sharp = regression.y - SHARPENING * regression.smooths[0]
    controls = regression._controls(sharp, 0, np.array([site]))[0]
    for order, score in zip(orders, scores, strict=True):
        X = np.column_stack([sharp[site, order[:-1], 0], controls])
        fit = sm.OLS(sharp[site, 1:, 1][used], X[used]).fit()
        # The score takes the error variance from the fit without the source.
        t, df = fit.tvalues[0], fit.df_resid
        assert score == pytest.approx(t / np.sqrt(1 + t**2 / df), rel=1e-5)


@pytest.mark.full
def test_unlinked_fields_are_seldom_called_linked():
    p_values = np.array([links(pair(seed=seed)).p_value.values for seed in range(75)])
    assert (p_values <= 0.05).sum() <= 0.09 * 150
    assert 0.4 < np.nanmean(p_values) < 0.75


@pytest.mark.full
def test_a_link_of_the_detectable_size_is_usually_found():
    found = []
    for seed in range(25):
        y = pair(seed=seed)
        forcing = links(y).detectable.sel(B_FROM_A).item() * lagged(y.A)
        y["B"] += signal.lfilter([1], [1, -0.3], forcing, axis=0)
        found.append(links(y).p_value.sel(B_FROM_A) <= 0.05)
    assert np.mean(found) >= 0.7


def test_a_link_through_a_third_field_is_not_called_direct():
    y = pair(0.6)
    y["C"] = weather(9) + 0.6 * lagged(y.B)
    direct = {"target": "C", "source": "A"}
    assert links(y[["A", "C"]]).p_value.sel(direct) <= 0.05 < links(y).p_value.sel(direct)


def stations(y):
    chosen = y.stack(station=["lat", "lon"]).reset_index("station").isel(station=slice(0, 200, 3))
    return chosen.assign_coords(station=[f"s{n}" for n in range(chosen.station.size)])


def with_gaps(y):
    rng = np.random.default_rng(0)
    kept = (rng.random(y.A.shape) > 0.2) & (rng.random((120, 1, 1)) > 0.1)
    return y.where(y.A.copy(data=kept)).assign(A=lambda y: y.A.where(y.lon < 90))


LAYOUTS = {
    "gaps": with_gaps,
    "a region": lambda y: y.assign_coords(lat=40 + y.lat / 20, lon=10 + y.lon / 20),
    "stations": stations,
    "zonal means": lambda y: y.mean("lon"),
    "a zonal source": lambda y: y.assign(A=y.A.mean("lon")),
    "one cell": lambda y: y.isel(lat=[4], lon=[4]),
    "part of a year": lambda y: y.isel(time=slice(3, 104)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(layout):
    y = LAYOUTS[layout](pair(0.7))
    found = links(y)
    assert found.p_value.sel(B_FROM_A) <= 0.05 and found.coefficient.sel(B_FROM_A) > 0.2
    assert found.is_clear.dims[2:] == found.coefficient_map.dims[2:] == y.B.dims[1:]
    assert changes(y, placebos=19).p_value.notnull().all()
    assert plots.transition({"": found.coefficient_map}, stipple=found.is_clear).axes


def test_nothing_is_claimed_where_a_field_is_never_observed():
    link = links(with_gaps(pair(0.7))).sel(B_FROM_A)
    absent = link.sel(lon=slice(90, None))
    assert absent.coefficient_map.isnull().all() and absent.detectable_map.isnull().all()
    assert not absent.is_clear.any() and link.is_clear.any()


def test_fields_with_no_site_in_common_are_tested_by_their_area_means():
    y = pair()
    y["B"] += 0.8 * lagged(y.A.where(y.lon < 0).mean(["lat", "lon"]))
    link = links(y.assign(A=y.A.where(y.lon < 0), B=y.B.where(y.lon > 0))).sel(B_FROM_A)
    assert link.p_value <= 0.05 and link.coefficient_by_scale.sel(scale="area mean") > 0.1
    assert link.coefficient > 0.1 and not link.is_clear.any()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*call stdm.anomalies first")
@given(st.floats(1e-6, 1e6), st.floats(-300, 300), st.booleans())
def test_units_seasons_and_the_order_of_fields_do_not_matter(scale, offset, swapped):
    y = pair(0.1).isel(lat=slice(3, 7), lon=slice(6))
    seasons = np.cos(y.time.dt.month) + offset + y.time.dt.year / 10
    other = y.assign(A=scale * (y.A + seasons))[["B", "A"] if swapped else ["A", "B"]]
    first, second = (links(fields, placebos=39).sel(B_FROM_A) for fields in (y, other))
    assert first.p_value == second.p_value
    np.testing.assert_allclose(second.coefficient * scale, first.coefficient, rtol=1e-4)


@given(st.integers(72, 200), st.integers(0, 99))
def test_placebos_use_each_month_once_and_in_its_season(n_months, seed):
    rng, months = np.random.default_rng(seed), np.arange(n_months)
    orders = [*placebos.shuffled_years(n_months, 3, rng), placebos.shuffled_months(n_months, rng)]
    assert (orders[0] == months).all() and (orders[-1] != months).any()
    assert all(
        sorted(order) == list(months) and (order % 12 == months % 12).all() for order in orders
    )
    shifts = placebos.shifted_months(n_months, 100, rng)[:, 0]
    assert shifts.min() >= 12 and shifts.max() <= n_months - 12


def test_the_direction_is_that_of_the_evidence(in_a_box):
    assert in_a_box.direction.sel(B_FROM_A) == 1
    assert links(pair(-0.1)).direction.sel(B_FROM_A) == -1


def test_fields_in_their_own_units_get_a_warning():
    with pytest.warns(UserWarning, match="'B' is mostly its mean.*stdm.anomalies"):
        links(pair().assign(B=lambda y: y.B + 280))


def test_a_link_that_cannot_be_tested_has_no_p_value():
    y = xr.concat([pair(), pair(seed=1)], "time")
    y["time"] = xr.date_range("1986-01", periods=240, freq="MS")
    found = links(y.assign(B=y.B.where(y.time.dt.month % 2 == 0)))
    assert np.isnan(found.p_value.sel(B_FROM_A)) and "to test B ← A" in found.note


def test_an_index_repeated_over_the_map_has_only_the_broadest_scale():
    y = pair().assign(A=lambda y: index().broadcast_like(y.B))
    by_scale = links(y).coefficient_by_scale.sel(B_FROM_A)
    assert by_scale.notnull().values.tolist() == [True, False, False, False]


def test_a_seed_fixes_the_result():
    first, again, other = (links(pair(), seed=seed) for seed in (1, 1, 2))
    assert first.identical(again) and not first.p_value.equals(other.p_value)


def test_a_link_that_appears_is_a_clear_change():
    change = changes(pair(0.4 * (weather(0).time.dt.year > 1990)))
    link = change.sel(B_FROM_A)
    assert link.p_value <= 0.05 and link.coefficient > 0.2 > abs(link.coefficient_before)
    assert link.coefficient == link.coefficient_after - link.coefficient_before
    assert change.p_value.sel(target="A", source="A") > 0.05
    assert (change.before, change.after) == ("1986-01 to 1990-12", "1991-01 to 1995-12")


def test_a_change_of_persistence_is_found_in_one_field():
    y = xr.concat([weather(0)[:60], weather(1, local=0.8)[60:]], "time")
    change = changes(y)
    assert change.p_value.item() <= 0.05 and change.coefficient_by_scale.sel(scale="local") > 0.3


@pytest.mark.full
def test_a_steady_link_is_seldom_called_a_change():
    p_values = np.array([changes(pair(0.3, seed)).p_value for seed in range(30)])
    assert (p_values <= 0.05).mean() <= 0.12


def index(seed=5):
    values = signal.lfilter([1], [1, -0.7], np.random.default_rng(seed).standard_normal(120))
    return xr.DataArray(values, {"time": TIME}, name="ENSO")


def test_a_common_driver_passes_for_a_link_until_it_is_taken_out():
    y = pair()
    y = y.assign(A=y.A + 0.5 * index(), B=y.B + 0.5 * index().shift(time=2).fillna(0))
    controlled = stdm.anomalies(y, covariates=index())
    assert links(stdm.anomalies(y)).p_value.sel(B_FROM_A) <= 0.05
    assert links(controlled).p_value.sel(B_FROM_A) > 0.05
    assert "controlled for ENSO" in controlled.B.long_name
    assert stdm.anomalies(controlled, covariates=index(6)).B.covariate_terms == 10


@pytest.mark.filterwarnings("ignore::stdm.GapWarning")
def test_covariates_are_taken_out_by_least_squares():
    y = with_gaps(pair())
    plain = stdm.anomalies(y).B[:, 3, 4].values
    standard = index().groupby("time.month") - index().groupby("time.month").mean()
    X = np.column_stack([standard.shift(time=n).fillna(standard[0]) for n in (0, 1, 2, 3, 6)])
    slopes = sm.OLS(plain, sm.add_constant(X), missing="drop").fit().params[1:]
    controlled = stdm.anomalies(y, covariates=index()).B[:, 3, 4]
    np.testing.assert_allclose(controlled, plain - X @ slopes, atol=1e-9)


def test_too_few_values_for_the_covariates():
    indices, y = xr.Dataset({f"i{n}": index(n) for n in range(3)}), pair()
    with pytest.raises(stdm.InputError, match="needs 60 values.*fewer covariates"):
        stdm.anomalies(y.isel(time=slice(48)), covariates=indices)
    with pytest.raises(stdm.InputError, match="no value for 1995-01"):
        stdm.anomalies(y, covariates=index()[:108])
    y["A"][:72, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="1 with fewer"), pytest.warns(stdm.GapWarning):
        assert stdm.anomalies(y, covariates=indices).A[:, 0, 0].isnull().all()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("too short.*71 months", lambda y: links(y.isel(time=slice(71)))),
        ("'B' has data in 60", lambda y: links(y.assign(B=y.B.where(y.time.dt.year > 1990)))),
        ("needs two fields", lambda y: links(y[["A"]])),
        ("'B' does not vary", lambda y: links(y.assign(B=0 * y.B + 3))),
        ("limits are 8 fields", lambda y: links(xr.Dataset({f"f{n}": y.A for n in range(9)}))),
        ("5000 sites", lambda y: links(y.interp(lon=np.linspace(-170, 170, 501)))),
        ("placebos must be.*from 19", lambda y: links(y, placebos=5)),
        ("seed must", lambda y: links(y, seed=-1)),
        ("overlap", lambda y: changes(y, after=("1990", "1995"))),
        ("period after is too short", lambda y: changes(y, after=("1995", "1995"))),
        ("selects no month", lambda y: changes(y, before=("1970", "1975"))),
        ("result of stdm.links", lambda y: plots.links(y)),
        ("no block selected", lambda y: plots.scales(links(y).sel(target="A"))),
        ("Draw changes with", lambda y: plots.links(changes(y))),
    ],
)
def test_refusals(message, call):
    with pytest.raises(stdm.InputError, match=message):
        call(pair())


def test_the_figures_show_the_result(in_a_box):
    (panel,) = plots.links(in_a_box).axes
    assert sorted(arrow.get_linestyle() for arrow in panel.patches) == ["-", ":"]
    labels = [text.get_text() for text in panel.texts]
    assert "positive\np = 0.005" in labels
    curve = plots.scales(in_a_box).axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(curve, in_a_box.coefficient_by_scale.sel(B_FROM_A))

    maps = plots.transition(
        {"": in_a_box.coefficient_map}, cross_scale=True, stipple=in_a_box.is_clear
    )
    panels = {axes.get_title(): axes for axes in maps.axes}
    assert len(panels["B ← A"].collections[-2].get_offsets()) == in_a_box.is_clear.sum()
    assert panels["B ← A"].collections[0].norm.vmax < panels["A ← A"].collections[0].norm.vmax == 1


@pytest.mark.parametrize("selection", [B_FROM_A, {"target": "B"}, {"source": ["A"]}])
def test_selected_blocks_can_be_mapped(in_a_box, selection):
    part = in_a_box.sel(selection)
    figure = plots.transition({"": part.coefficient_map}, cross_scale=True, stipple=part.is_clear)
    assert "B ← A" in [axes.get_title() for axes in figure.axes]
