"""A convex QP: keep a plate with a heat source near a set point, and below a limit, by cooling its edge."""

import casadi as ca
import numpy as np
from _grids import stiffness


def problem(side=200):
    h = 1 / side
    east, north = np.meshgrid(*[(np.arange(side) + 0.5) * h] * 2)
    rim = np.flatnonzero((np.minimum(east, north) < h) | (np.maximum(east, north) > 1 - h))
    heat, coolant = ca.MX.sym("heat", side**2), ca.MX.sym("coolant", len(rim))
    at_rim = ca.DM(ca.Sparsity.triplet(side**2, len(rim), rim.tolist(), list(range(len(rim)))), 1.0)
    source = 30 * np.exp(-20 * ((east - 0.4) ** 2 + (north - 0.6) ** 2)).ravel()
    balance = stiffness(side, 2, 1) @ heat + at_rim @ (heat[rim.tolist()] - coolant) - h**2 * source
    cost = h**2 * ca.sumsqr(heat - 2) + 0.01 * h * ca.sumsqr(coolant)
    lower, upper = (
        np.r_[np.full(side**2, -np.inf), np.zeros(len(rim))],
        np.r_[np.full(side**2, 2.4), np.full(len(rim), 3)],
    )
    return {"x": ca.vertcat(heat, coolant), "f": cost, "g": balance}, {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}
