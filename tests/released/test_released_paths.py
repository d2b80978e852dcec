"""The paths that earlier releases had still lead to what they held."""

import ast
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from released.history import read

import stdm

LINES = Path(__file__).with_name("moved_names.txt").read_text().splitlines()
MOVED = {
    path.rstrip(":"): names for path, *names in (line.split() for line in LINES if line[0] != "#")
}


@pytest.mark.parametrize("path", MOVED)
def test_each_moved_path_imports_and_has_its_names(path):
    module = importlib.import_module(path)
    assert module.__name__ == path
    assert [name for name in MOVED[path] if not hasattr(module, name)] == []


def test_the_list_has_every_path_that_the_release_kept_alive():
    tree, tables = ast.parse(read("a1d2001", "stdm/released.py")), {}
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and "MOVED" not in tables:
            exec(ast.unparse(node), tables)
    assert set(MOVED) == {f"stdm.{path}" for path in tables["MOVED"]}


def test_the_released_readers_of_years(tmp_path):
    from stdm.data.readers.years import is_year_table, read_year_table

    values = np.append(np.sin(np.arange(35)).round(2), -999)
    rows = [[1990 + n, *row] for n, row in enumerate(values.reshape(3, 12))]
    text = "\n".join(" ".join(map(str, row)) for row in rows)
    (tmp_path / "x.txt").write_text(text)
    assert is_year_table(text) and not is_year_table("1990 1 0.5\n1990 2 0.7")
    with pytest.warns(UserWarning, match="-999"):
        assert np.array_equal(read_year_table(tmp_path / "x.txt", text).x, values[:-1])


def test_released_names_are_todays_objects():
    from stdm.basis import unit_vectors
    from stdm.model import NOISES, TRANSITIONS, Model, Priors
    from stdm.noise import Noise
    from stdm.posterior.result import Fit
    from stdm.simulation import simulate

    assert (Model, Priors, simulate, Fit) == (stdm.Model, stdm.Priors, stdm.simulate, stdm.Fit)
    assert unit_vectors is stdm.model.basis.unit_vectors and Noise is stdm.model.noise.Noise
    assert "full" in TRANSITIONS and "weather" in NOISES
    assert pickle.loads(b"cstdm.model.dynamics\nModel\n.") is Model


def test_the_released_spectral_radius_is_a_fits(paper_fit):
    from stdm.posterior.dynamics import spectral_radius

    assert spectral_radius(A=paper_fit.posterior.A).equals(paper_fit.stability().spectral_radius)


@pytest.mark.full
def test_a_bare_import_still_reaches_everything():
    code = """
import stdm
stdm.model.weather.Weather, stdm.core.sample, stdm.posterior.result.load, stdm.noise.Noise
stdm.plots.maps, stdm.runner.Study, stdm.data.grids.regional_grid
from stdm import *
assert fit is stdm.fit and "fill" in dir(stdm) and not hasattr(stdm, "absent")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_single_steps_take_a_model_with_options(y, rich_model):
    from dense import draw_from_prior, make_case, state_posterior
    from stdm.sampler import steps
    from stdm.sampler.problem import Parameters

    rng, model = np.random.default_rng(0), stdm.Model(rich_model.layers, correlated=True)
    case = make_case(model, stdm.Priors(lam=0.05, a_tau=4, a_sigma=4), rng)
    known = draw_from_prior(case, rng)
    given = case.y, case.phi, model, case.priors, Parameters(*known)
    drawn = steps.draw_states(*given, "ffbs", 400, rng).reshape(400, -1)
    mean, covariance = state_posterior(case, known)
    assert abs((drawn.mean(axis=0) - mean) / np.sqrt(covariance.diagonal() / 400)).max() < 4.5


def test_the_single_step_for_the_transition_is_a_regression():
    from stdm.sampler.steps import draw_transition

    states = 0.5 ** np.arange(6)[:, None, None] * np.full((1, 12), 1000.0)
    given = {"states": states, "model": stdm.Model.paper(1), "priors": stdm.Priors(), "tau2": [1.0]}
    centre = draw_transition(**given, noise=np.zeros((1, 1, 12)))
    assert centre.shape == (1, 1, 12) and np.allclose(centre, 0.5, atol=1e-4)
    assert not np.array_equal(draw_transition(**given, noise=np.ones((1, 1, 12))), centre)


def test_the_evaluation_blocks_take_turns_in_time(y):
    from stdm.analysis.blocks import EVALUATION_BLOCKS, block_masks

    masks = block_masks(y=y, blocks=EVALUATION_BLOCKS)
    assert list(masks) == list(EVALUATION_BLOCKS) and len(masks) == 7
    assert masks["North Atlantic"].any(["lat", "lon"]).values.tolist() == [True] * 6 + [False] * 54
    assert sum(masks.values()).max() == 1


def test_the_released_interpolation_follows_a_smooth_field():
    from stdm.posterior.interpolation import interpolate

    lon, lat = map(np.ravel, np.meshgrid(np.arange(0.0, 360, 30), np.arange(-75.0, 90, 30)))
    size = np.random.default_rng(0).standard_normal((24, 1))
    maps, point = size * np.sin(np.radians(lat)), (np.array([15.0]), np.array([30.0]))
    mean, sd = interpolate(mean=maps, sd=0 * maps + 0.1, cells=(lon, lat), points=point)
    assert np.allclose(mean, size / 2, atol=0.1) and sd.shape == (24, 1) and (sd > 0.099).all()


def test_the_released_constants_keep_their_values():
    for module in (stdm.model, stdm.model.dynamics):
        assert module.NOISES == ("white", "correlated", "weather")
    assert stdm.basis.LEVEL_ONE_SPACING == stdm.model.icosahedron.LEVEL_ONE_SPACING == 1.408


@pytest.mark.full
@pytest.mark.parametrize(
    "path", ["data.grids.regional_grid", "data.regions.Region", "fitting.api.fit"]
)
def test_a_bare_import_reaches_an_inner_module_that_nothing_has_loaded(path):
    subprocess.run([sys.executable, "-c", f"import stdm; stdm.{path}"], check=True)
