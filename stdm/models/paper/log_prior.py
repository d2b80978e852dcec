"""The log prior density of the paper's model at posterior draws, to check prior sensitivity."""

import numpy as np
import xarray as xr

from stdm.models.model import Model
from stdm.models.paper.block_steps import BlockPrior
from stdm.models.priors import Priors


def log_prior(
    model: Model, priors: Priors, block_prior: BlockPrior, draws: xr.Dataset
) -> xr.Dataset:
    """Return a variable (chain, draw) for each parameter: the sum over its estimated entries."""
    from scipy import stats  # takes a second to import

    prior, values = block_prior.prior, {str(name): part.values for name, part in draws.items()}
    distributions = {
        "tau2": stats.invgamma(np.c_[prior.a_tau], scale=np.c_[prior.b_tau]),
        "sigma2": stats.invgamma(np.ravel(prior.a_sigma), scale=np.ravel(prior.b_sigma)),
        "local_factor": stats.invgamma(priors.local_shape, scale=priors.local_shape - 1),
        "loading": stats.norm(scale=np.sqrt(priors.loading_variance)),
        "kappa": stats.lognorm(priors.log_kappa_sd, scale=[layer.kappa for layer in model.layers]),
    }
    if "loading" in values:  # only those below the diagonal are estimated
        values["loading"] = values["loading"][:, :, np.tri(len(prior.mu0), k=-1, dtype=bool)]

    size = draws.sizes["chain"], draws.sizes["draw"]
    by_draw = [
        block_prior.log_density({name: part[index] for name, part in values.items()})
        for index in np.ndindex(size)
    ]
    sums = {name: np.reshape([one[name] for one in by_draw], size) for name in by_draw[0]}
    for name, distribution in distributions.items():
        if name in values:
            sums[name] = distribution.logpdf(values[name]).reshape(*size, -1).sum(axis=2)
    variables = {name: (("chain", "draw"), total) for name, total in sums.items()}
    return xr.Dataset(variables, {"chain": draws.chain, "draw": draws.draw})
