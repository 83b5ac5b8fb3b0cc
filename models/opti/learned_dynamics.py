"""Steer a plant whose friction and coupling are a small neural network, written with matrix products."""

import casadi as ca
import numpy as np


def problem(stages=40, neurons=32):
    random = np.random.default_rng(0)
    first, second, last = (
        ca.DM(random.normal(size=shape) / np.sqrt(shape[1]))
        for shape in ((neurons, 6), (neurons, neurons), (2, neurons))
    )
    opti = ca.Opti()
    X, U = opti.variable(4, stages + 1), opti.variable(2, stages)
    for k in range(stages):
        learned = last @ ca.tanh(second @ ca.tanh(first @ ca.vertcat(X[:, k], U[:, k])))
        opti.subject_to(X[:, k + 1] == X[:, k] + 0.1 * ca.vertcat(X[2:, k], U[:, k] + learned))
    opti.subject_to([X[:, 0] == [1.5, -1, 0, 0], opti.bounded(-1.5, U, 1.5)])
    opti.minimize(ca.sumsqr(X) + 0.1 * ca.sumsqr(U))
    return opti
