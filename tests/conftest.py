import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import stdm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Two test processes share two cores. Child processes inherit the variable.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)


def pytest_configure(config):
    """ArviZ's first import of the day writes a file, and fails if two processes do so at once."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore"):
            import arviz  # noqa: F401


def pytest_collectstart(collector):
    """Every table and finding also has a plain-text form, and that is what nbval compares."""
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("text/html", "text/markdown")
        # The two middle draws are equally far from the median, and rounding breaks that tie. In
        # chains this short it shows in R-hat, which so differs between processors.
        collector.sanitize_patterns[r"R-hat is (at most )?\d+\.\d\d"] = "R-hat is ..."


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The cells of a notebook must stay together, and other files share fixtures."""
    for item in items:
        if item.path.name != "test_released_lessons.py":  # which would keep one process busy
            item.add_marker(pytest.mark.xdist_group(item.path.name))
        if "real_data" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.full)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("STDM_TEST_DATA"):
        pytest.skip("STDM_TEST_DATA does not name the folder of real data")
    return Path(os.environ["STDM_TEST_DATA"])


@pytest.fixture(scope="session")
def merra2(real_data):
    return stdm.anomalies(stdm.regrid(stdm.open_fields(real_data / "merra2_aod_t50_1986_1995.nc")))


@pytest.fixture(scope="session")
def fields():
    """Four years of two synthetic fields on a coarse grid, in physical units."""
    return stdm.synthetic_fields(0, 6, 12)[["AOD", "T50"]].sel(time=slice("1990", "1993"))


@pytest.fixture(scope="session")
def y():
    """Two simulated fields, of which the first drives the second, with gaps and an empty month."""
    A = np.repeat([[[0.7], [0.0]], [[0.4], [0.5]]], 12, axis=2)
    data = stdm.simulate(stdm.Model.paper(1), A, 1.0, 0.2, months=60, n_lat=6, n_lon=12, names="ab")
    data["a"][7] = data["b"][20:30, :2, :5] = np.nan
    return data


@pytest.fixture(scope="session")
def fit(y):
    return stdm.fit(
        y, stdm.Model.paper(1), warmup=100, draws=600, jobs=1, progress=False, keep_states=None
    )


@pytest.fixture(scope="session")
def rich_model():
    """Two layers and every option."""
    layers = [stdm.ZonalLayer(4), stdm.IcosahedralLayer(1)]
    return stdm.Model.layered(
        layers=layers, correlated=True, estimate_kappa=True, local_variances=True
    )


@pytest.fixture(scope="session")
def rich_fit(y, rich_model):
    return stdm.fit(y, rich_model, warmup=50, draws=200, jobs=1, progress=False)
