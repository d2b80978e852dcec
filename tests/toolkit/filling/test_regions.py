"""Data that cover a region, from the grid to the basis, the fill and the maps."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stdm
from stdm import InputError, Model, plots
from stdm.data.regions import Region, region_of
from stdm.data.sites import Sites
from stdm.toolkit.filling import fills

SHORT = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}


def moved(fields, west, width, south, height):
    """The same values, with the whole grid squeezed into a box."""
    lon = west + (fields.lon + 180) / 360 * width
    return fields.assign_coords(
        lon=(lon + 180) % 360 - 180, lat=south + (fields.lat + 90) / 180 * height
    )


@pytest.fixture(scope="module")
def pacific():
    fields = stdm.synthetic_fields(0, 12, 16)[["T50"]].isel(time=slice(60))
    return stdm.open_fields(moved(fields, 176, 8, -20, 6))


def area_mean(field):
    return field.weighted(np.cos(np.radians(field.lat))).mean().item()


def test_coarsening_keeps_the_box_and_the_mean(pacific, fields):
    xr.testing.assert_identical(stdm.coarsen(pacific), pacific)
    coarse = stdm.coarsen(pacific, 6, 8)
    assert coarse.T50.shape[1:] == (6, 8) and coarse.T50.notnull().all()
    assert region_of(coarse) == region_of(pacific) == (176, 184, -20, -14)
    assert area_mean(coarse.T50) == pytest.approx(area_mean(pacific.T50))
    xr.testing.assert_identical(stdm.coarsen(fields, 3, 6), stdm.regrid(fields, 3, 6))
    assert stdm.coarsen(fields.where(fields.lat > 30)).T50.shape[1:] == (2, 12)


def test_regrid_stays_global_and_points_to_coarsen(pacific):
    with pytest.warns(UserWarning, match="only 8 cells.*stdm.coarsen"):
        assert stdm.regrid(pacific, 72, 144).T50.shape[1:] == (72, 144)
    with pytest.raises(InputError, match="stdm.coarsen"):
        stdm.regrid(pacific, 6, 12)


def test_regions_on_two_grids_meet_on_a_regional_one(pacific):
    coarse = stdm.coarsen(pacific, 6, 8).rename(T50="other")
    with pytest.warns(UserWarning, match="6 x 8 cells"):
        both = stdm.open_fields([pacific, coarse])
    assert np.allclose(both.T50, both.other)


@pytest.mark.full
@given(st.floats(-180, 180), st.floats(0.5, 360), st.floats(-90, 30), st.floats(0.5, 60))
def test_any_region_gets_a_basis_of_about_the_papers_size(west, width, south, height):
    grid = moved(
        stdm.synthetic_fields(0, 2, 2)
        .isel(time=[0])
        .interp(lat=np.linspace(-88, 88, 30), lon=np.linspace(-175, 175, 36))
        .fillna(0),
        west,
        width,
        south,
        height,
    )
    model = Model.paper().for_region(grid)
    assert 40 < model.size < 480
    assert model.basis(*Sites.of(grid).points, normalise=False).max(axis=1).min() > 0.3
    assert model.covers(*Sites.of(grid).points).all()
    assert model.region.distance(*model.centres.T).max() < model.layers[0].support


def test_a_regional_basis_is_part_of_the_global_one():
    whole = stdm.IcosahedralLayer(4)
    part = stdm.IcosahedralLayer(4, region=(160, -160, 10, 50))
    apart = np.abs(whole.centres[:, None] - part.centres).sum(axis=2)
    inside = Region(160, 200, 10, 50).distance(*whole.centres.T) == 0
    assert apart.min(axis=0).max() < 1e-9 and apart[inside].min(axis=1).max() < 1e-9


def test_global_data_change_nothing(fields):
    assert Model.paper().for_region(fields) == Model.paper()
    assert stdm.usual_box(fields) == ((-155, -34), (-5, 80))


def test_a_fit_across_the_date_line(pacific, tmp_path):
    y = stdm.anomalies(pacific)
    zoomed, plain = (stdm.fit(y, model, **SHORT) for model in (Model.paper().for_region(y), None))
    assert zoomed.posterior.sigma2.mean() < 0.5 * plain.posterior.sigma2.mean()
    assert zoomed.predict(lon=[180, 0], lat=[-17, -17])["mean"][0, 0].isnull().values.tolist() == [
        False,
        True,
    ]
    zoomed.save(tmp_path / "fit.nc")
    again = stdm.load(tmp_path / "fit.nc")
    assert again.model == zoomed.model
    xr.testing.assert_identical(again.posterior, zoomed.posterior)

    figure = plots.maps({"T50": y.T50[0]})
    assert figure.axes[0].get_xlim() == (176, 184) and figure.axes[0].get_ylim() == (-20, -14)
    west, east = plots.transition({"A": zoomed.transition_points()["mean"]}).axes[0].get_xlim()
    assert 170 < west < 176 and 184 < east < 190


@pytest.mark.full
def test_a_fill_beats_plain_methods_in_the_usual_box(pacific):
    mask = stdm.block_mask(pacific, *stdm.usual_box(pacific), ("1986", "1986"))
    assert 0.1 < mask.any("time").mean() < 0.25
    scores = stdm.score_gaps(pacific, "T50", mask, **SHORT)
    assert scores.rmspe.idxmin() == "climate"


@pytest.mark.full
def test_a_region_of_too_many_cells_is_filled_through_a_coarser_grid(pacific, monkeypatch):
    monkeypatch.setattr(fills, "MAX_CELLS", 100)
    monkeypatch.setattr(fills, "coarsen", lambda fields: stdm.coarsen(fields, 6, 8))
    rng = np.random.default_rng(0)
    hilly = (pacific + rng.normal(0, 20, (12, 16))).where(rng.random((1, 12, 16)) > 0.1)
    mask = stdm.block_mask(hilly, *stdm.usual_box(hilly), ("1986", "1986"))
    with pytest.warns(UserWarning, match="filled on 6 x 8 cells"):
        filled = stdm.fill(hilly.where(~mask), **SHORT).sel(field="T50", drop=True)
        scores = stdm.score_gaps(hilly, "T50", mask, **SHORT)
    xr.testing.assert_equal(filled["mean"].isnull(), hilly.T50.isnull())
    assert (filled["mean"] == hilly.T50).sum() == hilly.T50.where(~mask).count()
    assert scores.rmspe["climate"] < scores.rmspe["climatology"]
    assert scores.coverage["climate"] > 0.85


def test_the_real_region(real_data):
    fields = stdm.coarsen(stdm.open_fields(real_data / "samples/era5_region"))
    assert fields.t2m.shape == (240, 46, 25) and fields.t2m.notnull().all()
    y = stdm.anomalies(fields[["t2m"]].isel(time=slice(60)))
    fit = stdm.fit(y, Model.layered().for_region(y), engine="cg", **SHORT)
    assert fit.settings["ffbs_fallbacks"] == 0
