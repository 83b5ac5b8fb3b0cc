"""A long-only portfolio under a factor model of risk. The exposures to the factors are variables."""

import numpy as np
import scipy.sparse as sp
from _matrices import quadratic_program, random_sparse

FACTORS = 20


def problem(assets=1500):
    random = np.random.default_rng(0)
    loadings = random_sparse(random, FACTORS, assets, assets / 4)
    hessian = sp.diags(np.r_[random.uniform(0.5, 4.0, assets), np.ones(FACTORS)])
    gradient = np.r_[-0.1 * random.standard_normal(assets), np.zeros(FACTORS)]
    rows = sp.bmat([[loadings, -sp.eye(FACTORS)], [np.ones((1, assets)), None]])
    right = np.r_[np.zeros(FACTORS), 1.0]
    lower = np.r_[np.zeros(assets), np.full(FACTORS, -np.inf)]
    return quadratic_program(hessian, gradient, rows, right, right, lower)
