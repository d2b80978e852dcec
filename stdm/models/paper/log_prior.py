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
    densities = {
        "tau2": stats.invgamma.logpdf(values["tau2"], np.c_[prior.a_tau], scale=np.c_[prior.b_tau]),
        "sigma2": stats.invgamma.logpdf(
            values["sigma2"], np.ravel(prior.a_sigma), scale=np.ravel(prior.b_sigma)
        ),
    }
    if "local_factor" in values:
        shape = priors.local_shape
        densities["local_factor"] = stats.invgamma.logpdf(
            values["local_factor"], shape, scale=shape - 1
        )
    if "loading" in values:
        loadings = values["loading"][:, :, np.tri(len(prior.mu0), k=-1, dtype=bool)]
        densities["loading"] = stats.norm.logpdf(loadings, scale=np.sqrt(priors.loading_variance))
    if "kappa" in values:
        medians = [layer.kappa for layer in model.layers]
        densities["kappa"] = stats.lognorm.logpdf(
            values["kappa"], priors.log_kappa_sd, scale=medians
        )

    size = draws.sizes["chain"], draws.sizes["draw"]
    by_draw = [
        block_prior.log_density({name: part[index] for name, part in values.items()})
        for index in np.ndindex(size)
    ]
    sums = {name: np.reshape([one[name] for one in by_draw], size) for name in by_draw[0]}
    sums |= {name: density.reshape(*size, -1).sum(axis=2) for name, density in densities.items()}
    variables = {name: (("chain", "draw"), total) for name, total in sums.items()}
    return xr.Dataset(variables, {"chain": draws.chain, "draw": draws.draw})
