"""`event_effect` where the answer is known. `benchmarks/events.py` does the same at full size."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.api import OLS

import stdm
from stdm import InputError, Priors, plots
from stdm.studies import placebos
from stdm.toolkit.events import regression

QUICK = {"placebos": 19, "chains": 1, "draws": 40, "progress": False}
PERIOD = slice("1991-09", "1992-08")


def stand_in(seed=0, n_lat=8, **options):
    return stdm.synthetic_fields(seed, n_lat, 4, el_nino=True, **options)[["AOD", "T50"]]


def tropical_mean(field):
    chosen = field.sel(time=PERIOD, lat=slice(-30, 30))
    return chosen.weighted(np.cos(np.radians(chosen.lat))).mean().item()


@pytest.fixture(scope="module")
def world():
    return stand_in()


@pytest.fixture(scope="module")
def effect(world):
    return stdm.event_effect(world, covariates=stdm.open_indices("synthetic"), progress=False)


@pytest.mark.full
def test_controls_recover_the_stand_ins_effect_which_el_nino_hides():
    """One seed's estimate has an sd of about 10%."""
    truth = tropical_mean(stand_in().T50 - stand_in(eruption=False).T50)
    controlled, plain = (
        xr.concat([stdm.event_effect(stand_in(n), covariates=own, **QUICK) for n in range(8)], "n")
        for own in (stdm.open_indices("synthetic"), None)
    )
    assert abs(controlled["mean"] / truth - 1).mean() < 0.2 and plain["mean"].mean() < 0.7 * truth
    assert ((controlled.lower < truth) & (truth < controlled.upper)).mean() >= 0.85
    assert (controlled.lower > 0).mean() > 0.5


def test_the_parts_of_the_answer_agree(world, effect):
    assert np.allclose(effect.observed, world.T50.mean("lon"))
    assert np.allclose(effect.observed - effect.counterfactual, effect.effect)
    assert (effect.effect.sel(time=slice("1991-05")) == 0).all()
    assert tropical_mean(effect.effect) == pytest.approx(effect["mean"].item())
    assert effect.band_effect.sel(time=PERIOD).mean() == pytest.approx(effect["mean"].item())
    assert effect.posterior_lower < effect["mean"] < effect.posterior_upper
    assert effect["mean"].units == "K" and not effect.too_short
    assert effect.placebo.size == 199 and set(effect.kind.values) == set(placebos.KINDS)
    assert effect.synthetic and "ENSO, QBO" in effect.controls and "association" in effect.note
    assert plots.placebos({"All": effect}).get_suptitle().startswith("Synthetic")


def test_the_plain_regression_is_statsmodels(world, effect):
    x, y = (world[name].mean("lon") @ effect.band_weight for name in ("AOD", "T50"))
    indices = stdm.open_indices("synthetic").to_dataarray().T
    line = OLS(y.values, np.column_stack([x, indices, np.tile(np.eye(12), (12, 1))])).fit()
    earlier = x.sel(time=slice("1991-05")).groupby("time.month").mean().mean()
    excess = (x.sel(time=PERIOD).mean() - earlier).item()
    found = [effect[f"regression{part}"] for part in ("", "_lower", "_upper")]
    assert np.allclose(found, excess * np.append(line.params[0], line.conf_int()[0]))


def persistent(like, memory, rng):
    values = rng.standard_normal(like.shape) + 2 * rng.standard_normal((len(like), 1, 1))
    for month in range(1, len(values)):
        values[month] += memory * values[month - 1]
    return like.copy(data=values)


@pytest.mark.full
def test_few_false_alarms_where_plain_regression_gives_many():
    """At the nominal 5%, more than 10 of 100 has a chance of 1%."""
    rng, world, alarms = np.random.default_rng(0), stand_in(n_lat=4), np.zeros(2)
    for seed in range(100):
        pair = world.assign(T50=persistent(world.T50, (0.6, 0.9, 0.98)[seed % 3], rng))
        found = stdm.event_effect(pair, seed=seed, **QUICK)
        alarms += found.lower * found.upper > 0, found.regression_lower * found.regression_upper > 0
    assert alarms[0] <= 10 and alarms[1] > 25


