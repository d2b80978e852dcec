"""Awkward machines, and arguments of the wrong type."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import InputError
from stdm.core.fast.jit import jit
from stdm.fitting.memory import group_limits

MODEL, SHORT = stdm.Model.paper(1), {"warmup": 0, "draws": 3, "progress": False}


def python(code, **environment):
    environment = os.environ | environment
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_saving_keeps_a_files_mode_and_takes_any_attributes(y, tmp_path):
    odd = y.assign_coords(lat=y.lat.assign_attrs(a=None, b=True, c={"d": 1}, e=np.ones((2, 2))))
    fit, path = stdm.fit(odd, MODEL, jobs=1, **SHORT), tmp_path / "fit.nc"
    path.touch(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    xr.testing.assert_identical(stdm.load(path).posterior, fit.posterior)
    with xr.open_dataset(path, group="posterior") as stored:  # as ArviZ 1 needs it
        assert set(stored.coords) == set(stored.indexes)


def test_fit_many_takes_a_generator(y):
    fits = stdm.fit_many((y[[name]] for name in y), MODEL, jobs=1, **SHORT)
    assert [fit.fields for fit in fits] == [["a"], ["b"]]


@pytest.mark.full
def test_workers_outlive_what_python_prints_as_it_starts(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end='', flush=True)")
    code = """
import os
from stdm.fitting.processes import ProcessPool
with ProcessPool(1) as pool:
    print(pool.submit(os.getenv, "VECLIB_MAXIMUM_THREADS").result())
"""
    assert python(code, PYTHONPATH=str(tmp_path)) == "Welcome1\n"


def total(values):
    result = 0.0
    for index in range(len(values)):
        result += values[index] * values[index]
    return result


def test_compiled_sums_are_taken_in_the_order_written():
    """Otherwise the draws could depend on what the compiler did in that process."""
    rows = np.random.default_rng(0).standard_normal((10, 1000))
    assert list(map(jit(total), rows)) == list(map(total, rows))


def test_a_damaged_or_unwritable_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def answer_and_hits():
        compiled = jit(lambda x: 2 * x)
        return compiled(2), sum(compiled.stats.cache_hits.values())

    assert answer_and_hits() == (4, 0)
    for pattern in ("**/*.nbi", "**/*.nbc"):
        (file,) = tmp_path.glob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert [answer_and_hits(), answer_and_hits()] == [(4, 0), (4, 1)]
    file.unlink()
    file.mkdir()  # which even root cannot write over
    assert answer_and_hits() == (4, 0)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_group_above_ours_counts(tmp_path, line, file):
    texts = {
        "proc/self/cgroup": line,
        "sys/fs/cgroup/memory.max": "max",
        f"sys/fs/cgroup/{file}": "123",
    }
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert set(group_limits(tmp_path)) == {123}


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts():
    code = """
import resource, psutil, stdm
y = stdm.synthetic_fields(0, 6, 12)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
try:
    stdm.fit(y, stdm.Model.paper(1), draws=500_000)
except stdm.InputError as error:
    print(error)
"""
    assert "the machine has 1.0 GB" in python(code)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda y, fit: stdm.residuals(y),
        lambda y, fit: next(stdm.replicates("fit.nc")),
        lambda y, fit: stdm.score(y, y.a),
        lambda y, fit: stdm.score_normal(y.a, -1, y.a),
        lambda y, fit: stdm.score_normal(y.a.values, 1, y.a),
        lambda y, fit: stdm.score_normal(0, 1, y.a.values),
        lambda y, fit: stdm.crps(np.zeros(3), np.zeros((4, 3))),
        lambda y, fit: stdm.load(None),
        lambda y, fit: stdm.fit_many(y),
        lambda y, fit: stdm.transition_change(fit, y),
        lambda y, fit: stdm.transition_by_window([]),
        lambda y, fit: stdm.summarise_draws(y.a),
        lambda y, fit: stdm.projection_weights(y, MODEL),
        lambda y, fit: stdm.simulate("paper", 1, 1, 1),
        lambda y, fit: stdm.wendland("far"),
        lambda y, fit: fit.save(3),
        lambda y, fit: fit.predict(lon="east", lat="north"),
    ],
)
def test_a_wrong_type_is_an_input_error(y, fit, attempt):
    with pytest.raises(InputError):
        attempt(y, fit)
