"""Small results that several of these tests share."""

import io
import json
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import pytest
from released.history import git

import stdm


@pytest.fixture(scope="session")
def offered_by(tmp_path_factory):
    """A function that surveys a release, by importing its own source in another process."""

    @cache
    def survey(release):
        folder = tmp_path_factory.mktemp(release)
        zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", release, "stdm"))).extractall(
            folder
        )
        command = [sys.executable, Path(__file__).with_name("survey.py")]
        return json.loads(subprocess.check_output(command, cwd=folder))

    return survey


@pytest.fixture(scope="session")
def short():
    return {"chains": 1, "warmup": 3, "draws": 8, "jobs": 1, "progress": False}


@pytest.fixture(scope="session")
def record():
    """Twelve years of two fields, with the eruption in them."""
    return stdm.synthetic_fields(seed=0, n_lat=6, n_lon=12, el_nino=True)[["AOD", "T50"]]


@pytest.fixture(scope="session")
def paper_fit(y, short):
    return stdm.fit(y, stdm.Model.paper(1), **short | {"warmup": 20, "draws": 30})


@pytest.fixture(scope="session")
def climate_fit(record, short):
    early, indices = record[["T50"]].sel(time=slice("1992")), stdm.open_indices("synthetic")
    return stdm.fit(early, stdm.Model.climate(bands=3), covariates=indices, **short)


@pytest.fixture(scope="session")
def gap(record):
    return stdm.block_mask(record, lon=(0, 90), lat=(0, 60), time=("1988-01", "1988-06"))


@pytest.fixture(scope="session")
def filled(record, gap, short):
    return stdm.fill(
        fields=record[["T50"]].where(~gap),
        model=stdm.Model.climate(bands=3),
        members=40,
        bounds={},
        onto=None,
        using=None,
        everywhere=False,
        probability=0.9,
        **short,
    )


@pytest.fixture(scope="session")
def effect(record, short):
    return stdm.event_effect(
        fields=record,
        source="AOD",
        target="T50",
        event="1991-06",
        lat=(-30, 30),
        months=(3, 14),
        covariates=None,
        trend=False,
        placebos=39,
        probability=0.9,
        **short,
    )


@pytest.fixture(scope="session")
def hindcasts(climate_fit, record):
    return stdm.hindcast(
        fit=climate_fit,
        fields=record[["T50"]],
        leads=(1, 3),
        probability=0.9,
        covariates=stdm.open_indices("synthetic"),
        start=None,
    )


@pytest.fixture(scope="session")
def hindcast_scores(hindcasts, record):
    return stdm.score_hindcasts(hindcasts=hindcasts, fields=record[["T50"]])


@pytest.fixture(scope="session")
def playground(y):
    from stdm.runner.playground import Playground

    made = Playground(
        y=y,
        periods={"Early": ("1984-01", "1985-12")},
        rerun={"n_lat": 6},
        seed=1,
        fields=None,
        question=None,
        level=1,
        lam=0.1,
    )
    made.wait(seconds=120)
    return made
