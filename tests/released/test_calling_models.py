"""Models, layers and priors, called as release a1d2001 allowed."""

import copy
import json
import pickle
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from released.history import read

import stdm
from stdm import IcosahedralLayer, InputError, Model, Priors, ZonalLayer

LAYERS = (ZonalLayer(4),)
NOISES = ("white", "correlated", "weather")
SHARED = {"transition": "full", "transition_step": 0.1, "tau2_scale": 1.0, "kept": None}
OPTIONS = {"local_variances": False, "correlated": False, "estimate_kappa": False}
WEATHER = {"trend": True, "memory": True, "learned_share": 0.8, "transport": 0, "lags": 1}
DEFAULTS = SHARED | OPTIONS | WEATHER
CHANGED = (
    {"transition": "lower", "transition_step": 0.2, "tau2_scale": 0.5, "kept": (0, 2)}
    | dict.fromkeys(OPTIONS, True)
    | {"trend": False, "memory": False, "learned_share": 0.5, "transport": 1, "lags": 2}
)
each_kind = pytest.mark.parametrize("noise", NOISES)


def plain(noise, **settings):
    return Model(LAYERS, noise=noise, **{"transition_step": 0.1} | settings)


def foreign_to(noise):
    return OPTIONS if noise == "weather" else WEATHER


def with_every_setting(noise):
    return plain(noise, **{n: value for n, value in CHANGED.items() if n not in foreign_to(noise)})


def settings_of(model):
    return {name: getattr(model, name) for name in DEFAULTS}


def test_the_defaults_are_the_papers():
    model = Model(layers=[IcosahedralLayer()])
    assert model == Model.paper() and model.noise == "white"
    assert settings_of(model) == DEFAULTS | {"transition_step": None}
    assert Model(LAYERS, "diagonal").transition == "diagonal"


@each_kind
def test_every_kind_takes_and_has_every_default(noise):
    model = Model(layers=list(LAYERS), noise=noise, **DEFAULTS)
    assert isinstance(model, Model) and (model.layers, model.noise) == (LAYERS, noise)
    assert model == plain(noise) and settings_of(model) == settings_of(plain(noise)) == DEFAULTS
    assert model.is_climate == model.family.takes_covariates == (noise == "weather")
    assert model.family.needs_anomalies == (noise != "weather")
    with pytest.raises(FrozenInstanceError):
        model.transition = "lower"


@each_kind
@pytest.mark.parametrize("name", CHANGED)
def test_a_kind_takes_its_own_settings_and_refuses_the_others(noise, name):
    change = {name: CHANGED[name]}
    for make in (lambda: plain(noise, **change), lambda: replace(plain(noise), **change)):
        if name in foreign_to(noise):
            with pytest.raises(InputError, match=name):
                make()
        else:
            assert settings_of(make()) == DEFAULTS | change and make() != plain(noise)


def test_mistakes_are_refused_as_before():
    with pytest.raises(InputError, match="noise"):
        plain("pink")
    with pytest.raises(InputError, match="transition_step"):
        Model(LAYERS, noise="weather")
    with pytest.raises(InputError, match="absent"):
        plain("white", absent=1)


@each_kind
@pytest.mark.parametrize("other", NOISES)
def test_replace_turns_one_kind_into_another(noise, other):
    changed = replace(plain(noise, tau2_scale=0.5), noise=other)
    assert changed == plain(other, tau2_scale=0.5) and changed.is_climate == (other == "weather")
    assert type(changed.family) is type(plain(other).family)
    own = {"lags": 2} if other == "weather" else {"correlated": True}
    assert replace(plain(noise), noise=other, **own) == plain(other, **own)
    if foreign_to(noise) is foreign_to(other):
        assert replace(with_every_setting(noise), noise=other) == with_every_setting(other)
    else:
        with pytest.raises(InputError):
            replace(with_every_setting(noise), noise=other)


@each_kind
def test_a_model_is_a_value(noise):
    model = with_every_setting(noise)
    stored = json.loads(json.dumps(model.describe()))
    for same in (
        with_every_setting(noise),
        pickle.loads(pickle.dumps(model)),
        copy.copy(model),
        copy.deepcopy(model),
        Model.from_description(description=stored),
    ):
        assert same == model and hash(same) == hash(model)
        assert settings_of(same) == settings_of(model)
    assert len({model, *map(plain, NOISES)}) == 4


def test_the_presets_describe_themselves_as_stored_files_expect():
    shared = {"transition": "full", "kept": None} | OPTIONS
    rings = {"kind": "ZonalLayer", "bands": 19, "kappa": 0.7}
    assert Model.paper().describe() == shared | {
        "layers": [{"kind": "IcosahedralLayer", "level": 3, "kappa": 2.0, "overlap": 2.5}],
        "noise": "white",
        "transition_step": None,
        "tau2_scale": 1.0,
    }
    assert Model.layered().describe() == shared | {
        "layers": [rings | {"overlap": 2.5}],
        "noise": "correlated",
        "transition_step": 0.15,
        "tau2_scale": 0.1,
    }
    assert Model.climate().describe() == shared | WEATHER | {
        "layers": [rings | {"overlap": 3.0}],
        "noise": "weather",
        "transition_step": 0.01,
        "tau2_scale": 0.05,
    }