@pytest.mark.full
@pytest.mark.parametrize(("lag", "memory"), [(0, 0), (1, 0), (1, 0.8)])
def test_quick_and_slow_responses_come_back_from_a_persistent_target(world, lag, memory):
    veil = world.AOD - stand_in(eruption=False).AOD
    planted = -200 * (1 - memory) * veil.shift(time=lag, fill_value=0)
    for month in range(1, len(planted)):
        planted[month] += memory * planted[month - 1].values
    noise = persistent(world.T50, 0.9, np.random.default_rng(1)) / 3
    found = stdm.event_effect(world.assign(AOD=veil, T50=noise + planted), **QUICK)
    assert found["mean"] == pytest.approx(tropical_mean(planted), rel=0.2)
    assert found.lower < tropical_mean(planted) < found.upper


def test_units_order_and_a_fine_grid_do_not_matter():
    fine = stand_in(n_lat=64)
    plain = stdm.event_effect(fine, **QUICK)
    changed = fine.assign(AOD=5 - 1e-6 * fine.AOD, T50=1.8 * fine.T50 - 460)
    other = stdm.event_effect(changed.isel(lat=slice(None, None, -1)), lat=(30, -30), **QUICK)
    assert other["mean"] == pytest.approx(1.8 * plain["mean"].item(), rel=0.1)
    assert plain.lat.size <= 30
    assert plain.band_observed.sel(time=PERIOD).mean() == pytest.approx(tropical_mean(fine.T50))


@pytest.mark.full
def test_gaps_are_filled_unless_they_hide_the_event():
    world = stdm.synthetic_fields(0, 8, 12)[["AOD", "T50"]]
    gappy = world.assign(T50=world.T50.where(~stdm.gap_mask(world, "months")))
    with pytest.warns(UserWarning, match="gaps in 'T50' were filled"):
        found = stdm.event_effect(gappy, **QUICK | {"warmup": 5, "draws": 20})
    assert found["mean"] == pytest.approx(stdm.event_effect(world, **QUICK)["mean"].item(), rel=0.2)
    with pytest.raises(InputError, match="'AOD' lacks 67% of the band in the period"):
        stdm.event_effect(world.where(world.time.dt.year != 1992), **QUICK)
    with pytest.raises(InputError, match="'AOD' lacks 81% of the band before the event"):
        stdm.event_effect(world.where(world.time.dt.year >= 1990), **QUICK)


def test_a_short_record_is_not_judged(world):
    with pytest.warns(UserWarning, match="too short to judge"):
        found = stdm.event_effect(world.sel(time=slice("1990", "1993")), **QUICK)
    assert found.too_short and (found.lower, found.upper) == (-np.inf, np.inf)
    assert np.isnan(found.p_value) and np.isfinite(found["mean"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "T50"}, "Name two fields"),
        ({"target": "T"}, "no field 'T'"),
        ({"event": "1984-06"}, "12 of them before"),
        ({"event": "2001-01"}, "outside the record"),
        ({"event": 1991}, "needs its month"),
        ({"event": "1995-01"}, "ends 11 months after"),
        ({"months": (5, 2)}, "last of months"),
        ({"months": 12}, "must be a pair"),
        ({"lat": (1, 2)}, "holds no row"),
        ({"placebos": 10}, "from 19"),
        ({"sead": 1}, "does not take 'sead'"),
        ({"model": stdm.Model.layered()}, "Drop model"),
    ],
)
def test_refusals(world, options, message):
    with pytest.raises(InputError, match=message):
        stdm.event_effect(world, **options)


def test_a_source_that_never_varies_is_refused(world):
    with pytest.raises(InputError, match="'AOD' never vary"):
        stdm.event_effect(world.assign(AOD=xr.ones_like(world.AOD)))


