"""Problem 71 of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981)."""

import casadi as ca

REFERENCE = 17.0140173


def problem():
    x = ca.SX.sym("x", 4)
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    return {"x": x, "f": f, "g": g}, {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [ca.inf, 40]}
