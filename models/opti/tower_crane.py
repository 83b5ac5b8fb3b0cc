"""Swing a tower crane's load to a new place and leave it at rest: multiple shooting, in a Python loop."""

import casadi as ca
import numpy as np

import casppd

GRAVITY = 9.81


def rate(x, u):
    radius, _, rope, radial, tangential, radius_rate, slew_rate, rope_rate, radial_rate, tangential_rate = ca.vertsplit(
        x
    )
    push, turn, hoist = ca.vertsplit(u)
    outward, sideways = push - radius * slew_rate**2, radius * turn + 2 * radius_rate * slew_rate
    swing = [
        -(GRAVITY * ca.sin(radial) + outward * ca.cos(radial) + 2 * rope_rate * radial_rate) / rope
        + 2 * slew_rate * tangential_rate * ca.cos(tangential),
        -(GRAVITY * ca.sin(tangential) + sideways * ca.cos(tangential) + 2 * rope_rate * tangential_rate) / rope
        - 2 * slew_rate * radial_rate * ca.cos(radial),
    ]
    return ca.vertcat(x[5:], push, turn, hoist, *swing)


def problem(stages=100):
    opti, h = casppd.Opti(), 20 / stages
    X, U = opti.variable(10, stages + 1), opti.variable(3, stages)
    start, goal = np.array([10, 0, 20, *[0] * 7]), np.array([25, 1.2, 12, *[0] * 7])
    for k in range(stages):
        k1 = rate(X[:, k], U[:, k])
        k2 = rate(X[:, k] + h / 2 * k1, U[:, k])
        k3 = rate(X[:, k] + h / 2 * k2, U[:, k])
        k4 = rate(X[:, k] + h * k3, U[:, k])
        opti.subject_to(X[:, k + 1] == X[:, k] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        opti.subject_to(opti.bounded([-0.25, -0.02, -0.2], U[:, k], [0.25, 0.02, 0.2]))
    opti.subject_to([X[:, 0] == start, X[:, stages] == goal, X[5, :] <= 1.1])
    opti.minimize(h * (ca.sumsqr(U) + 400 * ca.sumsqr(U[1, :]) + 100 * ca.sumsqr(X[3:5, :])))
    opti.set_initial(X, np.tile(start, (stages + 1, 1)).T)
    return opti
