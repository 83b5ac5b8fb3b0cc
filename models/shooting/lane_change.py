"""A kinematic bicycle changes lane and speeds up. States: offset, heading, speed, steering angle."""

import casadi as ca
from _stages import shoot

WHEELBASE = 2.7
GOAL = [3.5, 0, 15, 0]


def problem(stages=100, form=shoot):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    turning = x[2] * ca.tan(x[3]) / WHEELBASE
    rate = ca.vertcat(x[2] * ca.sin(x[1]), turning, u)
    cost = ca.sumsqr((x - GOAL) * [1, 1, 0.5, 1]) + 0.1 * (x[2] * turning) ** 2 + ca.sumsqr(u * [0.5, 2])
    return form(
        x, u, rate, cost, stages=stages, horizon=5.0, start=[0, 0, 8, 0], guess=lambda s: [0, 0, 8, 0],
        x_limit=[3.6, 0.25, 20, 0.4], u_lower=[-4, -0.3], u_upper=[2, 0.3], final_weight=5.0, goal=GOAL,
    )  # fmt: skip
