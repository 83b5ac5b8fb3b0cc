"""Recover a robot's path from noisy odometry and loop closures: each measurement has its own constants."""

import casadi as ca
import numpy as np

import casppd


def seen_from(a, b):
    c, s, apart = ca.cos(a[2]), ca.sin(a[2]), b - a
    return ca.vertcat(c * apart[0] + s * apart[1], c * apart[1] - s * apart[0], apart[2])


def problem(poses=600):
    random, angle = np.random.default_rng(0), np.arange(poses) * 2 * np.pi / 60
    radius = 10 + np.arange(poses) / 100
    truth = np.array([radius * np.sin(angle), 10 - radius * np.cos(angle), angle])
    pairs = [(k, k + 1) for k in range(poses - 1)] + [(k, k + 60) for k in range(0, poses - 60, 3)]

    opti, cost = casppd.Opti(), 0
    X = opti.variable(3, poses)
    for i, j in pairs:
        measured = seen_from(ca.DM(truth[:, i]), ca.DM(truth[:, j])) + 0.02 * random.standard_normal(3)
        cost += ca.sqrt(1 + ca.sumsqr(seen_from(X[:, i], X[:, j]) - measured))
    opti.subject_to(X[:, 0] == 0)
    opti.minimize(cost)
    opti.set_initial(X, truth + 0.2 * random.standard_normal(truth.shape))
    return opti