@each_kind
def test_a_preset_takes_any_noise(noise):
    paper = Model.paper(level=1, kappa=1.5, transition="lower", noise="correlated")
    assert paper == Model([IcosahedralLayer(1, 1.5)], "lower", noise="correlated")
    assert Model.layered(transition="lower", bands=4, noise=noise) == plain(
        noise, transition="lower", transition_step=0.15, tau2_scale=0.1
    )
    climate = Model.climate(transition="lower", bands=4, noise=noise)
    assert climate == Model(
        [ZonalLayer(4, overlap=3.0)], "lower", noise=noise, transition_step=0.01, tau2_scale=0.05
    )
    assert climate.family.needs_anomalies == (noise != "weather")
    assert plain(noise).paper(1) == Model.paper(1) and plain(noise).climate() == Model.climate()


@each_kind
def test_a_models_matrices(noise):
    model, place = plain(noise), {"lon": [0, 10], "lat": [0, 50]}
    assert model.size == 4 and model.layer_of.tolist() == [0] * 4
    assert np.array_equal(model.centres, LAYERS[0].centres)
    assert np.array_equal(model.basis(**place, normalise=True), LAYERS[0].basis(**place))
    assert np.array_equal(model.sar().toarray(), LAYERS[0].sar().toarray())
    ((values, _, _),) = model.neighbour_spectra()
    assert np.prod(1 + 0.7**2 - values) == pytest.approx(np.linalg.det(model.sar().toarray()))
    assert np.arange(4) @ model.differences() @ np.arange(4) == 3
    covariance = np.linalg.inv(model.transition_precision(lam=0.3).toarray())
    assert model.transition_variance(lam=0.3) == pytest.approx(covariance.diagonal().mean())
    assert plain(noise, transition="lower").free_blocks(n_fields=2).tolist() == [[1, 0], [1, 1]]


@pytest.mark.parametrize("preset", [Model.paper, Model.layered, Model.climate])
def test_a_model_for_a_region(preset, record):
    model, box = preset(), record.sel(lat=slice(0, 60), lon=slice(0, 120))
    regional = model.for_region(fields=box)
    assert model.region is None and tuple(regional.region) == (0, 120, 0, 60)
    assert regional == model.zoomed(fields=box) and regional.noise == model.noise
    assert regional.covers(lon=[60, -60], lat=[30, 30]).tolist() == [True, False]
    assert model.reaching(lon=[0], lat=[80]).size < model.size


def test_the_layers():
    region = Model([ZonalLayer(region=(0, 120, 0, 60))]).region
    round_one = IcosahedralLayer(level=1, kappa=1.5, overlap=2.0, region=None)
    rings = ZonalLayer(bands=5, kappa=1.5, overlap=2.0, region=None)
    for layer, size in ((round_one, 12), (rings, 5)):
        assert layer.size == size and layer.centres.shape == (size, 2) and layer.support > 0
        assert np.allclose(layer.sar().diagonal(), 1 + 1.5**2)
        lon, lat = layer.centres.T
        assert np.allclose(layer.basis(lon=lon, lat=lat, normalise=False).diagonal(), 1)
        assert layer.zoomed(region=region, n_lat=6, n_lon=12).region == region
    assert stdm.wendland(distance=np.array([0, 1, 2])).tolist() == [1, 0, 0]


def test_the_priors():
    numbers = {"a_sigma": 2, "b_sigma": 3, "a_tau": 4, "b_tau": 5, "lam": 0.1, "local_shape": 6}
    numbers |= {"own_mean": 0.5, "cross_mean": 0.1, "loading_variance": 7, "log_kappa_sd": 8}
    priors, sizes = Priors(m0=[1, 2], C0=[4, 16], **numbers), {"n_fields": 2, "n_basis": 2}
    assert {name: getattr(priors, name) for name in numbers} == numbers
    assert priors.transition_mean(n_fields=2).tolist() == [[0.5, 0.1], [0.1, 0.5]]
    assert priors.initial_mean(**sizes).tolist() == [1, 1, 2, 2]
    assert priors.initial_root(**sizes).diagonal().tolist() == [0.5, 0.5, 0.25, 0.25]
    assert priors.for_field(index=1, **sizes) == replace(priors, m0=(2, 2), C0=(16, 16))


def test_a_model_added_in_the_documented_way_fits_fills_and_is_saved(
    y, short, tmp_path, monkeypatch, request
):
    from stdm.models import FAMILIES

    (tmp_path / "users_model.py").write_text(read("a1d2001", "tests/tiny_model.py"))
    monkeypatch.syspath_prepend(tmp_path)
    request.addfinalizer(lambda: sys.modules.pop("users_model", None))
    monkeypatch.setitem(FAMILIES, "tiny", "users_model:Tiny")
    from users_model import TinyModel

    model, y = TinyModel([ZonalLayer(2)], noise="tiny", prior_sd=50.0), y + [9]
    assert replace(model, prior_sd=2.0).prior_sd == 2 and not model.family.needs_anomalies
    stdm.fit(y, model, checkpoint=tmp_path / "run", **short)
    fit = stdm.fit(y, model, checkpoint=tmp_path / "run", **short | {"draws": 50})
    for result in (fit.predict(), stdm.fill(y, model, bounds={}, **short)):
        assert np.allclose(result["mean"].sel(field="a").isel(time=7), y.a.mean(), atol=0.1)
    fit.save(tmp_path / "fit.nc")
    assert stdm.load(tmp_path / "fit.nc").model == model
