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
# # 2. Basis functions and the SAR matrix
#
# - **Aim.** Describe a map by a few weights, and give those weights a spatial correlation.
# - **Prerequisites.** Notebook 1; linear regression in matrix form; the multivariate normal.
# - **Time.** 30 minutes to read; about 10 seconds to run.
#
# One month of one *field* (a mapped variable, such as temperature) is a vector $y_t$ of $N = 1152$
# anomalies, and neighbouring values are much alike. So we write the map as a weighted sum of $K$
# smooth bumps, called *basis functions*, plus noise:
#
# $$
# y_t = \Phi \alpha_t + \epsilon_t, \qquad \epsilon_t \sim N(0, \sigma^2_t I).
# $$
#
# This *observation equation* is a regression. Column $k$ of the $N \times K$ design matrix $\Phi$
# is bump $k$ evaluated at every cell, and the coefficients $\alpha_t$ are called the *state*. We
# need to choose where the bumps go, their shape, and a prior for their weights.

# %% tags=["parameters"]
# The model
level = None  # how fine the basis is, from 1 to 5; None takes the paper's 3
kappa = 2.0  # smaller values tie neighbouring basis functions more closely

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format

# %% tags=["setup"] jupyter={"source_hidden": true}
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import stdm
from stdm import plots
from stdm.runner import Study

study = Study("02_basis_and_sar", profile, out, seed=seed, figure_format=figure_format)

# %% [markdown]
# We work on the paper's grid. `stdm` calls one set of basis functions a *layer*, and we will check
# each thing that we make by hand against it.

# %%
layer = stdm.IcosahedralLayer(level or 3, kappa)
K = layer.size

grid = xr.Coordinates({"lat": np.arange(-86.25, 90, 7.5), "lon": np.arange(-176.25, 180, 7.5)})
lon, lat = np.meshgrid(grid["lon"], grid["lat"])  # each (24, 48)
lon, lat = lon.ravel(), lat.ravel()  # each (N,)


def as_map(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values.reshape(24, 48), grid, ("lat", "lon"))


# %% [markdown]
# ## Where the bumps go
#
# A latitude-longitude grid would crowd the poles. The 12 corners of an icosahedron are spread
# evenly: they are the cyclic permutations of $(0, \pm 1, \pm g)$, where $g$ is the golden ratio.
# That is level 1. Each further level halves every edge of the flat faces, and the nodes are pushed
# out onto the sphere at the end. We build level 2 by hand, from the 12 corners and the midpoints of
# the 30 edges.
#
# SciPy's `cdist(a, b)` is the table of distances between the rows of `a` and those of `b`.


# %%
def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points (n, 3) on the sphere of radius 1. The dot product of two is their angle's cosine."""
    east, north = np.radians(lon), np.radians(lat)
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    return np.column_stack([x, y, np.sin(north)])


g = (1 + np.sqrt(5)) / 2
corners = []
for one, long in product((1, -1), (g, -g)):
    corners += [(0, one, long), (long, 0, one), (one, long, 0)]
corners = np.array(corners)  # (12, 3)

is_edge = np.isclose(cdist(corners, corners), 2)  # (12, 12): an edge has length 2
first, second = np.nonzero(np.triu(is_edge))  # each edge once
midpoints = (corners[first] + corners[second]) / 2  # (30, 3)
nodes = np.vstack([corners, midpoints])
nodes /= np.linalg.norm(nodes, axis=1, keepdims=True)

centre_lon, centre_lat = stdm.IcosahedralLayer(2).centres.T  # centres is (K, 2)
stdm_nodes = on_sphere(centre_lon, centre_lat)
assert np.allclose(cdist(nodes, stdm_nodes).min(axis=1), 0)
print(f"{len(corners)} corners + {len(midpoints)} midpoints, all among stdm's level 2 centres.")

# %%
levels = {n: stdm.IcosahedralLayer(n) for n in range(1, 6)}
study.figure(
    plots.mesh({f"Level {n}: K = {levels[n].size}": levels[n] for n in (1, 2, 3)}),
    "grids",
    "Centres of the basis functions, joined to their neighbours. The map stretches the poles.",
)

# %% [markdown]
# ## Their shape
#
# Each bump is a Wendland function of $d$, the great-circle distance from its centre divided by its
# range:
#
# $$
# \psi(d) = (1 - d)^6 \, (35 d^2 + 18 d + 3) / 3 \quad \text{for } d \le 1,
# \qquad \psi(d) = 0 \quad \text{beyond.}
# $$
#
# It looks like a Gaussian curve but reaches exactly zero. The range is 2.5 grid spacings, where the
# spacing is taken as 1.408 radians at level 1 and halves with each level. That constant comes from
# LatticeKrig, the R package that the authors used.

