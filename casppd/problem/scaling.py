"""The scales of the rows and of the objective, from their derivatives over the variables' sizes."""

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, subroutine
from casppd.derivatives.functions import Functions
from casppd.problem.simple_bounds import Limits
from casppd.problem.sizes import MODERATE, SlopePattern, Slopes, largest_term, power_of_two, steeper_slope
from casppd.problem.transfer import Entries

FLATTEST = 1.0 / MODERATE  # a row or an objective with no larger term is scaled up
STEEPEST_OBJECTIVE = 100.0  # as in Ipopt


@kernel
def measure_rows(
    functions: Functions, rows: Indices, fixed: Entries, limits: Limits, violation: Floats, offset: Floats
) -> None:
    """How far each row is beyond its bounds, and its offset, which is all that it has besides its free variables.

    The offset is the distance from the nearer bound plus the terms of fixed variables. It needs room for all of g.
    """
    x, g = functions.x, functions.g
    for i in range(len(g)):
        offset[i] = min(abs(g[i] - limits.lower[len(x) + i]), abs(g[i] - limits.upper[len(x) + i]))
    for k in range(len(fixed.source)):
        term = abs(functions.jacobian[fixed.source[k]] * x[fixed.column[k]])
        offset[fixed.row[k]] += term if term < np.inf else 0.0
    for k, i in enumerate(rows):
        offset[k] = offset[i]
        violation[k] = max(limits.lower[len(x) + i] - g[i], g[i] - limits.upper[len(x) + i], 0.0)


@subroutine
def _scale(
    pattern: SlopePattern, slopes: Slopes, size: Floats, row: int, offset: float, steepest: float, stated: float
) -> float:
    """The scale nearest to the `stated` one that brings the largest term between FLATTEST and `steepest`.

    What is flat at the guess alone is not scaled up.
    """
    nearby = 0.0
    for entry in range(pattern.start[row], pattern.start[row + 1]):
        nearby = max(nearby, steeper_slope(slopes, entry) * size[pattern.column[entry]])
    if nearby == 0.0:
        return stated
    upwards = max(stated, FLATTEST / max(nearby, offset))
    return power_of_two(min(upwards, steepest / largest_term(pattern, slopes, size, row)))


@kernel
def scale_rows(pattern: SlopePattern, slopes: Slopes, size: Floats, offset: Floats, scale: Floats) -> None:
    """`scale` comes with the user's factors."""
    for row in range(len(scale)):
        scale[row] = _scale(pattern, slopes, size, row, offset[row], MODERATE, scale[row])


@kernel
def scale_objective(pattern: SlopePattern, slopes: Slopes, size: Floats) -> float:
    return _scale(pattern, slopes, size, len(pattern.start) - 2, 0.0, STEEPEST_OBJECTIVE, 1.0)


@kernel
def objective_size(pattern: SlopePattern, slopes: Slopes, size: Floats) -> float:
    """How far the variables move the objective over their sizes."""
    total = 0.0
    for entry in range(pattern.start[len(pattern.start) - 2], len(pattern.column)):
        total += steeper_slope(slopes, entry) * size[pattern.column[entry]]
    return total
