"""Swing a pendulum up on a short track. The angle is zero when it hangs."""

import casadi as ca
from _stages import shoot

CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
UPRIGHT = [0, ca.pi, 0, 0]


def problem(stages=100, form=shoot):
    x, force = ca.SX.sym("x", 4), ca.SX.sym("force")
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    acceleration = (force + POLE * sin * (LENGTH * x[3] ** 2 + GRAVITY * cos)) / (CART + POLE * sin**2)
    rate = ca.vertcat(x[2], x[3], acceleration, -(acceleration * cos + GRAVITY * sin) / LENGTH)
    cost = ca.sumsqr((x - UPRIGHT) * [1, 1, 0.3, 0.3]) + 0.05 * force**2
    return form(
        x, force, rate, cost, stages=stages, horizon=2.0, start=[0, 0, 0, 0], guess=lambda s: [0, s * ca.pi, 0, 0],
        x_limit=[1, ca.inf, ca.inf, ca.inf], u_lower=-15, u_upper=15, final_weight=50.0, goal=UPRIGHT,
    )  # fmt: skip
