"""Against the authors' own output, and against the reference scores, on real MERRA-2 data."""

import arviz
import numpy as np
import pytest

import stdm
from stdm.models.layers import unit_vectors

SHORT = {"chains": 1, "warmup": 40, "draws": 200, "progress": False}


def paper_block(y):
    return stdm.block_mask(y, lon=(-155, -34), lat=(-5, 80), time=("1991-08", "1994-07"))


def test_the_block_has_the_authors_cells(merra2):
    assert paper_block(merra2).sum() == 17 * 12 * 36


def test_the_posterior_matches_the_authors_sampler(merra2, real_data):
    theirs, model = np.load(real_data / "authors_posterior.npz"), stdm.Model.paper(2)
    before = merra2.sel(time=slice("1988-01", "1991-05"))
    ours = stdm.fit(before, model, warmup=200, draws=1000, jobs=1, progress=False).posterior
    order = (unit_vectors(*theirs["centres"].T) @ unit_vectors(*model.centres.T).T).argmax(axis=1)
    errors = []
    for name, draws in {
        "A": ours.A[..., order],
        "tau2": ours.tau2[..., 0],
        "sigma2": ours.sigma2,
    }.items():
        ours_error = arviz.mcse(draws.reset_coords(drop=True).to_dataset(name="x"))["x"].values
        gap = draws.values.mean(axis=(0, 1)) - theirs[f"{name}_mean"]
        errors += list(np.ravel(gap / np.hypot(ours_error, theirs[f"{name}_mcse"])))
        assert np.mean(draws.values.std(axis=(0, 1)) / theirs[f"{name}_sd"]) == pytest.approx(
            1, abs=0.08
        )
    assert np.abs(errors).max() < 4.5
    assert np.sqrt(np.mean(np.square(errors))) < 1.25


@pytest.mark.parametrize(
    ("field", "version", "rmspe", "crps"),
    [
        ("T50", "multivariate", 0.760, 0.391),
        ("T50", "univariate", 0.793, 0.405),
        ("T50", "random walk", 1.544, 0.745),
        ("AOD", "multivariate", 0.648, 0.334),
        ("AOD", "univariate", 0.651, 0.336),
        ("AOD", "random walk", 0.726, 0.385),
    ],
)
def test_block_scores_are_within_five_percent_of_the_reference(merra2, field, version, rmspe, crps):
    y = merra2 if version == "multivariate" else merra2[[field]]
    model = stdm.Model.paper(transition="identity" if version == "random walk" else "full")
    scores = stdm.holdout(y, field, paper_block(y), model, **SHORT)
    assert (scores.rmspe, scores.crps) == pytest.approx((rmspe, crps), rel=0.05)


def test_the_authors_random_cells_give_the_published_error(merra2, real_data):
    y = merra2[["T50"]]
    mask = stdm.cell_mask(y, np.loadtxt(real_data / "random_holdout_cells.txt", int))
    paper, layered = (
        stdm.holdout(y, "T50", mask, model, **SHORT) for model in (None, stdm.Model.layered())
    )
    assert (paper.rmspe, paper.crps) == pytest.approx((0.145, 0.079), rel=0.05)
    assert layered.rmspe < paper.rmspe and layered.crps < paper.crps


@pytest.mark.parametrize(("field", "target"), [("AOD", 0.43), ("T50", 0.55)])
def test_the_climate_model_meets_its_target_with_the_gap_cut_first(real_data, field, target):
    fields = stdm.open_fields(real_data / "merra2_aod_t50_1986_1995.nc", [field])
    scores = stdm.score_gaps(fields, field, paper_block(fields), chains=1, progress=False)
    assert scores.rmspe.climate <= target and 0.89 <= scores.coverage.climate <= 0.99


@pytest.mark.parametrize(("field", "target"), [("AOD", 0.35), ("T50", 0.51)])
def test_the_layered_model_meets_its_target_on_the_papers_block(merra2, field, target):
    scores = stdm.holdout(merra2, field, paper_block(merra2), stdm.Model.layered(), **SHORT)
    assert scores.rmspe <= target
    assert 0.92 <= scores.coverage <= 0.97
