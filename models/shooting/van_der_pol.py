"""Bring a Van der Pol oscillator to rest with a bounded force."""

import casadi as ca
from _stages import shoot


def problem(stages=100, form=shoot):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    rate = ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0])
    return form(
        x, u, rate, ca.sumsqr(x) + u**2, stages=stages, horizon=10.0, start=[0, 1], guess=lambda s: [0, 0],
        x_limit=[0.3, ca.inf], u_lower=-1, u_upper=1, final_weight=1.0, goal=[0, 0],
    )  # fmt: skip
