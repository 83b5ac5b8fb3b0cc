"""A container crane, cran01 of J. Betts' test set. Problem 6 of the paper. The reference is maptor's."""

import casadi as ca

from casppd import control

MESH = {"elements": 40, "degree": 4}
REFERENCE = 0.0375195


def problem():
    ocp = control.Problem(final_time=9.0)
    limit = ca.DM([ca.inf, ca.inf, ca.inf, 2.5, 1, ca.inf])
    x = ocp.state("x", 6, lower=-limit, upper=limit, nominal=[10, 20, 1, 1, 1, 1])
    u = ocp.control("u", 2, lower=[-2.83374, -0.80865], upper=[2.83374, 0.71265])
    sway = -(u[0] + 27.0756 * x[2] + 2 * x[4] * x[5]) / x[1]
    ocp.set_der(x, [x[3], x[4], x[5], u[0] + 17.2656 * x[2], u[1], sway])
    ocp.subject_to([ocp.initial(x) == [0, 22, 0, 0, -1, 0], ocp.final(x) == [10, 14, 0, 2.5, 0, 0]])
    ocp.minimize(ocp.integral((x[2] ** 2 + x[5] ** 2 + 0.01 * ca.sumsqr(u)) / 2))
    ocp.simulate_guess()
    return ocp
