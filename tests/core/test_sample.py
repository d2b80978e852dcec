"""The core on its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stdm
from stdm import InputError, core
from stdm.core import basis, gibbs

MODEL = stdm.Model.paper(1)
PRIORS = {"m0": 0.2, "C0": 0.5, "lam": 0.1, "own_mean": 0.6, "cross_mean": 0.1}
PRIORS |= {"a_sigma": 2, "b_sigma": 3, "a_tau": 4, "b_tau": 5}


@pytest.fixture
def arrays(y):
    values = y.to_dataarray().transpose("time", ...).values.reshape(60, 2, -1)
    return {"y": values, "phi": MODEL.basis(*np.meshgrid(y.lon, y.lat)), "sar": MODEL.sar()}


@pytest.mark.parametrize("priors", [{}, PRIORS], ids=["paper's", "others"])
@pytest.mark.parametrize("engine", ["auto", "ffbs", "cg"])
def test_it_gives_the_first_chain_of_a_fit(y, arrays, engine, priors):
    call = {"warmup": 3, "draws": 6, "seed": 4, "engine": engine}
    draws = core.sample(**arrays, **call, **priors)
    fit = stdm.fit(y, MODEL, stdm.Priors(**priors), chains=1, progress=False, **call)
    assert np.allclose(draws.A, fit.posterior.A[0])
    assert np.allclose(draws.tau2, fit.posterior.tau2[0, :, :, 0])
    assert np.allclose(draws.sigma2, fit.posterior.sigma2[0])
    assert np.allclose(draws.alpha_mean, fit.states.alpha_mean)


@pytest.mark.parametrize("model", [MODEL, stdm.Model.layered(bands=3)], ids=["paper", "layered"])
def test_a_fit_runs_the_cores_own_sweep(y, model, monkeypatch):
    sweep = gibbs.sweep
    monkeypatch.setattr(gibbs, "sweep", lambda *given: sweep(*given)._replace(tau2=np.full(2, 7.0)))
    fit = stdm.fit(y, model, warmup=0, draws=3, jobs=1, progress=False)
    assert (fit.posterior.tau2 == 7).all()


def test_it_takes_lists_dense_matrices_and_masked_values(arrays):
    hidden = np.isnan(arrays["y"])
    masked = np.ma.array(np.where(hidden, -999, arrays["y"]), mask=hidden)
    other = core.sample(masked, arrays["phi"].tolist(), arrays["sar"].toarray(), 0, 2)
    assert np.array_equal(other.A, core.sample(**arrays, warmup=0, draws=2).A)


def test_the_recipe_for_the_basis_gives_the_models():
    lon, lat = np.random.default_rng(0).uniform(-90, 90, (2, 30))
    names = vars(basis) | {"lon": lon, "lat": lat, "level": 2, "kappa": 2.0}
    exec("\n".join(line.strip() for line in basis.__doc__.splitlines() if " = " in line), names)
    assert np.allclose(names["Phi"], stdm.Model.paper(2).basis(lon, lat))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: {"y": given["y"][:, 0]}, r"y\[:, None\]"),
        (lambda given: {"phi": given["phi"].T}, "shapes"),
        (lambda given: {"sar": np.eye(3)}, "shapes"),
        (lambda given: {"sar": 0 * given["sar"]}, "diagonal"),
        (lambda given: {"phi": given["phi"] * np.nan}, "finite"),
        (lambda given: {"y": given["y"] * [[1], [np.nan]]}, "observed value"),
        (lambda given: {"y": "data.nc"}, "arrays of numbers"),
        (lambda given: {"draws": 0}, "draws must be"),
        (lambda given: {"engine": "gpu"}, "engine must be"),
        (lambda given: {"lam": -1}, "lam must be"),
        (lambda given: {"lamda": 1}, "no prior setting 'lamda'"),
    ],
)
def test_mistakes_are_named(arrays, change, message):
    with pytest.raises(InputError, match=message):
        core.sample(**arrays | change(arrays))


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options).strip()


def test_neither_it_nor_a_worker_loads_the_toolkit():
    code = """
import sys
from stdm import core
print(sorted({name.split(".")[1] for name in sys.modules if name.startswith("stdm.")}))
import stdm.fitting.workers, stdm.models.paper.options, stdm.models.paper.sampler
import stdm.toolkit.climate.sampler.gibbs
print({"xarray", "pandas", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == "['core', 'lazy', 'released']\nset()"


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(stdm.__file__).parent, tmp_path / "stdm", ignore=ignored)


@pytest.mark.full
def test_an_edit_to_a_callee_in_any_folder_retires_compiled_code(copy):
    heading = "from stdm.core.fast.jit import jit\n"
    caller = "from stdm.models.callee import g\n@jit\ndef f():\n    return g()\n"
    (copy / "core/caller.py").write_text(heading + caller)
    code = "from stdm.core.caller import f; print(f(), len(f.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(copy.parent / "cache")}
    answers = []
    for value in (1, 1, 22):
        (copy / "models/callee.py").write_text(f"{heading}@jit\ndef g():\n    return {value}\n")
        answers.append(python(code, cwd=copy.parent, env=environment))
    assert answers == ["1 0", "1 1", "22 0"]


@pytest.mark.full
def test_an_edit_to_any_code_retires_stored_fits(copy):
    code = """
import stdm
from stdm.fitting.store import fit_key
print(fit_key(stdm.synthetic_fields(0, 2, 2), stdm.Model.paper(), stdm.Priors(), {}))
"""
    before = python(code, cwd=copy.parent)
    assert before == python(code)
    with (copy / "toolkit/climate/weather.py").open("a") as source:
        source.write("NUGGET = 0.1\n")
    assert python(code, cwd=copy.parent) != before


def test_a_singular_sar_is_refused():
    y, phi = np.random.default_rng(0).normal(size=(9, 1, 5)), np.eye(5, 2)
    with pytest.raises(InputError, match="sar is singular"):
        core.sample(y, phi, np.ones((2, 2)), warmup=1, draws=2)
