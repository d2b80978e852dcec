"""The paper's model as a `Family`: how it is costed, prepared for sampling, and used to predict.

Shapes use M for fields, T for months and N for sites. Phi is the basis matrix, and a map is one
field in one month.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from stdm.core import cg
from stdm.core.fast import costs
from stdm.core.fast.matrices import runs_of
from stdm.core.observations import Observations, gap_patterns, summarise
from stdm.data.sites import SiteData
from stdm.errors import InputError, listed, warn
from stdm.models.interface import Cost, Family, Filter, Fitted, Horizon, Workload
from stdm.models.links import Fields, link_names
from stdm.models.model import Model
from stdm.models.paper import block_steps
from stdm.models.paper.block_steps import LEARNED, FixedBlockPrior, LearnedBlockPrior
from stdm.models.paper.kalman_filter import PaperFilter
from stdm.models.paper.log_prior import log_prior
from stdm.models.paper.options import OptionsSampler, drawn_options
from stdm.models.paper.predictor import FieldPredictor, forecast_summaries
from stdm.models.paper.sampler import CoreSampler, core_prior, core_problem
from stdm.models.paper.settings import PaperModel
from stdm.models.priors import Priors
from stdm.models.sampler import Sampler

# The largest absolute value allowed in the data. Residuals come from sums of squares, which lose
# their precision for values far beyond this.
LARGEST_VALUE = 1e6
# The dimensions of one draw of each parameter. Only the options add those after sigma2.
_DIMS = {
    "A": ("target", "source", "basis"),
    "tau2": ("field", "layer"),
    "sigma2": ("time", "field"),
    "local_factor": ("field", "basis"),
    "loading": ("target", "source", "layer"),
    "kappa": ("layer",),
    **dict.fromkeys(LEARNED, ("target", "source")),
}


class Paper(Family):
    """The paper's model. The layered model is a subclass, which changes the observation noise."""

    model: PaperModel
    settings_type = PaperModel

    def preset(self) -> tuple[str, Model]:
        return "Paper's model", Model.paper()

    def dims(self, data: SiteData) -> dict[str, tuple[str, ...]]:
        added = [*drawn_options(self.model), *(LEARNED if self.model.learn_prior else ())]
        return {name: _DIMS[name] for name in ("A", "tau2", "sigma2", *added)}

    def estimated(self, fields: Sequence[str]) -> dict[str, xr.DataArray]:
        free = super().estimated(fields)["A"]
        below_diagonal = free.copy(data=np.tri(len(fields), k=-1, dtype=bool))
        return dict.fromkeys(("A", *LEARNED), free) | {"loading": below_diagonal}

    def transition_variances(self, priors: Priors, fields: Sequence[str]) -> np.ndarray:
        # The learned prior has two more parts. The square of an exponential sd averages 2 mean^2.
        learned = 4 * block_steps.MEAN_SD**2 if self.model.learn_prior else 0
        return super().transition_variances(priors, fields) + learned

    def simulated_terms(self, n_fields: int) -> dict[str, tuple[int, ...]]:
        shapes = {
            "local_factor": (n_fields, self.model.size),
            "loading": (n_fields, n_fields, len(self.model.layers)),
        }
        return {name: shape for name, shape in shapes.items() if name in drawn_options(self.model)}

    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        for name, field in zip(data.fields, data.y.swapaxes(0, 1), strict=True):
            if (largest := np.nanmax(np.abs(field))) > LARGEST_VALUE:
                raise InputError(
                    f"{name!r} reaches {largest:.3g}, and the limit is {LARGEST_VALUE:g}. Set "
                    "fill values to NaN, and standardise with stdm.anomalies."
                )
        (n_months, n_fields, n_sites), n_basis = data.y.shape, self.model.size
        self._check_names(priors, data.fields)
        gram_of = self.gram_indices(~np.isnan(data.y).swapaxes(0, 1))
        sizes = n_fields, n_basis, n_months + 1, len(runs_of(gram_of)), len(self.model.layers)
        engine = costs.faster_engine(*sizes) if workload.engine == "auto" else workload.engine
        # With workers, the sampler is held here and in each worker, both pickled and unpickled.
        copies = 1 if workload.jobs == 1 else 2 + 2 * workload.jobs
        bytes_needed = {
            "use a coarser grid": 32 * n_sites * (n_basis + n_months * n_fields),
            "lower the level": copies * n_basis**2 * (24 * (int(gram_of.max()) + 1) + 48),
        }
        # Only FFBS needs this scratch space, so below it is multiplied by 0 for the other engine.
        ffbs_bytes = workload.jobs * costs.factor_bytes(n_fields, n_basis, n_months)
        scratch = {"use engine='cg', or lower the level or jobs": ffbs_bytes * (engine == "ffbs")}
        if self._needs_block_steps(priors, data.fields):
            # They hold the products of all pairs of states, and some more matrices (K, K).
            scratch["lower the level or jobs"] = workload.jobs * 8 * (n_fields**2 + 16) * n_basis**2
        return Cost(costs.expected_seconds(*sizes)[engine], bytes_needed, scratch, engine)

    def _check_names(self, priors: Priors, fields: Sequence[str]) -> None:
        """Refuse a misspelt field or link, and warn of a prior for a block that is left out."""
        fixed = link_names(fields)[~core_prior(self.model, priors, fields).estimated]
        for name in ("lam", "cross_mean"):
            value = getattr(priors, name)
            if isinstance(value, dict) and (unused := [link for link in value if link in fixed]):
                warn(
                    f"{name} names {listed(unused)}, which the model's transition leaves out, so "
                    "that prior has no effect. Check the arrow's direction."
                )

    def gram_indices(self, observed: np.ndarray) -> np.ndarray:
        """Return the index (M, T) of each map's Gram matrix Phi'Phi, or -1 for a map with no data.

        `observed` is a mask (M, T, N). Maps with the same gaps share one matrix.
        """
        return gap_patterns(observed)[1]

    def prepare(
        self, data: SiteData, priors: Priors, workload: Workload
    ) -> tuple[Sampler, xr.Dataset]:
        observations, noise = self.sufficient_statistics(data, self.model.basis(*data.sites.points))
        solver = None
        if workload.engine == "cg":
            # FFBS takes over when conjugate gradients fail, but only if it fits in memory.
            ffbs_cost = self.cost(data, priors, workload._replace(engine="ffbs"))
            needed = workload.bytes_for_draws + sum((ffbs_cost.memory | ffbs_cost.scratch).values())
            ffbs_fits = needed <= workload.bytes_available
            solver = cg.Solver.of(observations.grams, workload.max_cg_iterations, ffbs_fits)
        return self.sampler(observations, priors, solver, data.fields), noise

    def sufficient_statistics(
        self, data: SiteData, phi: np.ndarray
    ) -> tuple[Observations, xr.Dataset]:
        """Return the data's sufficient statistics, and estimates of the noise (none, if white)."""
        return summarise(data.y, phi), xr.Dataset()

    def sampler(
        self,
        observations: Observations,
        priors: Priors,
        solver: cg.Solver | None,
        fields: Fields | None = None,
    ) -> Sampler:
        """Choose the core's own sampler, unless there are several layers or any options."""
        model, fields = self.model, fields or len(observations.counts)
        problem = core_problem(observations, model, priors, fields)._replace(solver=solver)
        if self._needs_block_steps(priors, fields):
            return OptionsSampler(problem, model, priors, self._block_prior(priors, fields))
        if len(model.layers) > 1 or drawn_options(model):
            return OptionsSampler(problem, model, priors)
        return CoreSampler(problem)

    def _needs_block_steps(self, priors: Priors, fields: Fields) -> bool:
        """Tell whether the estimated blocks of A have priors that the core's step cannot take."""
        lam = priors.transition_lam(fields)
        differs = (lam != lam[0, 0])[self.model.free_blocks(fields)]
        return self.model.learn_prior or bool(differs.any())

    def _block_prior(self, priors: Priors, fields: Fields) -> block_steps.BlockPrior:
        kind = LearnedBlockPrior if self.model.learn_prior else FixedBlockPrior
        lam = priors.transition_lam(fields)
        return kind(self.model, core_prior(self.model, priors, fields), lam)

    def log_prior(self, fit: Fitted, draws: xr.Dataset) -> xr.Dataset:
        block_prior = self._block_prior(fit.priors, fit.data.fields)
        return log_prior(self.model, fit.priors, block_prior, draws)

    def kalman_filter(self, fit: Fitted, y: np.ndarray) -> Filter:
        def already_white(field: int, month: int, sites: np.ndarray, columns: np.ndarray) -> tuple:
            return columns, 0.0

        return PaperFilter(self.model, fit, y, already_white, np.ones(y.shape[1:]))

    def predictor(self, fit: Fitted, field: int) -> FieldPredictor:
        return FieldPredictor(self.model, fit, field)

    def forecast(self, fit: Fitted, ahead: Horizon, rng: np.random.Generator) -> np.ndarray:
        return forecast_summaries(self.model, fit, ahead, rng)
