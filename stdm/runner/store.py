"""Stored fits, reused only when the data, the settings and the version all match."""

import hashlib
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from stdm import version
from stdm.data.covariates import covering, digest
from stdm.data.layout import fingerprint, gridded, provenance, stack_fields
from stdm.data.months import month_numbers
from stdm.errors import InputError
from stdm.model import Model, Priors
from stdm.posterior.result import Fit, load
from stdm.sampler.jit import SOURCE_DIGEST


def fit_key(y: xr.Dataset, model: Model, priors: Priors, options: dict[str, Any]) -> str:
    if options.get("covariates") is not None:
        indices = covering(options["covariates"], month_numbers(y.time))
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


def file_name(text: str) -> str:
    """Safe on any file system and in a link, whatever a field is called."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:80]
    if re.fullmatch(r"[A-Za-z0-9_ ,-]{1,80}", text):
        return plain
    return f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
