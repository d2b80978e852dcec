"""Stored fits, reused only when the data, the settings and the version all match."""

import hashlib
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm import version
from stdm.data.layout import gridded, stack_fields
from stdm.data.months import month_numbers
from stdm.errors import InputError
from stdm.model import Model, Priors
from stdm.posterior.result import Fit, load
from stdm.sampler.jit import SOURCE_DIGEST


def fit_key(y: xr.Dataset, model: Model, priors: Priors, options: dict[str, Any]) -> str:
    observed = stack_fields(gridded(y))
    described = {
        "version": [version.__version__, SOURCE_DIGEST],
        "model": asdict(model),
        "priors": asdict(priors),
        "options": options,
        "attrs": observed.attrs,
        "months": month_numbers(observed.time).tolist(),
        "axes": [observed[axis].values.tolist() for axis in ("field", "lat", "lon")],
    }
    digest = hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode())
    digest.update(np.nan_to_num(observed.values, nan=np.inf).tobytes())  # NaN has many spellings
    return digest.hexdigest()[:16]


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
