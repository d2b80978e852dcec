"""The method of Garrett, Shand and Huerta, on arrays. `sample` runs it, and so does `stdm.fit`.

For M fields at N sites in T months, with K basis functions, equation 8 of the paper is

    y_t     = Phi alpha_t + epsilon_t,      epsilon_t ~ N(0, sigma2_t I)    for each field
    alpha_t = A alpha_{t-1} + eta_t,        eta_t ~ N(0, Q),  Q = diag(tau2) (x) (B'B)^-1

where (x) is the Kronecker product. The paper's vectors and matrices are kept as arrays:

    y       (T, M, N)       NaN where not observed
    alpha   (M, K, T + 1)   equation 4's, from time 0, the month before the data
    A       (M, M, K)       A[i, j] is the diagonal of block ij of equations 6 and 7
                            i is the target field, and j the source
    tau2    (M,)
    sigma2  (T, M)

Read the files in this order. Equations and steps are numbered as in the paper.

    basis.py          Section 3.1             Phi and B
    observations.py   Equation 8              the sums of y that the steps need
    problem.py        Equations 5, 10, 11     Q, the priors, and what is drawn
    gibbs.py          Appendix A              the start, the sweep and the chain
    updates.py        Its steps 1, 2 and 3    tau2, sigma2 and A
    states.py         Its step 4              the distribution of alpha, drawn by either of:
    ffbs.py                                   forward filtering, backward sampling, as in the paper
    cg.py                                     perturbing and solving, which is 20 times faster

It samples the paper's posterior, by a chain that differs in four ways. The start is random. Step 4
comes first. Steps 1 and 3 are over-relaxed. And `cg.py`, the usual choice, finds each draw of alpha
to within 0.0001 posterior sd, where FFBS is exact.

`fast/` stores, multiplies and factorises the matrices. Each call to it says what it gives, so it
may be skipped, as may `checks.py`.
"""

from stdm.core.gibbs import Draws, sample

__all__ = ["Draws", "sample"]