@given(st.integers(36, 90), st.integers(0, 99))
def test_placebos_keep_the_spectrum_and_are_not_the_source(n_months, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_months, 2)).cumsum(axis=0)
    for _, fake in placebos.placebo_sources(x, 9, rng):
        assert np.allclose(abs(np.fft.rfft(fake, axis=0)), abs(np.fft.rfft(x, axis=0)))
        assert np.allclose(fake.T @ fake, x.T @ x) and not np.allclose(fake, x)


@given(st.integers(19, 250), st.floats(-4, 4), st.sampled_from([0.8, 0.9, 0.95]))
def test_the_interval_excludes_zero_just_when_the_p_value_is_small(count, estimate, probability):
    fakes = np.random.default_rng(count).standard_normal(count)
    small = placebos.p_value(estimate, fakes) <= 1 - probability + 1e-12
    assert (abs(estimate) > placebos.critical_value(fakes, probability)) == small


@pytest.mark.full
def test_the_regressions_draws_against_importance_sampling():
    """With Q and the controls integrated out, the posterior is a matrix t times the prior."""
    rng, priors = np.random.default_rng(0), Priors(lam=0.02, own_mean=0.4, cross_mean=0.1)
    x, y = rng.standard_normal((2, 16, 2)) + rng.standard_normal((2, 16, 1))
    x = np.stack([x, rng.normal(0, 0.5, (16, 1)).repeat(2, axis=1)], axis=1)
    controls = np.column_stack([np.ones(16), np.arange(16)])
    fitted = regression.ZonalRegression(y, controls, priors)
    drawn = fitted.draws(x, 20, 6000, rng).reshape(-1, 14)

    steps = np.array([[1, -1], [-1, 1]])
    blocks = [np.eye(2) / 0.04 + steps / size**2 for size in (0.03, *[0.1] * 3, *[0.3] * 3)]
    covariance = linalg.inv(linalg.block_diag(*blocks))
    means = np.repeat([0.4, 0, 0.1, 0, 0, 0, 0], 2)
    tried = stats.multivariate_normal.rvs(means, covariance, 400_000, rng)
    terms = [y[1:-1], *(x[2 - lag : 16 - lag, part] for part in (0, 1) for lag in (0, 1, 2))]
    left = y[2:] - np.einsum("djk,jtk->dtk", tried.reshape(-1, 7, 2), terms)
    left -= controls[2:] @ np.linalg.pinv(controls[2:]) @ left
    log_weights = -(2 * 12 + 3) / 2 * np.linalg.slogdet(fitted._prior_scatter + left.mT @ left)[1]
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(tried, 0, weights)
    sd = np.average((tried - mean) ** 2, 0, weights) ** 0.5
    assert np.allclose(drawn.mean(axis=0), mean, atol=0.08 * sd.min())
    assert np.allclose(drawn.std(axis=0), sd, rtol=0.05)
    assert np.allclose(fitted.point_estimate(x).ravel(), mean, atol=0.2 * sd.min())


def test_without_placebos_the_estimate_stands_and_nothing_is_claimed():
    fields, short = stdm.synthetic_fields(0, 6, 12), {"draws": 100, "progress": False}
    quick, judged = (stdm.event_effect(fields, placebos=count, **short) for count in (0, 19))
    assert quick["mean"] == judged["mean"] and quick.r_hat < 1.05 and quick.ess > 100
    assert (
        quick.upper == -quick.lower == np.inf and quick.p_value == 1 and "No placebo" in quick.note
    )


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:The gaps in")
def test_a_prior_on_the_first_state_changes_nothing_even_with_a_gap():
    fields = stdm.synthetic_fields(0, 4, 8)
    fields.T50[5, 1, 1] = np.nan
    short = {"placebos": 0, "chains": 1, "warmup": 0, "draws": 4, "progress": False}
    usual, other = (stdm.event_effect(fields, priors=stdm.Priors(C0=C0), **short) for C0 in (1, 2))
    assert usual["mean"] == other["mean"]
