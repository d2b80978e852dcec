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
# # 3. The transition matrix as a regression
#
# - **Aim.** Derive the distribution of the transition matrix $A$ when the states are known, first
#   as the paper does and then in a form that is far cheaper.
# - **Prerequisites.** Notebook 2; Bayesian linear regression with a normal prior.
# - **Time.** 30 minutes to read; about 10 seconds to run, once `stdm` is compiled.
#
# ## The evolution equation
#
# Each of the $M$ *fields* (the mapped variables) has $K$ weights. The weight of field $i$ at basis
# function $k$ depends on last month's weights of every field *at the same place*, plus an
# innovation:
#
# $$
# \alpha_{t,i,k} = \sum_{j=1}^{M} A_{ijk} \, \alpha_{t-1,j,k} + \eta_{t,i,k}.
# $$
#
# We call $i$ the *target* and $j$ the *source*, and write the block $A_{ij}$ as "target ← source".
# An *own term* $A_{iik}$ is a field's coefficient on its own past, and measures persistence. A
# *cross term*, such as T50 ← AOD, is its coefficient on another field's past. The cross terms are
# the subject of the study.
#
# Stack the fields' weights into one vector $\alpha_t$ of length $MK$, and this is the *evolution
# equation*:
#
# $$
# \alpha_t = A \alpha_{t-1} + \eta_t, \qquad \eta_t \sim N(0, Q), \qquad
# Q = \mathrm{diag}(\tau^2_1, \dots, \tau^2_M) \otimes (B'B)^{-1}.
# $$
#
# The Kronecker product $U \otimes V$ replaces each entry $u$ of $U$ by the block $uV$. So $Q$ is
# block diagonal: innovations are correlated in space, but not between fields. $A$ is an
# $M \times M$ arrangement of diagonal blocks, with $M^2 K$ free numbers instead of $(MK)^2$.
#
# In this notebook we pretend to know the states. Notebook 4 drops that pretence.

# %% tags=["parameters"]
# The model
kappa = 2.0  # smaller values tie neighbouring basis functions more closely

# The priors
lam = 0.25  # variance of each element of A
own_mean = 1.0  # mean of A's own terms
cross_mean = 0.0  # mean of A's cross terms

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format

# %% tags=["setup"] jupyter={"source_hidden": true}
import numpy as np
import pandas as pd
from scipy import linalg

import stdm
from stdm import plots
from stdm.core import updates
from stdm.core.fast.matrices import Sar
from stdm.core.observations import summarise
from stdm.core.problem import Problem, paper_prior
from stdm.runner import Study, show_source

study = Study("03_regression_reformulation", profile, out, seed=seed, figure_format=figure_format)

# %% [markdown]
# Our small case has two fields, 12 basis functions and 60 months. The first field drives the
# second, positively in the north and negatively in the south.

# %%
rng = np.random.default_rng(seed)
model = stdm.Model.paper(level=1, kappa=kappa)
M, K, T = 2, model.size, 60
latitude = model.centres[:, 1]  # (K,)

A = np.zeros((M, M, K))  # target, source, basis function
A[0, 0] = 0.8
A[1, 1] = 0.5
A[1, 0] = 0.5 * latitude / 90
A_matrix = np.block(  # (M K, M K)
    [
        [np.diag(A[0, 0]), np.diag(A[0, 1])],
        [np.diag(A[1, 0]), np.diag(A[1, 1])],
    ]
)

tau2 = np.array([1.0, 2.0])
B = model.sar().toarray()  # (K, K)
Q_inverse = np.kron(np.diag(1 / tau2), B.T @ B)  # (M K, M K)

e = np.sqrt(tau2)[:, None] * rng.standard_normal((T, M, K))
eta = e @ np.linalg.inv(B).T  # B^-1 e, for every month and field
alpha = np.empty((T + 1, M, K))
alpha[0] = rng.normal(0, 0.3, (M, K))
for t in range(1, T + 1):
    carried = A_matrix @ alpha[t - 1].ravel()
    alpha[t] = carried.reshape(M, K) + eta[t - 1]

# %% [markdown]
# ## Writing it as a regression
#
# $A \alpha_{t-1}$ is linear in the free numbers of $A$. List them in a vector $a$, by target, then
# source, then basis function, which is `A.ravel()`. Then $A \alpha_{t-1} = Z_{t-1} \, a$, where
#
# $$
# Z_t = I_M \otimes [\, \mathrm{diag}(\alpha_{t,1}) \; \cdots \; \mathrm{diag}(\alpha_{t,M}) \,]
# $$
#
# and $\alpha_{t,j}$ holds the $K$ weights of field $j$. Put $\alpha_1, \dots, \alpha_T$ in one long
# response $r$, and $Z_0, \dots, Z_{T-1}$ in one tall design matrix $Z$. We have a regression with
# correlated errors:
#
# $$
# r = Z a + \eta, \qquad \eta \sim N(0, I_T \otimes Q).
# $$
#
# The paper writes $X^\alpha$ for $Z$, and calls the order of $a$ column-wise. The check below shows
# that the order just given is the one that its design matrix needs.


