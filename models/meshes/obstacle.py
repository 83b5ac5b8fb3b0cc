"""The shortest loaded string over a bump: linear finite elements, with bounds only."""

import casadi as ca
import numpy as np

SIZES = (100, 1000, 10_000)


def problem(points=SIZES[0]):
    height, h = ca.MX.sym("height", points), 1 / (points + 1)
    slope = ca.diff(ca.vertcat(0, height, 0)) / h
    bump = 0.2 - 4 * (h * np.arange(1, points + 1) - 0.4) ** 2
    energy = h * ca.sum1(ca.sqrt(1 + slope**2)) + 0.5 * h * ca.sum1(height)
    return {"x": height, "f": energy}, {"lbx": bump, "x0": 0.2 * np.sin(np.pi * h * np.arange(1, points + 1))}
