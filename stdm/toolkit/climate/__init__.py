"""The climate model, `stdm.Model.climate()`: field = climatology + zonal layer + weather.

For each of M fields, at N cells in T months, with K basis functions of latitude:

    y_t     = C' X_t + Phi x_t + s_t u_t            the field
    x_t     = alpha_t + beta' X_t                   the weights of the zonal layer
    alpha_t = A alpha_{t-1} + eta_t                 eta_t ~ N(0, Q)
    u_t     = rho u_{t-1} + N(0, R)                 the weather, before it is scaled

    X_t     (P,)    the regressors of the climatology: a level, seasonal harmonics and a trend
    C       (P, N)  each cell's coefficients on those regressors, estimated outside the sampler
    beta    (P, K)  a zonal correction to C, which the sampler draws
    Phi     (N, K)  the basis functions
    s_t     (N,)    the weather's scale, by cell and calendar month, multiplied entry by entry
    Q       (K, K)  inverse Wishart a priori, with the paper's tau2 (B'B)^-1 as its mean
    R       (N, N)  Matern kernels, blended with a tapered sample covariance

A links the fields as in the paper. Options add transport, earlier lags and covariates to the
equation of alpha. docs/other-models.md gives the priors, and docs/forecasts.md the options.

Read the files in this order.

    settings.py                 the options
    transition.py               the mean of alpha_t, given the earlier months

    1. Before sampling
    climatology.py              X and C
    weather.py                  s, rho and R
    background.py               first estimates of both, for one field
    gap_solvers.py              the weather in the gaps, given the observed weather

    2. The chains, in sampler/
    monthly_summaries.py        each month's map, reduced to K summaries, and their likelihood
    terms.py                    the parameters, and the equation of alpha as a regression
    problem.py                  what stays fixed, and the log density of alpha
    gibbs.py                    the start and the sweep
    states.py                   the draw of alpha, with the algebra in banded_normal.py
    updates.py                  the draws of the other parameters

    3. Filling gaps, in filling/
    reconstruction.py           each field alone
    rehearsal.py                stages 1 to 3 again, with known values hidden
    other_fields.py             predictions of one field from the others
    calibration.py              the weights of those predictions, and the width of the intervals
    members.py                  joint draws of all the missing values

    4. Forecasting, in forecasting/
    future_covariates.py        the covariates after the end of the record
    patterns.py                 a linear inverse model of the weather
    forecast.py                 forecasts from the end of the record
    hindcast.py                 forecasts from many months, with the Kalman filter in filtering.py

`family.py` runs stages 1 and 2 for `stdm.fit`, and `predictor.py` runs stages 3 and 4 for a fit.
"""
