"""Feed a reacting cube so that its concentration follows a ramp, but stays below a limit."""

import casadi as ca
import numpy as np
from _grids import stiffness


def problem(side=24):
    h, nodes = 1 / (side + 1), side**3
    level, feed = ca.MX.sym("level", nodes), ca.MX.sym("feed", nodes)
    ramp = np.repeat(np.linspace(0, 1, side), side**2)
    balance = stiffness(side, 3, 2) @ level + h**2 * (5 * level**2 - feed)
    cost = h**3 * (ca.sumsqr(level - ramp) + 1e-4 * ca.sumsqr(feed))
    upper = np.r_[np.full(nodes, 0.6), np.full(nodes, 40)]
    return {"x": ca.vertcat(level, feed), "f": cost, "g": balance}, {"lbx": 0, "ubx": upper, "lbg": 0, "ubg": 0}
