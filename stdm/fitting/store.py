"""A folder of finished fits, each reused only when its data, settings and version all match."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from stdm import version
from stdm.data.covariates import covering, digest
from stdm.data.layout import fingerprint, gridded, provenance, stack_fields
from stdm.data.months import month_numbers
from stdm.errors import InputError, file_path
from stdm.model import Model, Priors
from stdm.posterior.result import Fit, load
from stdm.sampler.jit import SOURCE_DIGEST

# Fits with more basis functions than this are slow enough to be worth a checkpoint.
CHECKPOINT_BASIS = 300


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


def fit_key(y: xr.Dataset, model: Model, priors: Priors, options: dict[str, Any]) -> str:
    if options.get("covariates") is not None:
        indices = covering(options["covariates"], month_numbers(gridded(y).time))
        options = options | {"covariates": digest(indices)}
    described = {
        "version": [version.__version__, SOURCE_DIGEST],
        "data": [fingerprint(stack_fields(gridded(y))), provenance(y)],
        "model": model.describe(),
        "priors": asdict(priors),
        "options": options,
    }
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:16]


def stored_fit(folder: Path, key: str) -> Fit | None:
    for path in sorted(folder.glob(f"*-{key}.nc")):
        try:
            return load(path)
        except InputError:
            continue  # a damaged file is as good as none: the fit is made again
    return None
