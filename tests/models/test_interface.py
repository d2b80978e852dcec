"""A model needs only its own code and one line that registers it, and it sees only sites."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from tiny_model import TinyModel

import stdm
from stdm import InputError, Model
from stdm.data.regions import zonal_means
from stdm.data.sites import SiteData, Sites
from stdm.models import FAMILIES
from stdm.runner.recorder import fit_name

SHORT = {"warmup": 5, "draws": 100, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setitem(FAMILIES, "tiny", "tiny_model:Tiny")
    return TinyModel([stdm.ZonalLayer(2)], noise="tiny", prior_sd=50.0)


def test_a_new_model_fits_predicts_and_fills(y, tiny):
    y = y + [9]
    fit = stdm.fit(y, tiny, **SHORT)
    assert list(fit.summary().index) == ["level[a]", "level[b]", "variance[a]", "variance[b]"]
    for result in (fit.predict(), stdm.fill(y, tiny, **SHORT)):
        gap = result.sel(field="a").isel(time=7)
        assert np.allclose(gap["mean"], y.a.mean(), atol=0.01)
        assert np.allclose(gap["sd"], y.a.std(), rtol=0.01)
    scores = stdm.holdout(y, "b", stdm.random_mask(y), tiny, **SHORT)
    assert scores.coverage == pytest.approx(0.95, abs=0.04)
    assert fit_name(fit).startswith("Tiny model of a, b")
    with pytest.raises(InputError, match="does not forecast"):
        fit.forecast()


@pytest.mark.full
def test_it_resumes_runs_in_workers_and_is_saved(y, tiny, tmp_path):
    whole = stdm.fit(y, tiny, jobs=1, **SHORT)
    stdm.fit(y, tiny, checkpoint=tmp_path / "run", **SHORT | {"draws": 10})
    resumed = stdm.fit(y, tiny, checkpoint=tmp_path / "run", jobs=2, **SHORT)
    xr.testing.assert_identical(resumed.posterior, whole.posterior)
    with pytest.raises(InputError, match="model prior_sd"):
        stdm.fit(y, replace(tiny, prior_sd=1.0), checkpoint=tmp_path / "run", **SHORT)

    resumed.save(tmp_path / "fit.nc")
    again = stdm.load(tmp_path / "fit.nc")
    assert again.model == tiny
    xr.testing.assert_identical(again.predict(), whole.predict())


@pytest.mark.full
@pytest.mark.parametrize(
    "model", [Model.paper(1), Model.layered(bands=3), Model.climate(bands=3)], ids=FAMILIES
)
def test_a_list_of_the_same_sites_gives_the_grids_results_under_other_labels(
    y, model, tmp_path, monkeypatch
):
    for module in ("background", "predictor"):  # so that both pool their sites by the same rows
        monkeypatch.setattr(f"stdm.toolkit.climate.{module}.rings", lambda lon, lat, _: lat)

    def as_list(gridded):
        flat = gridded.stack(station=["lat", "lon"]).reset_index("station")
        return flat.assign_coords(station=[f"{number:03}" for number in range(72)])

    short = SHORT | {"draws": 4, "chains": 1}
    on_grid = stdm.fit(y, model, **short)
    stdm.fit(SiteData(as_list(on_grid.observed)), model, **short).save(tmp_path / "fit.nc")
    on_list = stdm.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(on_list.posterior, on_grid.posterior)
    xr.testing.assert_allclose(on_list.impulse_response("a"), on_grid.impulse_response("a"))
    for ask in (stdm.Fit.predict, stdm.Fit.forecast, stdm.Fit.transition_map, stdm.residuals):
        xr.testing.assert_allclose(ask(on_list), as_list(ask(on_grid)))


def test_sites_know_their_rows_and_what_they_span(y):
    sites = Sites.of(y.sortby("lat", ascending=False))
    assert list(sites.rows[0]) == [75, 45, 15, -15, -45, -75]
    chosen = sites.within((-170, -160), (70, 80)) | sites.within((10, 20), (40, 50))
    assert set(zip(*np.array(sites.points)[:, sites.spanned(chosen)], strict=True)) == {
        (lon, lat) for lon in (-165, 15) for lat in (45, 75)
    }
    values = np.where(sites.lat > -70, sites.lon + sites.lat, np.nan)
    np.testing.assert_allclose(zonal_means(values, sites.lat, np.nan), sites.lat + 0 * values)
