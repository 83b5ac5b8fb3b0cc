"""Heat a square plate that loses heat quadratically to a wanted profile, below a limit: five-point differences."""

import casadi as ca
import numpy as np

SIZES = (225, 2500, 22_500)


def problem(points=SIZES[0]):
    side = round(points**0.5)
    heat, power, h = ca.MX.sym("heat", side, side), ca.MX.sym("power", side, side), 1 / (side + 1)
    row, column = ca.DM.zeros(1, side), ca.DM.zeros(side, 1)
    flow = ca.diff(ca.vertcat(row, heat, row), 2, 0) + ca.diff(ca.horzcat(column, heat, column), 2, 1)
    wave = np.sin(np.pi * h * np.arange(1, side + 1))
    cost = h**2 * (ca.sumsqr(heat - np.outer(wave, wave**3)) + 1e-4 * ca.sumsqr(power))
    nlp = {"x": ca.veccat(heat, power), "f": cost, "g": ca.vec(flow + h**2 * (power - 5 * heat**2))}
    ones = np.ones(side**2)
    return nlp, {"lbx": np.r_[-np.inf * ones, 0 * ones], "ubx": np.r_[0.7 * ones, 40 * ones], "lbg": 0, "ubg": 0}
