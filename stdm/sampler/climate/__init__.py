"""The climate model's Gibbs sampler, in plain dense algebra. For each field:

    evidence on  x_t = alpha_t + X_t beta,  with noise of variance sigma2
    alpha_t = A alpha_{t-1} + N(0, Q)       Q ~ inverse Wishart, with mean tau2 (B'B)^-1

Transport, earlier lags and covariates are further terms beside A's: see `terms.py`.

beta is what the climatology, with design X, still gets wrong at each latitude. Taking it for zero
would hide alpha's slowest swings, and so bias its persistence. States are (T + 1, M, K) here.
"""
