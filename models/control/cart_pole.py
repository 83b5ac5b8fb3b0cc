"""Balancing a pole on a cart, for `Problem.controller`: the problem states no initial condition."""

import casadi as ca
import numpy as np

from casppd import control

INTERVAL = 0.04  # seconds
START = np.array([0.5, 0.4, 0.0, 0.0])
CART, BOB, LENGTH, G = 1.0, 0.2, 0.6, 9.81


def problem(stages=40):
    ocp = control.Problem(stages * INTERVAL)
    q, rate = ocp.state("q", 2, lower=[-2, -np.inf], upper=[2, np.inf]), ocp.state("rate", 2)
    force = ocp.control("force", lower=-12, upper=12)
    sin, cos = ca.sin(q[1]), ca.cos(q[1])
    push = (force + BOB * sin * (LENGTH * rate[1] ** 2 - G * cos)) / (CART + BOB * sin**2)
    ocp.set_der(q, rate)
    ocp.set_der(rate, [push, (G * sin - push * cos) / LENGTH])
    cost = 10 * ca.sumsqr(q) + ca.sumsqr(rate)
    ocp.minimize(ocp.integral(cost + 0.05 * force**2) + ocp.final(cost))
    return ocp
