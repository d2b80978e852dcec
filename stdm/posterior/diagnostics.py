"""The summary table, with R-hat and effective sample sizes."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.months import month_label, month_numbers
from stdm.errors import ConvergenceWarning
from stdm.posterior.projection import STATISTICS, describe

HIGHEST_GOOD_R_HAT = 1.05
LOWEST_GOOD_ESS = 100
MIN_DRAWS = 8


def summarise(posterior: xr.Dataset, free_blocks: np.ndarray, probability: float) -> pd.DataFrame:
    """One row for each estimated parameter, named like `A[T50, AOD, 17]`."""
    fields, sample = posterior.field.values, posterior.A.shape[:2]
    months = [month_label(month) for month in month_numbers(posterior.time)]
    blocks = [f"{fields[target]}, {fields[source]}" for target, source in np.argwhere(free_blocks)]
    parts = {
        "tau2": (posterior.tau2.values, fields, posterior.layer.values),
        "sigma2": (posterior.sigma2.values, months, fields),
        "A": (posterior.A.values[:, :, free_blocks], blocks, posterior.basis.values),
    }
    names = [f"{name}[{a}, {b}]" for name, (_, *axes) in parts.items() for a, b in product(*axes)]
    draws = np.concatenate([part[0].reshape(*sample, -1) for part in parts.values()], axis=2)
    draws = np.ascontiguousarray(draws.transpose(2, 0, 1))
    columns = dict(zip(STATISTICS, describe(draws.reshape(len(draws), -1), probability), strict=True))
    return pd.DataFrame(columns | mixing(draws), index=pd.Index(names, name="parameter"))


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Rank-normalised split R-hat, and bulk and tail ESS, of draws (parameter, chain, draw)."""
    from arviz_stats.base import array_stats  # takes a second to import

    n_parameters, n_chains, n_draws = draws.shape
    if n_draws < MIN_DRAWS:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(n_parameters, np.nan))
    # A lone chain is compared with itself, half against half.
    compared = draws if n_chains > 1 else draws[:, 0, n_draws % 2 :].reshape(n_parameters, 2, -1)
    return {
        "r_hat": array_stats.rhat(compared),
        "ess_bulk": array_stats.ess(draws, method="bulk"),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
    }


def poorly_mixed(table: pd.DataFrame) -> pd.Series:
    return ~((table.r_hat <= HIGHEST_GOOD_R_HAT) & (table.ess_bulk >= LOWEST_GOOD_ESS))


def warn_if_poor(table: pd.DataFrame) -> None:
    if table.r_hat.isna().all():
        message = f"R-hat and ESS need at least {MIN_DRAWS} draws a chain. Raise draws."
    elif count := poorly_mixed(table).sum():
        message = (
            f"{count} of {len(table)} parameters have R-hat above {HIGHEST_GOOD_R_HAT} or ESS "
            f"below {LOWEST_GOOD_ESS}. The highest R-hat is {table.r_hat.max():.3f}, for "
            f"{table.r_hat.idxmax()}, and the lowest ESS is {table.ess_bulk.min():.0f}, for "
            f"{table.ess_bulk.idxmin()}. Raise warmup and draws."
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
