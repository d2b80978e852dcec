"""What earlier releases offered still works."""

import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from references import settings_for

import stdm
from stdm import released
from stdm.runner.execute import execute, read_notebook

RELEASES = {"ac8363e": 10, "b9fd59a": 12}  # and their numbers of notebooks


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=Path(__file__).parents[1], capture_output=True)
    if done.returncode:
        pytest.skip("this checkout lacks the releases' history")
    return done.stdout.decode()


@pytest.mark.parametrize("path", released.MOVED)
def test_each_moved_path_imports(path):
    assert importlib.import_module(f"stdm.{path}").__name__ == f"stdm.{path}"


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_path_is_forgotten(release):
    files = [Path(name) for name in git("ls-tree", "-r", "--name-only", release, "stdm").split()]
    modules = [file.with_suffix("") for file in files if file.suffix == ".py"]
    for path in (".".join(module.parts) for module in modules if module.name[0] != "_"):
        assert importlib.import_module(path).__name__ == path


def test_the_released_readers_of_years_and_codes(tmp_path):
    from stdm.data.readers.years import is_year_table, read_year_table

    from stdm.data.codes import fill_codes

    values = np.append(np.sin(np.arange(35)).round(2), -999)
    rows = [[1990 + n, *row] for n, row in enumerate(values.reshape(3, 12))]
    text = "\n".join(" ".join(map(str, row)) for row in rows)
    (tmp_path / "x.txt").write_text(text)
    assert is_year_table(text) and not is_year_table("1990 1 0.5\n1990 2 0.7")
    with pytest.warns(UserWarning, match="-999"):
        assert np.array_equal(read_year_table(tmp_path / "x.txt", text).x, values[:-1])
    assert np.array_equal(fill_codes(values), values == -999)


def test_released_names_are_todays_objects():
    from stdm.basis import unit_vectors
    from stdm.model import NOISES, TRANSITIONS, Model, Priors
    from stdm.noise import Noise
    from stdm.posterior.result import Fit
    from stdm.simulation import simulate

    from stdm.data.readers import cf, levels, times

    assert (Model, Priors, simulate, Fit) == (stdm.Model, stdm.Priors, stdm.simulate, stdm.Fit)
    assert unit_vectors is stdm.model.basis.unit_vectors and Noise is stdm.model.noise.Noise
    assert "full" in TRANSITIONS and "weather" in NOISES
    assert (cf.Selection, cf.select) == (levels.Selection, levels.select)
    assert cf.time_steps is times.time_steps
    assert pickle.loads(b"cstdm.model.dynamics\nModel\n.") is Model


def test_the_released_spectral_radius_is_a_fits(fit):
    from stdm.posterior.dynamics import spectral_radius

    assert spectral_radius(fit.posterior.A).equals(fit.stability().spectral_radius)


def test_a_bare_import_still_reaches_everything():
    code = """
import stdm
stdm.model.weather.Weather, stdm.data.grids.regrid, stdm.posterior.result.load, stdm.noise.Noise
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


@pytest.mark.full
@pytest.mark.parametrize(
    ("release", "number"), [(name, n) for name, count in RELEASES.items() for n in range(count)]
)
def test_a_users_copy_of_a_released_notebook_runs(release, number, tmp_path):
    name = git("ls-tree", "--name-only", release, "notebooks/").split()[number]
    path = tmp_path / Path(name).name
    path.write_text(git("show", f"{release}:{name}"))
    notebook = read_notebook(path)
    executed = execute(notebook, settings_for(path, notebook), tmp_path / "executed.ipynb")
    assert all(cell.execution_count for cell in executed.cells if cell.cell_type == "code")