# %%
basis_range = 2.5 * 1.408 / 2 ** (layer.level - 1)
centres = on_sphere(*layer.centres.T)  # (K, 3)
cosines = on_sphere(lon, lat) @ centres.T  # (N, K)
distance = np.arccos(cosines.clip(-1, 1))
d = np.minimum(distance / basis_range, 1)
phi_raw = (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3
assert np.allclose(phi_raw, layer.basis(lon, lat, normalise=False))

degrees = np.arange(0, 181)
shapes = {
    f"Level {n}": stdm.wendland(np.radians(degrees) / levels[n].support) for n in (1, 2, 3, 4)
}
study.figure(
    plots.lines({"ψ": pd.DataFrame(shapes, degrees)}, "Distance from the centre (degrees)"),
    "wendland",
    "The Wendland function at four levels.",
)

# %%
places = on_sphere([0, -100, 90], [0, 40, 85])  # the equator, North America, the Arctic
nearest = cdist(places, centres).argmin(axis=1)
columns = {f"Function {k}": as_map(phi_raw[:, k]) for k in nearest}
study.figure(
    plots.maps(columns, "Value of the function", limit=1),
    "functions",
    "Three columns of Φ as maps. On the globe, all three have the same round shape.",
)

# %% [markdown]
# From level 3 on, a cell lies within range of only about 30 centres, so most of $\Phi$ is zero: it
# is *sparse*. "The paper's size" in later notebooks means level 3, $K = 162$, with $M = 3$ fields
# and $T = 144$ months.

# %%
rows = []
for n, level_layer in levels.items():
    reached = level_layer.basis(lon, lat, normalise=False) > 0  # (N, K)
    rows.append(
        {
            "Level": n,
            "K": level_layer.size,
            "Range (km)": round(6371 * level_layer.support),
            "Functions that reach a cell": reached.sum(axis=1).mean(),
            "Non-zero (%)": 100 * reached.mean(),
        }
    )
study.table(pd.DataFrame(rows).set_index("Level"), "sparsity", "Size and sparsity of Φ.", digits=1)

# %% [markdown]
# ## Tying neighbours together
#
# Notebook 3 will make this month's weights a share of last month's, plus a random term $\eta_t$,
# the *innovation*. The prior for the weights is therefore a prior for the innovations. The
# atmosphere varies smoothly in space, so neighbouring innovations should be correlated.
#
# Take one month, and write $\eta_k$ for the innovation at centre $k$. A *spatial autoregression*
# (SAR) says that each innovation is a fraction of the average of its $n_k$ neighbours, plus
# independent noise $e_k \sim N(0, \tau^2)$:
#
# $$
# (1 + \kappa^2) \, \eta_k - \frac{1}{n_k} \sum_{l \text{ next to } k} \eta_l = e_k .
# $$
#
# The fraction is $1 / (1 + \kappa^2)$, so the setting $\kappa = 2$ makes it a fifth.
#
# In matrix form that is $B \eta = e$. So $\eta = B^{-1} e$, and its covariance is
#
# $$
# \tau^2 B^{-1} (B^{-1})' = \tau^2 (B'B)^{-1}.
# $$
#
# The inverse of a covariance is called a *precision*. Here the covariance is dense, but the
# precision $B'B / \tau^2$ is sparse, and the sampler needs only the precision. We build $B$ by hand
# for the 12 corners, which have five neighbours each.

# %%
neighbour_mean = is_edge / is_edge.sum(axis=1, keepdims=True)  # (12, 12)
by_hand = (1 + kappa**2) * np.eye(12) - neighbour_mean

coarsest = stdm.IcosahedralLayer(1, kappa)
order = cdist(corners, on_sphere(*coarsest.centres.T)).argmin(axis=1)  # stdm counts from the south
assert np.allclose(by_hand, coarsest.sar().toarray()[order][:, order])

B = layer.sar().toarray()
study.figure(
    plots.matrices({"Φ (cells × functions)": phi_raw, "B": B, "B′B": B.T @ B}),
    "matrices",
    "The three sparse matrices; white is exactly zero. Numbering from south to north makes bands.",
)

# %% [markdown]
# From level 2 on, most nodes have six neighbours and the original corners five, so $B$ is not
# symmetric.
#
# ## Normalisation
#
# At a cell whose row of $\Phi$ is $\phi'$, the innovation of the *field* is $\phi' \eta$, with
# variance $\tau^2 \phi' (B'B)^{-1} \phi$. That varies from cell to cell, and prints the pattern of
# the icosahedron on the globe. Dividing each row by $\sqrt{\phi' (B'B)^{-1} \phi}$ removes the
# pattern, and makes $\tau^2$ the innovation variance of the field everywhere. The paper's text
# omits this step, but its results depend on it.

# %%
covariance = np.linalg.inv(B.T @ B)  # (K, K)
variance = np.diag(phi_raw @ covariance @ phi_raw.T)  # (N,)
phi = phi_raw / np.sqrt(variance)[:, None]
assert np.allclose(phi, layer.basis(lon, lat))
normalised_variance = np.diag(phi @ covariance @ phi.T)

departures = {
    "Raw": as_map(100 * (variance / variance.mean() - 1)),
    "Normalised": as_map(100 * (normalised_variance - 1)),
}
study.figure(
    plots.maps(departures, "Departure from the mean (%)"),
    "normalisation",
    "Innovation variance of the field, before and after normalising the rows of Φ.",
)
study.finding(
    f"With K = {K} and κ = {kappa:g}, the innovation variance differs between cells by a factor of "
    f"{variance.max() / variance.min():.2f} before normalising, and "
    f"{normalised_variance.max() / normalised_variance.min():.2f} after."
)

# %% [markdown]
# ## What κ does
#
# With a large $\kappa$, the diagonal of $B$ dominates and the weights are almost independent. With
# a small one they follow their neighbours, and planet-wide patterns take over. Here the same noise
# $e$ goes through three values. The paper uses $\kappa = 2$.

# %%
noise = np.random.default_rng(seed).standard_normal(K)
along_equator = np.arange(0, 181, 2.0)
samples, correlations = {}, {}
for value in (0.2, 0.7, 2.0):
    trial = stdm.IcosahedralLayer(layer.level, value)
    B_inverse = np.linalg.inv(trial.sar().toarray())
    eta = B_inverse @ noise  # (K,)
    samples[f"κ = {value}"] = as_map(trial.basis(lon, lat) @ eta)

    # The field is Phi B^-1 e, so a covariance is a product of two rows of Phi B^-1.
    loadings = trial.basis(along_equator, np.zeros_like(along_equator)) @ B_inverse
    correlations[f"κ = {value}"] = loadings @ loadings[0]  # the variances are 1

study.figure(
    plots.maps(samples, "Innovation"),
    "kappa_fields",
    "One draw of the field's innovation for three values of κ, from the same noise.",
    simulated=True,
)
study.figure(
    plots.lines({"Correlation": pd.DataFrame(correlations, along_equator)}, "Distance (degrees)"),
    "kappa_correlation",
    "Correlation of the field's innovations along the equator.",
)

# %% [markdown]
# Even at $\kappa = 2$ the *field* is correlated over a long distance, because the bumps overlap.
#
# ## Exercises
#
# **1.** How much detail can each level hold? Regress the wave
# $\cos(6 \times \text{lon}) \cos(\text{lat})$ on $\Phi$ for levels 1 to 3, and find the share of
# its variance that is explained.
#
# **2.** What does $B$ do to a constant vector? Use the answer to explain why $\kappa$ must be above
# zero.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# The wave repeats every 60°, and a basis needs about two centres per wavelength. Whatever is finer
# than the basis ends up in the noise $\epsilon_t$.

# %%
wave = np.cos(6 * np.radians(lon)) * np.cos(np.radians(lat))
for n in (1, 2, 3):
    design = levels[n].basis(lon, lat)
    residual = wave - design @ np.linalg.lstsq(design, wave)[0]
    print(f"Level {n}: {1 - residual.var() / wave.var():z.0%} explained")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# The neighbours' weights add up to 1, so $B$ multiplies a constant by $\kappa^2$. At $\kappa = 0$,
# $B$ has no inverse and the global mean has infinite variance.

# %%
assert np.allclose(B @ np.ones(K), kappa**2)
print(f"Every row of B adds up to {B[0].sum():.2f}.")

# %% [markdown]
# ## What you learned
#
# - A map is $\Phi \alpha_t$ plus noise, and the level sets how much detail $\Phi$ holds.
# - The innovations have the sparse precision $B'B / \tau^2$, and $\kappa$ sets their correlation.
# - Normalising $\Phi$ makes $\tau^2$ mean the same everywhere. Notebook 3 describes how the weights
#   change from month to month.
