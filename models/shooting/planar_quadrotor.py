"""Fly a planar quadrotor to a point, with limits on thrust, tilt and speed."""

import casadi as ca
from _stages import shoot

MASS, ARM, INERTIA, GRAVITY = 0.5, 0.2, 0.01, 9.81
HOVER = MASS * GRAVITY / 2
GOAL = [4, 2, 0, 0, 0, 0]


def problem(stages=100, form=shoot):
    x, u = ca.SX.sym("x", 6), ca.SX.sym("thrust", 2)
    lift = (u[0] + u[1]) / MASS
    rate = ca.vertcat(x[3:], -lift * ca.sin(x[2]), lift * ca.cos(x[2]) - GRAVITY, ARM * (u[0] - u[1]) / INERTIA)
    cost = ca.sumsqr((x - GOAL) * [1, 1, 1, 0.3, 0.3, 0.3]) + ca.sumsqr(u - HOVER)
    return form(
        x, u, rate, cost, stages=stages, horizon=3.0, start=[0] * 6, guess=lambda s: [0] * 6, u_guess=HOVER,
        x_limit=[ca.inf, ca.inf, 0.5, 2.5, 2.5, ca.inf], u_lower=0, u_upper=4, final_weight=10.0, goal=GOAL,
    )  # fmt: skip