# %%
def design_block(state: np.ndarray) -> np.ndarray:
    """Z_t (M K, M M K), from one month's state (M, K)."""
    side_by_side = np.hstack([np.diag(weights) for weights in state])  # (K, M K)
    return np.kron(np.eye(M), side_by_side)


Z = np.vstack([design_block(state) for state in alpha[:-1]])  # (T M K, M M K)
r = alpha[1:].ravel()  # (T M K,)
assert np.allclose(r, Z @ A.ravel() + eta.ravel())
print(f"Z is {Z.shape[0]} × {Z.shape[1]}, and r = Z a + η reproduces the evolution equation.")

study.figure(
    plots.matrices({"A": A_matrix, "Z, first three months": Z[: 3 * M * K], "Q⁻¹": Q_inverse}),
    "design",
    "The transition matrix, the top of the stacked design matrix, and the innovations' precision.",
    simulated=True,
)

# %% [markdown]
# ## The conditional distribution of A
#
# The prior is $a \sim N(\mu, \lambda I)$, with mean 1 for own terms and 0 for cross terms: until
# the data say otherwise, each field is a separate random walk, in which next month is this month
# plus an innovation. Add the log prior to the log likelihood, and keep what depends on $a$:
#
# $$
# -\frac{1}{2} (r - Za)' (I_T \otimes Q^{-1}) (r - Za) - \frac{1}{2 \lambda} (a - \mu)' (a - \mu)
# = -\frac{1}{2} a' P_A a + a' h_A + \text{constant},
# $$
#
# $$
# P_A = Z' (I_T \otimes Q^{-1}) Z + I / \lambda, \qquad
# h_A = Z' (I_T \otimes Q^{-1}) r + \mu / \lambda .
# $$
#
# One fact does most of the work in these notebooks: **a log density of the form
# $-\frac{1}{2} x'Px + x'h$ is normal, with mean $P^{-1} h$ and covariance $P^{-1}$.** Complete the
# square to see it. We call $P$ the precision and $h$ the *information*. Note that it is the prior
# *precision* $I / \lambda$ that is added; the paper's appendix calls it a variance.

# %%
priors = stdm.Priors(lam=lam, own_mean=own_mean, cross_mean=cross_mean)
priors.require_numbers("This lesson")  # it gives every block the same variance
mu = np.repeat(priors.transition_mean(M).ravel(), K)  # (M M K,)

weighted = Z.T @ np.kron(np.eye(T), Q_inverse)
P_A = weighted @ Z + np.eye(M * M * K) / lam
h_A = weighted @ r + mu / lam
mean = np.linalg.solve(P_A, h_A)
sd = np.sqrt(np.diag(np.linalg.inv(P_A)))

