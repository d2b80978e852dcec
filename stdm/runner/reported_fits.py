"""A run's stored fits, each of which also gets a line in its notebook and in the report."""

import hashlib
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from stdm.data.months import month_numbers, span_label
from stdm.fitting.result import Fit
from stdm.fitting.store import FitStore
from stdm.models import Priors

_PRIOR_SETTINGS = ("lam", "own_mean", "cross_mean", "a_tau", "b_tau", "a_sigma", "b_sigma")
# Takes a fit, its key, and the seconds since it was asked for, or None if it was stored.
Listener = Callable[[Fit, str, float | None], None]


class ReportedStore(FitStore):
    def __init__(self, folder: Path | None, prefix: str, listener: Listener) -> None:
        super().__init__(folder, prefix)
        self._listener = listener
        self._asked_at: dict[str, float] = {}

    def __repr__(self) -> str:
        return "<the run's stored fits>"

    def find(self, key: str) -> Fit | None:
        self._asked_at[key] = time.perf_counter()
        if found := super().find(key):
            self._listener(found, key, None)
        return found

    def keep(self, key: str, fit: Fit) -> None:
        super().keep(key, fit)
        self._listener(fit, key, time.perf_counter() - self._asked_at[key])


def fit_name(fit: Fit) -> str:
    """With whatever tells it from a plain fit of that model to those months."""
    title, preset = fit.model.family.preset()
    if fit.model.transition == "identity":
        title, preset = "Random walk", replace(preset, transition="identity")
    details = [span_label(month_numbers(fit.observed.time))]
    if missing := fit.observed.isnull().mean().item():
        details.append(f"{missing:.1%} missing")
    if fit.covariates:
        details.append("with covariates")
    options = [name for name in vars(preset) if name not in ("layers", "kept")]
    for given, usual, names in (
        (fit.model, preset, options),
        (fit.priors, Priors(), _PRIOR_SETTINGS),
    ):
        for name in names:
            if (value := getattr(given, name)) != getattr(usual, name):
                details.append(f"{name}={value}")
    return f"{title} of {', '.join(fit.fields)} ({', '.join(details)})"


def file_name(text: str) -> str:
    """Safe on any file system and in a link, whatever a field is called."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:80]
    if re.fullmatch(r"[A-Za-z0-9_ ,-]{1,80}", text):
        return plain
    return f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
