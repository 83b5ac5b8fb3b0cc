"""Calm a chain of masses on springs by moving its end: multiple shooting with `map`."""

import casadi as ca
import numpy as np

import casppd

MASSES = 4


def problem(stages=60):
    x, u = ca.MX.sym("x", 3, 2 * MASSES + 1), ca.MX.sym("u", 3)

    def rate(x):
        links = ca.diff(ca.horzcat(ca.DM.zeros(3), x[:, : MASSES + 1]), 1, 1)
        forces = 30 * links * ca.repmat(1 - 0.03 / ca.sqrt(ca.sum1(links**2)), 3, 1)
        return ca.horzcat(x[:, MASSES + 1 :], u, ca.diff(forces, 1, 1) - ca.repmat(ca.DM([0, 0, 9.81]), 1, MASSES))

    h = 4 / stages
    step = ca.Function("step", [x, u], [x + h * rate(x + h / 2 * rate(x))])
    start = np.hstack((np.outer([1, 0.5, 0], np.linspace(0.3, 1.5, MASSES + 1)), np.zeros((3, MASSES))))

    opti = casppd.Opti()
    X, U = opti.variable(start.size, stages + 1), opti.variable(3, stages)
    reached = step.map(stages)(ca.reshape(X[:, :-1], 3, -1), U)
    opti.subject_to([ca.vec(X[:, 1:]) == ca.vec(reached), X[:, 0] == start.ravel("F"), opti.bounded(-1, ca.vec(U), 1)])
    end, speeds = X[3 * MASSES : 3 * MASSES + 3, :], X[3 * MASSES + 3 :, :]
    opti.minimize(25 * ca.sumsqr(end - ca.DM([1.5, 0, 0])) + ca.sumsqr(speeds) + 0.1 * ca.sumsqr(U))
    opti.set_initial(X, np.tile(start.ravel("F"), (stages + 1, 1)).T)
    return opti
