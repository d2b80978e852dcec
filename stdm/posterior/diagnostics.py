"""Whether the chains have mixed: R-hat and effective sample sizes."""

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.months import month_label, month_numbers
from stdm.model import Model
from stdm.posterior import mixing as statistics

HIGHEST_GOOD_R_HAT = 1.05
LOWEST_GOOD_ESS = 100
MIN_DRAWS = 8
BATCH = 100  # parameters


def named_draws(posterior: xr.Dataset, model: Model) -> tuple[pd.Index, np.ndarray]:
    """Names like `A[T50, AOD, 17]`, and draws (parameter, chain, draw), of what is estimated."""
    fields, sample = posterior.field.values, posterior.A.shape[:2]
    months = [month_label(month) for month in month_numbers(posterior.time)]
    free_blocks, loaded = model.free_blocks(len(fields)), np.tri(len(fields), k=-1, dtype=bool)
    layers, bases = posterior.layer.values, posterior.basis.values

    def blocks(chosen: np.ndarray) -> list[str]:
        return [f"{fields[target]}, {fields[source]}" for target, source in np.argwhere(chosen)]

    parts: dict[str, tuple] = {
        "tau2": (posterior.tau2.values, fields, layers),
        "sigma2": (posterior.sigma2.values, months, fields),
        "A": (posterior.A.values[:, :, free_blocks], blocks(free_blocks), bases),
    }
    if model.is_climate:
        rows, columns = np.tril_indices(len(bases))
        pairs = [f"{row}, {column}" for row, column in zip(rows, columns, strict=True)]
        parts["sigma2"] = (posterior.sigma2.values, fields)
        parts["Q"] = (posterior.Q.values[..., rows, columns], fields, pairs)
        if free_blocks.any():
            parts["step"] = (posterior.step.values, fields)
    if model.transport:
        parts["transport"] = (posterior.transport.values, fields, posterior.offset.values, bases)
    if model.lags > 1:
        earlier = posterior.A_earlier.values[:, :, :, free_blocks]
        parts["A_earlier"] = (earlier, posterior.lag.values, blocks(free_blocks), bases)
    if "forcing" in posterior:
        parts["forcing"] = (posterior.forcing.values, fields, posterior.covariate.values, bases)
    if model.local_variances:
        parts["local_factor"] = (posterior.local_factor.values, fields, bases)
    if model.correlated:
        parts["loading"] = (posterior.loading.values[:, :, loaded], blocks(loaded), layers)
    if model.estimate_kappa:
        parts["kappa"] = (posterior.kappa.values, layers)
    names = [
        f"{name}[{', '.join(map(str, place))}]"
        for name, (_, *axes) in parts.items()
        for place in product(*axes)
    ]
    draws = np.concatenate([part[0].reshape(*sample, -1) for part in parts.values()], axis=2)
    return pd.Index(names, name="parameter"), np.ascontiguousarray(draws.transpose(2, 0, 1))


def mixing(names: pd.Index, draws: np.ndarray) -> pd.DataFrame:
    """Rank-normalised split R-hat, and the bulk effective sample size."""
    n_parameters, n_chains, n_draws = draws.shape
    # A lone chain is compared with itself, half against half.
    compared = draws if n_chains > 1 else draws[:, 0, n_draws % 2 :].reshape(n_parameters, 2, -1)
    table = pd.DataFrame(np.nan, names, ["r_hat", "ess_bulk"])
    if n_draws >= MIN_DRAWS:
        table["r_hat"] = _in_batches(statistics.r_hat, compared)
        table["ess_bulk"] = _in_batches(statistics.bulk_ess, draws)
    return table


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the bounds of an interval."""
    if draws.shape[2] < MIN_DRAWS:
        return np.full(len(draws), np.nan)
    return _in_batches(statistics.tail_ess, draws)


def _in_batches(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """To bound the memory."""
    starts = range(0, len(draws), BATCH)
    return np.concatenate([statistic(draws[start : start + BATCH]) for start in starts])


def overview(table: pd.DataFrame) -> dict[str, float]:
    good = (table.r_hat <= HIGHEST_GOOD_R_HAT) & (table.ess_bulk >= LOWEST_GOOD_ESS)
    return {
        "parameters": len(table),
        "poorly_mixed": int((~good).sum()),
        "highest_r_hat": float(table.r_hat.max()),
        "lowest_ess": float(table.ess_bulk.min()),
    }


def verdict(table: pd.DataFrame) -> str:
    if table.r_hat.isna().all():
        return f"R-hat and ESS need at least {MIN_DRAWS} draws a chain. Raise draws."
    found = overview(table)
    text = (
        f"R-hat is at most {found['highest_r_hat']:.2f} and ESS at least {found['lowest_ess']:.0f}."
    )
    if found["poorly_mixed"]:
        text += (
            f" {found['poorly_mixed']} of {len(table)} parameters have R-hat above "
            f"{HIGHEST_GOOD_R_HAT} or ESS below {LOWEST_GOOD_ESS}: raise warmup and draws."
        )
    return text