recovered = pd.DataFrame(
    {"reference": A.ravel(), "mean": mean, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
)
study.figure(
    plots.intervals({"All elements of A": recovered}, "True value", "Mean and 95% interval"),
    "recovery",
    "The conditional distribution of A against the values that generated the states. "
    "Intervals with the same true value overlap. On the line, the estimate equals the truth.",
    simulated=True,
)

# %% [markdown]
# ## The fast form
#
# At the paper's size $Z$ has 69,984 rows and 1,458 columns, nearly all zeros. Two observations let
# us do without it.
#
# First, $Q$ is block diagonal, so the targets share neither errors nor coefficients. Each is a
# separate regression with $MK$ coefficients.
#
# Second, a diagonal matrix on each side of $B'B$ only scales its entries: entry $(k, m)$ of
# $\mathrm{diag}(u) \, B'B \, \mathrm{diag}(v)$ is $u_k (B'B)_{km} v_m$. So for target $i$, the
# entry of the precision that links source $j$ at place $k$ to source $l$ at place $m$ is
#
# $$
# \frac{(B'B)_{km}}{\tau_i^2} \sum_{t=0}^{T-1} \alpha_{t,j,k} \, \alpha_{t,l,m} .
# $$
#
# The sum is an entry of $X'X$, where $X$ is the $T \times MK$ matrix whose rows are the lagged
# states. With $\circ$ for the entry-by-entry product and $J$ for an $M \times M$ matrix of ones,
#
# $$
# P_i = (X'X) \circ (J \otimes B'B) / \tau_i^2 + I / \lambda, \qquad
# h_{i,j,k} = \sum_{t=1}^{T} \alpha_{t-1,j,k} \, (B'B \alpha_{t,i})_k / \tau_i^2
# + \mu_{ij} / \lambda .
# $$

# %%
X = alpha[:-1].reshape(T, M * K)
shared = (X.T @ X) * np.kron(np.ones((M, M)), B.T @ B)
P_fast, h_fast = [], []
for i in range(M):
    P_fast.append(shared / tau2[i] + np.eye(M * K) / lam)
    response = alpha[1:, i] @ B.T @ B / tau2[i]  # (T, K)
    for j in range(M):
        from_data = (alpha[:-1, j] * response).sum(axis=0)  # (K,)
        h_fast.append(from_data + priors.transition_mean(M)[i, j] / lam)

assert np.allclose(linalg.block_diag(*P_fast), P_A)
assert np.allclose(np.concatenate(h_fast), h_A)
print("The fast form gives the same precision and information as the stacked regression.")

# %% [markdown]
# ## Drawing from it
#
# To draw from $N(P^{-1} h, P^{-1})$ we never invert $P$. Take its Cholesky factor, the lower
# triangular $L$ with $LL' = P$, and standard normal noise $z$. Then
#
# $$
# x = (L')^{-1} (L^{-1} h + z)
# $$
#
# has mean $(LL')^{-1} h$ and covariance $(LL')^{-1}$, and costs two triangular solves.
#
# `stdm` takes one more step. $B'B$ links only nearby basis functions, so ordering the coefficients
# by place and then by source leaves $P_i$ with a narrow band, which is much quicker to factorise.
#
# The paper's method is in the small package `stdm.core`, and every fit runs it. Here is its code
# for this distribution. It uses the paper's names: `C_A^-1` is our $P_i$, and `C_A^-1 m_A` our
# $h_i$. Its states have time as their last axis.

# %%
show_source(updates.TransitionRegression)

# %% [markdown]
# A `Problem` holds what stays fixed: the data, $B$ and the prior. Given the states, the data tell
# us nothing more about $A$, so we pass zeros as the data. The set-up cell imports from `stdm.core`
# the names used here: `Problem`, `summarise` for the data, `Sar` for $B$, `paper_prior` and
# `updates`.

# %%
no_data = summarise(y=np.zeros((T, M, 1)), phi=np.zeros((1, K)))
prior = paper_prior(n_fields=M, n_basis=K, lam=lam, own_mean=own_mean, cross_mean=cross_mean)
problem = Problem(data=no_data, sar=Sar.of(model.sar()), prior=prior)
states = alpha.transpose(1, 2, 0)  # (M, K, T + 1)


def conditionals(problem: Problem) -> list:
    """One normal distribution for each target."""
    regression = updates.TransitionRegression(problem, states, problem.Q_inverse(tau2))
    return [regression.conditional(i, A) for i in range(M)]


# %% [markdown]
# We can check it without any randomness. For each of these distributions, the method `at(z)` gives
# the draw $x = m + Fz$, so $z = 0$ gives the mean $m$. Setting one entry of $z$ to 1 gives one
# column of $F$, and the covariance is $FF'$.

# %%
rows = conditionals(problem)


def stdm_draw(z: np.ndarray) -> np.ndarray:
    by_target = z.reshape(M, M, K)
    return np.ravel([rows[i].at(by_target[i]) for i in range(M)])


centre = stdm_draw(np.zeros(M * M * K))
F = np.column_stack([stdm_draw(z) - centre for z in np.eye(M * M * K)])
assert np.allclose(centre, mean)
assert np.allclose(F @ F.T, np.linalg.inv(P_A))

covered = recovered.reference.between(recovered.lower, recovered.upper)
study.finding(
    "On a small synthetic case, the stacked regression, the fast form and stdm give A the same "
    f"mean and covariance. Its 95% intervals hold {covered.sum()} of {len(covered)} true values."
)

# %% [markdown]
# ## Exercises
#
# **1.** The prior pulls own terms towards 1. Find their mean estimate for $\lambda$ = 0.001, 0.25
# and 100. The true mean is 0.65.
#
# **2.** Suppose that cross terms are fixed at zero (`transition="diagonal"`). Which rows and
# columns of $P_A$ and $h_A$ remain? Check your answer against `stdm`.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# A small $\lambda$ overrules the data. Here, with 60 months of exactly known states, the paper's
# 0.25 matters little. With hidden states and fewer months it matters more.

# %%
for value in (0.001, 0.25, 100):
    other = problem._replace(prior=paper_prior(n_fields=M, n_basis=K, lam=value))
    estimate = np.array([row.at(np.zeros((M, K))) for row in conditionals(other)])
    print(f"λ = {value}: own terms average {estimate.diagonal().mean():.2f}")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# A coefficient fixed at zero drops its column from $Z$, so only the own terms' rows and columns
# remain.

# %%
is_own = np.repeat(np.eye(M, dtype=bool).ravel(), K)  # (M M K,) True for the own terms
by_hand = np.linalg.solve(P_A[is_own][:, is_own], h_A[is_own])

diagonal = problem._replace(prior=prior._replace(estimated=np.eye(M, dtype=bool)))
from_stdm = [row.at(np.zeros((1, K))) for row in conditionals(diagonal)]
assert np.allclose(by_hand, np.ravel(from_stdm))
print(f"They agree. Own terms average {by_hand.mean():.2f}.")

# %% [markdown]
# ## What you learned
#
# - Given the states, $A$ is the coefficient vector of a Bayesian linear regression.
# - A normal distribution can be read off its precision and information, and drawn with a Cholesky
#   factor.
# - The regression splits by target and never needs its design matrix. Notebook 4 supplies the
#   states.
