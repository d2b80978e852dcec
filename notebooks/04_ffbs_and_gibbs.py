# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. Drawing the states, and the Gibbs sampler
#
# - **Aim.** Draw the hidden states given the data, in three equivalent ways, and join that step to
#   the others to sample the whole posterior.
# - **Prerequisites.** Notebook 3. No knowledge of state-space models is assumed.
# - **Time.** An hour to read; about 20 seconds to run, and a minute more the first time, to
#   compile.
#
# We now have both halves of the model:
#
# $$
# y_t = \Phi \alpha_t + \epsilon_t, \qquad \alpha_t = A \alpha_{t-1} + \eta_t, \qquad
# \alpha_0 \sim N(m_0, C_0).
# $$
#
# From here on $y_t$ stacks all $M$ maps and $\alpha_t$ all their weights, so $\Phi$ stands for one
# copy of the basis for each *field* (mapped variable). Each field has a $\sigma^2_t$ of its own.
#
# A model like this, with a hidden state that evolves and is observed with noise, is a *state-space
# model*. Notebook 3 found $A$ given the states. Here we find the states given $A$ and the
# variances.

# %% tags=["parameters"]
# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import numpy as np
import pandas as pd
from scipy import linalg

import stdm
from stdm import plots
from stdm.core import cg, ffbs, gibbs, states
from stdm.core.fast.matrices import Sar
from stdm.core.observations import summarise
from stdm.core.problem import Parameters, Problem, paper_prior
from stdm.runner import Study, show_source

