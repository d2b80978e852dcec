"""A folder of finished fits, each reused only when its data, settings and code all match."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

import stdm.version
from stdm.data.covariates import checked_covariates
from stdm.data.layout import fingerprint
from stdm.data.months import span_label
from stdm.data.sites import SiteData
from stdm.errors import InputError, file_path
from stdm.fitting.result import Fit, load
from stdm.models import Model, Priors

# Fits with more basis functions than this are slow enough to be worth a checkpoint.
CHECKPOINT_BASIS = 300
# A hash of all stdm's code, so that no stored fit is reused after an edit.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class FitStore:
    """A folder of fits named `<prefix>-<fields and period>-<key>.nc`, or none if it is None."""

    def __init__(self, folder: str | os.PathLike | None, prefix: str = "fit") -> None:
        self.folder = None if folder is None else file_path("store", folder)
        self.prefix = prefix

    def find(self, key: str) -> Fit | None:
        """Load the fit with this key, or return None if there is none."""
        return stored_fit(self.folder, key) if self.folder else None

    def checkpoint(self, key: str, model: Model) -> Path | None:
        """Return a path in the folder for the fit's checkpoint, if the model is large enough."""
        if self.folder and model.size > CHECKPOINT_BASIS:
            return self.folder / f"{self.prefix}-{key}.checkpoint"
        return None

    def keep(self, key: str, fit: Fit) -> None:
        """Save a finished fit, and delete its checkpoint from the folder."""
        if self.folder:
            words = f"{' '.join(fit.fields)[:40]} {span_label(fit.data.months)}"
            fit.save(self.folder / f"{self.prefix}-{re.sub('[^A-Za-z0-9-]+', '_', words)}-{key}.nc")
            (self.folder / f"{self.prefix}-{key}.checkpoint").unlink(missing_ok=True)


def fit_key(y: xr.Dataset | SiteData, model: Model, priors: Priors, options: dict[str, Any]) -> str:
    """Hash all that determines a fit: data and labels, model, priors, options and stdm's code."""
    data = SiteData.of(y)
    covariates = checked_covariates(options.get("covariates"), data.months)
    identity = {
        "version": [stdm.version.__version__, _SOURCE_DIGEST],
        "data": [fingerprint(data.observed), data.observed.attrs],
        "labels": [(str(axis.dtype), axis.to_dict()) for axis in data.observed.coords.values()],
        "model": model.describe(),
        "priors": asdict(priors),
        "options": options | {"covariates": covariates.to_dict()},
    }
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]


def stored_fit(folder: Path, key: str) -> Fit | None:
    """Load the first readable fit in `folder` that has this key, whatever its prefix."""
    for path in sorted(folder.glob(f"*-{key}.nc")):
        with suppress(InputError):  # a damaged file counts as missing, so the fit is made again
            return load(path)
    return None
