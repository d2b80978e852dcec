"""Module paths that earlier releases had, for users' programs and their copies of notebooks.

released.toml lists them. An importer builds each when it is first imported, from the names in
today's modules and from the functions kept in this file. The models' inner functions and classes
were never documented. They keep their names here, but their arguments and attributes may have
changed.
"""

import sys
import tomllib
from collections import namedtuple
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
MOVED: dict[str, str] = _TABLES["moved"]  # every released path, and the modules with its names
SETTINGS_OF_EVERY_MODEL: dict[str, list] = _TABLES["settings"]


# The parameters that `draw_states` holds fixed. All but the first three belong to options.
_PARAMETERS = "A tau2 sigma2 local_factor loading kappa Q step beta transport A_earlier forcing"
Parameters = namedtuple("Parameters", _PARAMETERS, defaults=[None] * 9)  # type: ignore[misc]


def draw_states(
    y: Any, phi: Any, model: Any, priors: Any, parameters: Any, engine: str, size: int, rng: Any
) -> Any:
    """Return `size` independent draws (size, T + 1, M, K) of the states, given y (T, M, N)."""
    import numpy as np

    from stdm.core import cg, problem, states
    from stdm.errors import one_of

    given = {name: values for name, values in parameters._asdict().items() if values is not None}
    fixed, Q_inverse = _core_inputs(y, phi, model, priors, given)
    if one_of("engine", engine, ("ffbs", "cg")) == "cg":
        fixed = fixed._replace(solver=cg.Solver.of(fixed.data.grams))
    current, drawn = problem.Parameters(0 * fixed.data.projected, *parameters[:3]), []
    for _ in range(size):
        alpha, memory = states.draw_states(fixed, Q_inverse, current, rng)
        current = current._replace(alpha=alpha, memory=memory)
        drawn.append(alpha.transpose(2, 0, 1))
    return np.array(drawn)


def draw_transition(states: Any, model: Any, priors: Any, tau2: Any, noise: Any) -> Any:
    """Draw A (M, M, K) from standard normal `noise` of its shape, given states (T + 1, M, K)."""
    import numpy as np

    from stdm.core.updates import TransitionRegression

    n_times, n_fields, n_basis = states.shape
    unused = np.zeros((n_times - 1, n_fields, 1)), np.zeros((1, n_basis))  # A needs no data
    parameters = {"tau2": np.reshape(tau2, (n_fields, -1))}
    fixed, Q_inverse = _core_inputs(*unused, model, priors, parameters)
    regression = TransitionRegression(fixed, states.transpose(1, 2, 0), Q_inverse)
    A = np.zeros_like(noise)
    for target, sources in enumerate(fixed.prior.estimated):
        if sources.any():
            A[target, sources] = regression.conditional(target, A).at(noise[target, sources])
    return A


def _core_inputs(y: Any, phi: Any, model: Any, priors: Any, parameters: dict[str, Any]) -> tuple:
    """Build the core's Problem, and the precision of the innovations, from released arguments."""
    from stdm.core.observations import summarise
    from stdm.models.paper.options import OptionsSampler
    from stdm.models.paper.sampler import core_problem

    sampler = OptionsSampler(core_problem(summarise(y, phi), model, priors), model, priors)
    return sampler.problem, sampler.Q_inverse(sampler.q_parameters(parameters))


def spectral_radius(A: Any) -> Any:
    """Return the spectral radius (chain, draw, basis) of each basis function's M x M matrix."""
    from stdm.toolkit.climate import transition

    A = A.transpose("chain", "draw", "basis", "target", "source")
    radii = transition.spectral_radius(A.values[..., None, :, :])
    return A.isel(target=0, source=0, drop=True).copy(data=radii)


EVALUATION_BLOCKS = {name: tuple(map(tuple, block)) for name, block in _TABLES["blocks"].items()}
NOISES, LEVEL_ONE_SPACING = ("white", "correlated", "weather"), 1.408
WEATHER_SETTINGS = "trend", "memory", "learned_share", "transport", "lags"


def block_masks(y: Any, blocks: dict[str, Any]) -> dict[str, Any]:
    """A mask for each block that lies on the grid of `y`."""
    from stdm import InputError, block_mask

    masks, n_months = {}, y.sizes["time"]
    for name, (lon, lat, (start, end)) in blocks.items():
        try:
            mask = block_mask(y, lon, lat)
        except InputError:
            continue  # regional data may miss a block
        mask[: round(start * n_months)] = mask[round(end * n_months) :] = False
        masks[name] = mask
    if not masks:
        raise InputError("None of the standard blocks lies on this grid. Score a box of your own.")
    return masks


def interpolate(mean: Any, sd: Any, cells: Any, points: Any) -> Any:
    from stdm.toolkit.interpolation import Interpolation

    return Interpolation(mean, cells, points).moments(sd)


def is_year_table(text: str) -> bool:
    """Whether `text` has a row for each year, with twelve values or more."""
    from stdm.data.readers.text.data_rows import find_block

    years = [row[0].strip() for row in find_block("The table", text).rows[:3] if len(row) > 12]
    return 0 < len(years) == len({year for year in years if len(year) == 4 and year.isdigit()})


def read_year_table(path: Any, text: str) -> Any:
    """The index in `path`, whose content is `text`, as a Dataset."""
    from stdm import open_indices

    return open_indices(path)


class _Importer(Loader):
    """Finds and loads the old paths, by the protocols of `importlib`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.startswith("stdm.") and name.removeprefix("stdm.") in MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix("stdm.")
        for source in MOVED[path].split():
            names = vars(import_module(f"stdm.{source}"))
            vars(module).update({n: value for n, value in names.items() if not n.startswith("_")})
        for old, new in _TABLES["renamed"].items():
            if new in vars(module):
                setattr(module, old, getattr(module, new))
        for name in _TABLES["kept"].get(path, "").split():
            setattr(module, name, globals()[name])
        for inner in MOVED:  # as in stdm.model.basis, after no more than `import stdm`
            if inner.rpartition(".")[0] == path:
                import_module(f"stdm.{inner}")


# It goes first, since an upgraded checkout may still have an old folder with compiled files in it.
sys.meta_path.insert(0, _Importer())