study = Study(
    "04_ffbs_and_gibbs", profile, out, seed=seed, jobs=jobs, progress=progress,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.sampling | {"warmup": 100, "draws": 1500, "engine": "cg"}

# %% [markdown]
# ## One number a month
#
# Start with a single state, $\alpha_t = a \alpha_{t-1} + \eta_t$, observed as
# $y_t = \alpha_t + \epsilon_t$. Here $a$ is the one number in $A$, and the variances are $\tau^2$
# and $\sigma^2$. Eight months are missing.

# %%
rng = np.random.default_rng(seed)
T, a = 40, 0.9
tau2, sigma2 = 0.3, 0.5
m0, C0 = 0.0, 1.0

truth = np.empty(T + 1)
truth[0] = rng.normal(m0, np.sqrt(C0))
for t in range(1, T + 1):
    truth[t] = a * truth[t - 1] + rng.normal(0, np.sqrt(tau2))
y = truth + rng.normal(0, np.sqrt(sigma2), T + 1)
y[0] = y[18:26] = np.nan  # time 0 is never observed
seen = ~np.isnan(y)

# %% [markdown]
# ### Forward filtering
#
# Suppose that the data up to last month leave us with $\alpha_{t-1} \sim N(m_{t-1}, C_{t-1})$. The
# evolution equation turns that into a prior for this month, with mean $a m_{t-1}$ and variance
# $V_t = a^2 C_{t-1} + \tau^2$. Then $y_t$ arrives, and we make the usual update for a normal mean:
# precisions add, and the means are averaged with their precisions as weights.
#
# $$
# \frac{1}{C_t} = \frac{1}{V_t} + \frac{1}{\sigma^2}, \qquad
# \frac{m_t}{C_t} = \frac{a m_{t-1}}{V_t} + \frac{y_t}{\sigma^2}.
# $$
#
# That is the *Kalman filter*. For a missing month, leave out the terms in $\sigma^2$.

# %%
data_precision = np.where(seen, 1 / sigma2, 0)
data_information = np.where(seen, y / sigma2, 0)
m, C = np.full(T + 1, m0), np.full(T + 1, C0)
for t in range(1, T + 1):
    V = a**2 * C[t - 1] + tau2
    C[t] = 1 / (1 / V + data_precision[t])
    m[t] = C[t] * (a * m[t - 1] / V + data_information[t])

# %% [markdown]
# ### Backward sampling
#
# The filter at time $t$ has not seen the future, except at $t = T$, where there is none. So draw
# $\alpha_T \sim N(m_T, C_T)$ and walk back. Once $\alpha_{t+1}$ is drawn, later data can say
# nothing more about $\alpha_t$, because they depend on it only through $\alpha_{t+1}$. And
# $\alpha_{t+1}$ acts as one more noisy observation, of $a \alpha_t$. As notebook 3 showed,
# information is precision times mean. So the same update gives $\alpha_t$
#
# $$
# \text{precision } \frac{1}{C_t} + \frac{a^2}{\tau^2}
# \quad \text{and information } \frac{m_t}{C_t} + \frac{a \, \alpha_{t+1}}{\tau^2}.
# $$
#
# Together the two passes are *forward filtering, backward sampling* (FFBS). Each backward pass
# gives one whole path from the posterior.

# %%
paths = np.empty((T + 1, 4000))  # month, draw
paths[T] = rng.normal(m[T], np.sqrt(C[T]), 4000)
for t in range(T - 1, -1, -1):
    precision = 1 / C[t] + a**2 / tau2
    information = m[t] / C[t] + a * paths[t + 1] / tau2
    paths[t] = rng.normal(information / precision, 1 / np.sqrt(precision))

means = pd.DataFrame({"Filter (past data)": m, "FFBS (all data)": paths.mean(axis=1)})
widths = 1.96 * np.column_stack([np.sqrt(C), paths.std(axis=1)])
curves = means.join(pd.DataFrame({"True state": truth, "Observed": y}))
bands = {"State": (means - widths, means + widths)}
study.figure(
    plots.lines({"State": curves}, "Month", bands=bands, dotted=["Observed"]),
    "scalar_filter",
    "Means and 95% bands. In the gap the filter's band keeps growing; that of FFBS narrows again, "
    "because it knows where the series resumes.",
    simulated=True,
)

# %% [markdown]
# ## The information form
#
# We could also treat the whole path $\alpha = (\alpha_0, \dots, \alpha_T)$ as one vector. Let $D$
# be the matrix that turns it into $(\alpha_0, \eta_1, \dots, \eta_T)$: ones on the diagonal and
# $-a$ just below. Those are independent, with precisions
# $W = \mathrm{diag}(1/C_0, 1/\tau^2, \dots)$. So the prior precision of the path is $D'WD$, and the
# data add $1/\sigma^2$ to the diagonal wherever there is an observation. Call that diagonal matrix
# $G$. By the fact in notebook 3,
#
# $$
# \alpha \mid y \sim N(P^{-1} h, P^{-1}), \qquad P = D'WD + G,
# $$
#
# where $h_0 = m_0 / C_0$ and $h_t = y_t / \sigma^2$. Each month touches only its neighbours, so $P$
# is tridiagonal. Its Cholesky factor $L$ is found one row at a time from the top, and a draw
# $(L')^{-1} (L^{-1} h + z)$ is solved from the bottom. These are the two passes of FFBS: $L_{tt}^2$
# is the precision that we used on the way back.

# %%
D = np.eye(T + 1) - a * np.eye(T + 1, k=-1)
W = np.append(1 / C0, np.full(T, 1 / tau2))  # its diagonal
P = D.T @ np.diag(W) @ D + np.diag(data_precision)
h = np.append(m0 / C0, data_information[1:])
L = np.linalg.cholesky(P)
assert np.allclose(np.diag(L)[:-1] ** 2, 1 / C[:-1] + a**2 / tau2)

exact_mean, exact_covariance = np.linalg.solve(P, h), np.linalg.inv(P)
study.figure(
    plots.matrices({"Precision P": P, "Its factor L": L, "Covariance P⁻¹": exact_covariance}),
    "information_form",
    "The precision and its factor are nearly empty. The covariance is not, and bulges in the gap.",
    simulated=True,
)

# %% [markdown]
# ## Perturb and solve
#
# With $MK = 486$ states a month, each entry of $P$ becomes a 486 × 486 block, and factorising takes
# about a second. There is another way. If $w \sim N(0, P)$, then
#
# $$
# \alpha = P^{-1} (h + w)
# $$
#
# has mean $P^{-1} h$ and covariance $P^{-1} P P^{-1} = P^{-1}$, as required. And $w$ is easy to
# make, because $P$ is a sum of two parts whose square roots we know. With standard normal $z_1$ and
# $z_2$,
#
# $$
# w = D' W^{1/2} z_1 + G^{1/2} z_2 .
# $$
#
# What remains is one linear system. *Conjugate gradients* solve it by improving a guess, using only
# products with $P$, which are cheap. Each step moves downhill on $\frac{1}{2} x'Px - x'(h + w)$, in
# a direction that does not undo the earlier steps. A *preconditioner*, a rough but quick stand-in
# for $P^{-1}$, points the steps better. Here it is just one over the diagonal of $P$.


# %%
def conjugate_gradients(P: np.ndarray, target: np.ndarray, n_steps: int) -> np.ndarray:
    """Solve P x = target for every column of target (states, columns)."""
    x = np.zeros_like(target)
    residual = target  # target - P x
    direction = np.zeros_like(target)
    last_size = np.inf
    for _ in range(n_steps):
        downhill = residual / np.diag(P)[:, None]  # the preconditioner's guess at what x lacks
        size = (residual * downhill).sum(axis=0)  # of the residual
        # Keep part of the last direction, so as not to undo that step.
        direction = downhill + size / last_size * direction
        length = size / (direction * (P @ direction)).sum(axis=0)  # to the lowest point on it
        x = x + length * direction
        residual = residual - length * (P @ direction)
        last_size = size
    return x


z1, z2 = rng.standard_normal((2, T + 1, 4000))
from_prior = D.T @ (np.sqrt(W)[:, None] * z1)
from_data = np.sqrt(data_precision)[:, None] * z2
solved = conjugate_gradients(P, h[:, None] + from_prior + from_data, n_steps=30)  # month, draw

# %% [markdown]
# Are these draws right? We divide each error by its *Monte Carlo standard error*, the size that
# chance alone would give it. With $n$ draws and the true covariance $C$, that is
# $\sqrt{C_{ii} / n}$ for a mean, and $\sqrt{(C_{ii} C_{jj} + C_{ij}^2) / n}$ for a covariance. The
# results are in the table at the end of the next section.


# %%
def compare(draws: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
    """Errors of draws (state, draw) in Monte Carlo standard errors: about 1 if they are right."""
    n_draws = draws.shape[1]
    variance = np.diag(covariance)
    mean_error = (draws.mean(axis=1) - mean) / np.sqrt(variance / n_draws)
    spread = np.sqrt((np.outer(variance, variance) + covariance**2) / n_draws)
    covariance_error = (np.cov(draws) - covariance) / spread
    return {
        "Means": np.sqrt(np.mean(mean_error**2)),
        "Covariances": np.sqrt(np.mean(covariance_error**2)),
    }


checks = {
    "Scalar FFBS, by hand": compare(paths, exact_mean, exact_covariance),
    "Scalar perturb and solve, by hand": compare(solved, exact_mean, exact_covariance),
}

# %% [markdown]
# ## The full model
#
# Nothing changes but the sizes. $D$ has blocks $I$ and $-A$, and $W$ has blocks $C_0^{-1}$ and
# $Q^{-1}$. For each field and month, $G$ has the block $\Phi'\Phi / \sigma^2$ and $h$ the block
# $\Phi' y / \sigma^2$, using only the rows of $\Phi$ that were observed. The square roots are at
# hand too: $B'z / \tau$ has covariance $Q^{-1}$, and $\Phi'z / \sigma$ has covariance
# $\Phi'\Phi / \sigma^2$. The products with $\Phi$ are computed once, so the number of cells hardly
# affects the sampler's speed.
#
# We write this out with dense matrices for one field, 12 basis functions and 20 months, with a
# block of missing values.

# %%
model = stdm.Model.paper(level=1)
priors = stdm.Priors()
T, K = 20, model.size
B = model.sar().toarray()

true_A = np.full((1, 1, K), 0.6)
small = stdm.simulate(model, true_A, tau2=2.0, sigma2=0.5, months=T, n_lat=6, n_lon=12, seed=seed)
hole = stdm.block_mask(small, lat=(0, 90), time=("1984-06", "1984-10"))
small = small.where(~hole)

phi = model.basis(*np.meshgrid(small.lon, small.lat))  # (N, K)
y = small.Y1.values.reshape(T, -1)  # (T, N); simulated fields are called Y1, Y2, ...
seen = ~np.isnan(y)
grams = np.array([phi[cells].T @ phi[cells] for cells in seen])  # (T, K, K) Phi'Phi
projected = np.nan_to_num(y) @ phi  # (T, K) Phi'y


def state_conditional(A: np.ndarray, tau2: float, sigma2: np.ndarray) -> tuple[np.ndarray, ...]:
    """P and h, for the diagonal A (K,) and sigma2 (T,), with m0 = 0 and C0 = I."""
    below_diagonal = np.eye(T + 1, k=-1)
    D = np.eye((T + 1) * K) - np.kron(below_diagonal, np.diag(A))
    W = linalg.block_diag(np.eye(K), np.kron(np.eye(T), B.T @ B / tau2))
    data_blocks = grams / sigma2[:, None, None]
    G = linalg.block_diag(np.zeros((K, K)), *data_blocks)  # time 0 has no data
    h = np.append(np.zeros(K), (projected / sigma2[:, None]).ravel())  # month after month
    return D.T @ W @ D + G, h


# %% [markdown]
# The small package `stdm.core` has both methods, as the engines `"ffbs"` and `"cg"`. It never
# builds $P$. Its FFBS works a month at a time, with a block $L_t$ where we had a number $L_{tt}$.
# In this code, `G` stands for $Q^{-1}A$ and not for our $G$, `S_t` is $L_t L_t'$, and `g` is
# $L^{-1}h$.

# %%
show_source(ffbs.filter_forward, ffbs.sample_backward)

# %% [markdown]
# Its conjugate gradients have a preconditioner that solves a simpler model exactly, with $A$ the
# same everywhere. About 20 steps then suffice at the paper's size. We check both engines against
# the dense answer, with the parameters held at their true values. A `Problem` is as in notebook 3,
# and uses FFBS unless it is given a solver. `Parameters` holds the chain's current values. The
# set-up cell imports both from `stdm.core`, with the modules `ffbs`, `cg`, `states` and `gibbs`.

# %%
P, h = state_conditional(A=np.full(K, 0.6), tau2=2.0, sigma2=np.full(T, 0.5))
exact_mean, exact_covariance = np.linalg.solve(P, h), np.linalg.inv(P)

one_field = y[:, None]  # (T, 1, N)
data = summarise(one_field, phi)  # Phi'Phi and Phi'y, as we computed them above
known = Parameters(
    alpha=np.zeros((1, K, T + 1)), A=true_A, tau2=np.array([2.0]), sigma2=np.full((T, 1), 0.5)
)
prior = paper_prior(n_fields=1, n_basis=K)
for engine, solver in {"ffbs": None, "cg": cg.Solver.of(data.grams)}.items():
    problem = Problem(data=data, sar=Sar.of(model.sar()), prior=prior, solver=solver)
    Q_inverse, drawn = problem.Q_inverse(known.tau2), []
    for _ in range(2000):
        alpha, solver_cache = states.draw_states(problem, Q_inverse, known, rng)
        known = known._replace(memory=solver_cache)  # so the preconditioner is made only once
        drawn.append(alpha[0].T.ravel())  # from (1, K, T + 1) to month after month
    checks[f"stdm, {engine}"] = compare(np.transpose(drawn), exact_mean, exact_covariance)

agreement = pd.DataFrame(checks).T.rename_axis("Sampler")
assert agreement.max(axis=None) < 2
study.table(
    agreement,
    "engines",
    "Root-mean-square error against the exact answer, in Monte Carlo standard errors. A correct "
    "sampler scores about 1.",
    simulated=True,
    digits=2,
)

# %% [markdown]
# ## The variances
#
# The inverse-gamma distribution $IG(a_0, b_0)$ has density proportional to $v^{-a_0-1} e^{-b_0/v}$;
# to draw from it, divide $b_0$ by a gamma draw of shape $a_0$. If $n$ independent $N(0, v)$ values
# have the sum of squares $S$, their likelihood is $v^{-n/2} e^{-S/2v}$. Multiplying the two gives
# $IG(a_0 + n/2, \, b_0 + S/2)$.
#
# Given the states, we have such values for both variances. For $\tau^2$ they are the $KT$ entries
# of $B \eta_t$ over *all* months. For $\sigma^2_t$ they are the residuals at the $n_t$ cells
# *observed* in month $t$. For each field,
#
# $$
# \tau^2 \sim IG \left( a_\tau + \frac{KT}{2}, \; b_\tau + \frac{1}{2} \sum_t \Vert B \eta_t \Vert^2
# \right), \qquad \sigma^2_t \sim IG \left( a_\sigma + \frac{n_t}{2}, \; b_\sigma + \frac{1}{2}
# \Vert y_t - \Phi \alpha_t \Vert^2 \right).
# $$
#
# ## The Gibbs sampler
#
# We can draw each unknown given all the others. A *Gibbs sampler* does so in turn, over and over;
# one round is a *sweep*. If the current values are a draw from the joint posterior, redrawing one
# of them from its conditional leaves them so. From any other start, the *chain* of sweeps drifts
# towards the posterior, so we discard an initial *warm-up*. The paper sets all four prior constants
# to 1.


# %%
def draw_normal(P: np.ndarray, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    L = linalg.cholesky(P, lower=True)
    halfway = linalg.solve_triangular(L, h, lower=True) + rng.standard_normal(len(h))
    return linalg.solve_triangular(L.T, halfway)


A, tau2, sigma2 = np.ones(K), 1.0, np.ones(T)  # any start will do
history = []
for _ in range(700):
    # The states, given the parameters.
    alpha = draw_normal(*state_conditional(A, tau2, sigma2), rng).reshape(T + 1, K)
    before, now = alpha[:-1], alpha[1:]  # each (T, K)

    # tau2, from the entries of B eta.
    shocks = (now - A * before) @ B.T  # (T, K)
    tau2 = (1 + np.sum(shocks**2) / 2) / rng.gamma(1 + K * T / 2)

    # Each month's sigma2, from its residuals.
    residuals = y - now @ phi.T  # (T, N), with NaN in the hole
    squares = np.nansum(residuals**2, axis=1)
    sigma2 = (1 + squares / 2) / rng.gamma(1 + seen.sum(axis=1) / 2)

    # A, by the fast form of notebook 3.
    P_A = (before.T @ before) * (B.T @ B) / tau2 + np.eye(K) / priors.lam
    h_A = (before * (now @ B.T @ B)).sum(axis=0) / tau2 + priors.own_mean / priors.lam
    A = draw_normal(P_A, h_A, rng)

    history.append({"τ²": tau2, "Mean σ²": sigma2.mean(), "Mean A": A.mean()})
by_hand = pd.DataFrame(history)[100:]  # without the warm-up

# %% [markdown]
# Here is the same sweep in `stdm.core`. The step numbers are those of the paper's appendix.

# %%
show_source(gibbs.sweep)

# %% [markdown]
# It adds one trick, *over-relaxation*: each new $A$ and $\tau^2$ tends to fall on the opposite side
# of its conditional mean from the old one. That leaves the posterior unchanged, but the chain
# explores it faster. `stdm.core.sample` repeats the sweep on plain arrays, and needs nothing else
# of `stdm`.

# %%
draws = stdm.core.sample(one_field, phi, B, warmup=100, draws=1500, seed=seed, engine="cg")
print(f"A has the shape {draws.A.shape}: draw, target, source, basis function.")

# %% [markdown]
# `stdm.fit` runs that very code on labelled data, in several chains from different starts.
#
# Two numbers say whether to trust the chains. `fit.summary()` gives them for every parameter:
#
# - *R-hat* compares the spread between chains with the spread within them. Each chain is split in
#   half first, so it works for a single chain too. Above 1.05, they have not yet agreed.
# - Successive draws are correlated. The *effective sample size* (ESS) is the number of independent
#   draws that they are worth. Below 100, even means are rough.
#
# The set-up cell's `sampling` asks for 100 warm-up sweeps and 1,500 draws with the `"cg"` engine.
# It also holds the option `most_draws`, with which chains that fail either check run on until they
# pass, up to that many draws. These notebooks print the largest R-hat and the smallest ESS after
# every fit.
#
# A *trace* plots the draws in order. Healthy chains overlap, and look like noise with no drift.

# %%
fit = stdm.fit(small, model, priors, **sampling)
study.figure(plots.traces(fit), "traces", "Traces of two chains on the small case.", simulated=True)

# %% [markdown]
# `fit.posterior` is a Dataset of the draws. Its first chain is the one that we just drew, and its
# means should be those of our own sampler.

# %%
assert np.allclose(fit.posterior.A[0, :1500], draws.A, atol=0.01)

stdm_means = fit.posterior[["tau2", "sigma2", "A"]].mean().to_pandas().values
both = pd.DataFrame({"True": [2.0, 0.5, 0.6], "By hand": by_hand.mean(), "stdm": stdm_means})
both["Posterior sd"] = by_hand.std()
study.table(both.rename_axis("Quantity"), "gibbs", "Posterior means.", simulated=True, digits=2)

differences = abs(both["By hand"] - both["stdm"]) / both["Posterior sd"]
study.finding(
    "On a small synthetic case, a Gibbs sampler written out densely and stdm.fit agree to within "
    f"{differences.max():.2f} posterior standard deviations."
)

# %% [markdown]
# ## Exercises
#
# **1.** How many steps do our conjugate gradients need on the example with 12 basis functions? Find
# the error after 5, 20 and 80 steps, in posterior standard deviations. For an error $e$ in $n$
# states that is $\sqrt{e'Pe / n}$. `stdm` stops at 0.0001.
#
# **2.** A month with no observations has $n_t = 0$. What is $\sigma^2_t$ drawn from, and why would
# it be a bad idea to predict that month with it?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# With only the diagonal of $P$ as a preconditioner, they converge slowly. A good preconditioner is
# what makes the method fast.

# %%
for n_steps in (5, 20, 80):
    error = conjugate_gradients(P, h[:, None], n_steps)[:, 0] - exact_mean
    print(f"{n_steps} steps: error {np.sqrt(error @ P @ error / len(h)):.3f}")
print(f"stdm's preconditioner: {fit.sample_stats.cg_iterations.mean():.0f} steps a sweep")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# It is drawn from the prior, $IG(1, 1)$, whose mean is infinite: a few huge draws would swamp the
# prediction. For such months `stdm` uses the noise variances of the months that were observed.

# %%
from_prior = 1 / rng.gamma(1, size=10_000)
print(f"Median {np.median(from_prior):.1f}, but the largest of 10,000 is {from_prior.max():,.0f}.")

# %% [markdown]
# ## What you learned
#
# - Given the parameters, the states are jointly normal with a block-tridiagonal precision.
# - FFBS factorises that precision. Perturb and solve draws from the same distribution without doing
#   so.
# - A sweep draws the states, $\tau^2$, $\sigma^2$ and $A$ in turn. R-hat, ESS and traces tell you
#   whether you ran enough. Notebook 5 tries it on three fields and 144 months.
