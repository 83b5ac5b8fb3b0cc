"""Automatic scaling of variables, rows and objective, by powers of two so that it costs no rounding."""

import math

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, subroutine
from casppd.problem.transfer import Entries

# What lies within these ranges is left as the user wrote it.
LARGEST_GUESS = 10.0
NARROWEST_BOX, WIDEST_BOX = 1.0, 10.0
FLATTEST_ROW, STEEPEST_ROW = 0.1, 10.0
SMALL_OBJECTIVE, STEEPEST_OBJECTIVE = 1e-2, 100.0

MEANINGLESS_BOX = 1e5  # a wider one stands for no bounds and says nothing of the variable's size
SMALLEST_SCALE = 1e-12
LARGEST_OBJECTIVE_SCALE = 1e10
LARGEST_ROW_SCALE = 1e4  # a row may be flat at the guess only


@subroutine
def _power_of_two(value: float) -> float:
    return 1.0 if value == 1.0 else 2.0 ** np.floor(math.log(value) / math.log(2.0) + 0.5)


@kernel
def scale_variables(x: Floats, lower: Floats, upper: Floats, free: Indices, scale: Floats) -> None:
    for k in range(len(free)):
        size, width = max(1.0, abs(x[free[k]]) / LARGEST_GUESS), upper[free[k]] - lower[free[k]]
        if width < MEANINGLESS_BOX:
            size = max(size, width / WIDEST_BOX)
        scale[k] = _power_of_two(max(SMALLEST_SCALE, min(size, width / NARROWEST_BOX)))


@kernel
def scale_small_objective(size: float) -> float:
    """For an objective whose value, gradient and Hessian all have this size at most."""
    return _power_of_two(min(1.0 / size, LARGEST_OBJECTIVE_SCALE)) if 0.0 < size < SMALL_OBJECTIVE else 1.0


@kernel
def scale_functions(
    gradient: Floats, jacobian: Floats, entries: Entries, slack_row: Indices, variable_scale: Floats, row_scale: Floats
) -> float:
    """From the derivatives at the guess: fill in the scales of rows and slacks, and return the objective's."""
    _, row, column = entries
    for i in range(len(row_scale)):
        row_scale[i] = 0.0
    for k in range(len(row)):
        row_scale[row[k]] = max(row_scale[row[k]], abs(jacobian[k]) * variable_scale[column[k]])
    for i in range(len(row_scale)):
        slope = row_scale[i] if row_scale[i] else 1.0
        wanted = min(max(slope, FLATTEST_ROW), STEEPEST_ROW) / slope
        row_scale[i] = _power_of_two(min(max(wanted, SMALLEST_SCALE), LARGEST_ROW_SCALE))
    for k in range(len(slack_row)):
        variable_scale[len(variable_scale) - len(slack_row) + k] = 1.0 / row_scale[slack_row[k]]
    slope = STEEPEST_OBJECTIVE
    for j in range(len(gradient)):
        slope = max(slope, abs(gradient[j]) * variable_scale[j])
    return _power_of_two(max(SMALLEST_SCALE, STEEPEST_OBJECTIVE / slope))
