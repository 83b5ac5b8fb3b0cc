"""Automatic scaling of variables, rows and objective, by powers of two so that it costs no rounding."""

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, subroutine

LARGEST_GRADIENT = 100.0
SMALLEST_OBJECTIVE_SCALE = 1e-12
STEEPEST_ROW = 10.0
FLATTEST_ROW = 0.1
ROW_SCALE_RANGE = (1e-12, 1e4)


def choose_scales(x, lower, upper, gradient, jacobian, row, column, m):
    variable = np.ones(len(x))
    slope = np.zeros(m)
    np.maximum.at(slope, row, np.abs(jacobian) * variable[column])
    slope[slope == 0] = 1
    rows = np.clip(np.clip(slope, FLATTEST_ROW, STEEPEST_ROW) / slope, *ROW_SCALE_RANGE)
    g = np.abs(gradient * variable).max(initial=1e-300)
    obj = max(SMALLEST_OBJECTIVE_SCALE, min(1.0, LARGEST_GRADIENT / g))
    p2 = lambda v: np.exp2(np.round(np.log2(v)))
    return variable, p2(rows), float(p2(obj))
