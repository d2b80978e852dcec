"""The yardstick: one state draw by statsmodels' Cholesky factor algorithm (CFA)."""

import time

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

from stdm.core.problem import Parameters, Problem


def cfa_seconds(problem: Problem, parameters: Parameters, repeats: int = 3) -> float:
    """For data without gaps, collapsed to K values a map, which is kindest to statsmodels."""
    n_fields, n_basis, _ = problem.data.projected.shape
    size, root = n_fields * n_basis, linalg.cholesky(problem.data.grams.matrices[0])
    collapsed = [linalg.solve_triangular(root, own[:, 1:], "T") for own in problem.data.projected]
    sar = problem.sar.matrix.to_scipy().toarray()

    model = MLEModel(np.vstack(collapsed).T.copy(), k_states=size, k_posdef=size)
    model["design"] = np.kron(np.eye(n_fields), root)
    model["obs_cov"] = np.dstack([np.diag(np.repeat(row, n_basis)) for row in parameters.sigma2])
    model["transition"] = np.block([[np.diag(block) for block in row] for row in parameters.A])
    model["selection"] = np.eye(size)
    model["state_cov"] = np.kron(np.diag(parameters.tau2), linalg.inv(sar.T @ sar))
    model.ssm.initialize_known(np.zeros(size), np.eye(size))
    smoother, seconds = model.simulation_smoother(method="cfa"), []
    for _ in range(repeats):
        started = time.perf_counter()
        smoother.simulate()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))
