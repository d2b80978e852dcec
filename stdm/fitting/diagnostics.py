"""Whether the chains have mixed: R-hat and effective sample sizes."""

from collections.abc import Callable
from itertools import compress, product

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.months import month_label, month_numbers
from stdm.fitting import mixing as statistics
from stdm.models import Model

HIGHEST_GOOD_R_HAT = 1.05
LOWEST_GOOD_ESS = 100
MIN_DRAWS = 8
BATCH = 100  # parameters


def named_draws(posterior: xr.Dataset, model: Model) -> tuple[pd.Index, np.ndarray]:
    """Names like `A[T50, AOD, 17]`, and draws (parameter, chain, draw), of what is estimated."""
    estimated = model.family.estimated(posterior.field.size)
    posterior = posterior.assign_coords(time=list(map(month_label, month_numbers(posterior.time))))
    names, columns = [], []
    for name in sorted(map(str, posterior), key=lambda name: name not in ("tau2", "sigma2")):
        values, first = posterior[name].values, posterior[name][0, 0]
        chosen = (xr.ones_like(first, bool) & estimated.get(name, True)).values
        places = product(*(first[dim].values for dim in first.dims))
        for place in compress(places, chosen.ravel()):
            names.append(f"{name}[{', '.join(map(str, place))}]")
        columns.append(values[:, :, chosen])
    draws = np.concatenate(columns, axis=2).transpose(2, 0, 1)
    return pd.Index(names, name="parameter"), np.ascontiguousarray(draws)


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
