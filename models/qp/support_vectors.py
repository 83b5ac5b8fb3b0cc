"""A linear support vector machine on sparse samples, with a slack for each."""

import numpy as np
import scipy.sparse as sp
from _matrices import quadratic_program, random_sparse

FEATURES = 40


def problem(samples=1500):
    random = np.random.default_rng(1)
    data = random_sparse(random, samples, FEATURES, 8)
    labels = np.sign(data @ random.standard_normal(FEATURES) + random.standard_normal(samples))
    hessian = sp.diags(np.r_[np.ones(FEATURES), np.zeros(samples)])
    gradient = np.r_[np.zeros(FEATURES), np.ones(samples)]
    rows = sp.hstack([sp.diags(labels) @ data, sp.eye(samples)])
    lower = np.r_[np.full(FEATURES, -np.inf), np.zeros(samples)]
    return quadratic_program(hessian, gradient, rows, 1.0, np.inf, lower)
