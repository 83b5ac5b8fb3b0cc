"""A small dense QP: share a wanted force and torque among 24 thrusters, as nearly as their limits allow."""

import numpy as np
from _matrices import quadratic_program

AXES, EFFORT = 6, 0.01


def problem(thrusters=24):
    random = np.random.default_rng(4)
    effect = random.standard_normal((AXES, thrusters))
    wanted = 6 * random.standard_normal(AXES)
    hessian = effect.T @ effect + EFFORT * np.eye(thrusters)
    shared_supplies = np.kron(np.eye(thrusters // 4), np.ones(4))
    return quadratic_program(hessian, -effect.T @ wanted, shared_supplies, -np.inf, 2.0, 0.0, 1.0)
