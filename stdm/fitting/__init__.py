"""Running a model's chains, and the `Fit` that results. Models are reached through `Family`.

api.py           `fit` and `fit_many`
job.py           one fit in progress
chain.py         one chain, run in segments
workers.py       running segments here, in other processes or on a cluster
processes.py     the pool of local processes
memory.py        refusing a fit that is too large
checkpoints.py   the file of an unfinished fit
result.py        `Fit`
diagnostics.py   R-hat and effective sample sizes
projection.py    maps of the transition matrix, and impulse responses
fit_file.py      the file of a finished fit
store.py         a folder of finished fits, for reuse
"""

from functools import partial

from stdm.lazy import submodule

__getattr__ = partial(submodule, __name__)
