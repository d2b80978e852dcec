"""A folder of finished fits, each reused only when its data, settings and code all match."""

import hashlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

import stdm.version
from stdm.data.covariates import checked_covariates
from stdm.data.layout import fingerprint
from stdm.data.sites import SiteData
from stdm.errors import InputError, file_path
from stdm.fitting.result import Fit, load
from stdm.models import Model, Priors

# Fits with more basis functions than this are slow enough to be worth a checkpoint.
CHECKPOINT_BASIS = 300
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class FitStore:
    """With no `folder`, nothing is kept. Files are named `<prefix>-<key>.nc`."""

    def __init__(self, folder: str | os.PathLike | None, prefix: str = "fit") -> None:
        self.folder = None if folder is None else file_path("store", folder)
        self.prefix = prefix

    def find(self, key: str) -> Fit | None:
        return stored_fit(self.folder, key) if self.folder else None

    def checkpoint(self, key: str, model: Model) -> Path | None:
        if self.folder and model.size > CHECKPOINT_BASIS:
            return self.folder / f"{self.prefix}-{key}.checkpoint"
        return None

    def keep(self, key: str, fit: Fit) -> None:
        if self.folder:
            path = self.folder / f"{self.prefix}-{key}.nc"
            fit.save(path)
            path.with_suffix(".checkpoint").unlink(missing_ok=True)


def fit_key(y: xr.Dataset | SiteData, model: Model, priors: Priors, options: dict[str, Any]) -> str:
    """It covers all that a Fit holds of its data, labels included, and all of stdm's code."""
    data = SiteData.of(y)
    covariates = checked_covariates(options.get("covariates"), data.months)
    described = {
        "version": [stdm.version.__version__, _SOURCE_DIGEST],
        "data": [fingerprint(data.observed), data.observed.attrs],
        "labels": [(str(axis.dtype), axis.to_dict()) for axis in data.observed.coords.values()],
        "model": model.describe(),
        "priors": asdict(priors),
        "options": options | {"covariates": covariates.to_dict()},
    }
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def stored_fit(folder: Path, key: str) -> Fit | None:
    for path in sorted(folder.glob(f"*-{key}.nc")):
        try:
            return load(path)
        except InputError:
            continue  # a damaged file is as good as none: the fit is made again
    return None
