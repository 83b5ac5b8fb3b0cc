"""Automatic scaling of variables, rows and objective, by powers of two so that it costs no rounding."""

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices
from casppd.compilation import intrinsic, kernel, subroutine
from casppd.derivatives.functions import Functions
from casppd.linalg.kkt import Matrix
from casppd.problem.simple_bounds import Limits
from casppd.problem.transfer import Entries, Selection
from casppd.solver.state.form import Units
from casppd.solver.state.point import Bounds
from casppd.solver.state.settings import FEW

# What lies within these ranges is left as the user wrote it.
LARGEST_GUESS = 10.0
NARROWEST_BOX, WIDEST_BOX = 1.0, 10.0
FLATTEST_ROW, STEEPEST_ROW = 0.1, 10.0
STEEPEST_OBJECTIVE = 100.0
SMALLEST_OBJECTIVE = 0.1

# A guess this small may be noise, and a bound this far may stand for none. Each counts if the derivatives agree.
SMALL_HINT, FAR_BOUND = 1e-3, 1e5
SWEEPS = 3
HINT_VECTORS = 3  # that weighing them needs
SMALLEST_SCALE = 1e-40
SQRT_2 = 2**0.5

_without_mantissa = intrinsic("without_mantissa")


@subroutine
def _power_of_two(value: float) -> float:
    value = min(max(value, SMALLEST_SCALE), 1.0 / SMALLEST_SCALE)
    return float(_without_mantissa(value * SQRT_2))


@kernel
def scale_variables(x: Floats, lower: Floats, upper: Floats, free: Indices, scale: Floats, hint: Floats) -> bool:
    """By the guess and the width of the bounds. Return whether some `hint` at a size is far from that scale."""
    is_doubtful = False
    for k in range(len(free)):
        low, high = lower[free[k]], upper[free[k]]
        guess, width = abs(min(max(x[k], low), high) or x[k]), high - low
        size = max(1.0, guess / LARGEST_GUESS, width / WIDEST_BOX if width < FAR_BOUND else 0.0)
        hint[k] = scale[k] = _power_of_two(min(size, width / NARROWEST_BOX))
        nearest = guess or min(abs(low) or np.inf, abs(high) or np.inf)
        if width >= FAR_BOUND and nearest < SMALL_HINT or not guess and FAR_BOUND <= nearest < np.inf:
            hint[k], is_doubtful = _power_of_two(nearest / (LARGEST_GUESS if nearest > 1.0 else 1.0)), True
        elif guess and guess < SMALL_HINT * scale[k]:
            hint[k], is_doubtful = _power_of_two(guess), True
    return is_doubtful


@kernel
def weigh_hints(
    functions: Functions,
    selection: Selection,
    entries: Entries,
    c: Floats,
    hint: Floats,
    scale: Floats,
    work: FloatTable,
) -> None:
    """Move each scale towards its hint, as far as the variable still matters to some row and to the objective.

    It matters if its term is not dwarfed by the others. The derivatives are by the user's variables.
    """
    source, row, column, free = entries.source, entries.row, entries.column, selection.free
    jacobian, gradient, size, total, needed = functions.jacobian, functions.gradient, work[0], work[1], work[2]
    for j in range(len(free)):
        size[j] = min(hint[j], scale[j])
    for _ in range(SWEEPS):
        objective, has_grown = abs(functions.f[0]), False
        for i in range(len(selection.rows)):
            total[i] = abs(c[i])
        for k in range(len(row)):
            total[row[k]] += abs(jacobian[source[k]]) * size[column[k]]
        for j in range(len(free)):
            objective, needed[j] = objective + abs(gradient[free[j]]) * size[j], np.inf
        for k in range(len(row)):
            if size[column[k]] < max(hint[column[k]], scale[column[k]]) and jacobian[source[k]]:
                needed[column[k]] = min(needed[column[k]], total[row[k]] / abs(jacobian[source[k]]))
        for j in range(len(free)):
            most, slope = max(hint[j], scale[j]), abs(gradient[free[j]])
            if size[j] < most:
                wanted = max(needed[j] if needed[j] < np.inf else 0.0, objective / slope if slope else 0.0)
                if wanted * SMALL_HINT > size[j]:
                    size[j], has_grown = min(wanted, most), True
        if not has_grown:
            break
    for j in range(len(free)):
        if not SMALL_HINT < size[j] / scale[j] < 1.0 / SMALL_HINT:
            scale[j] = _power_of_two(size[j])


@kernel
def follow_variables(z: Floats, scale: Floats, typical: Floats) -> None:
    """Scale the variables by their present size, but not below their typical one."""
    for j in range(len(z)):
        factor = _power_of_two(max(typical[j], abs(z[j]) / LARGEST_GUESS))
        scale[j] *= factor
        typical[j] /= factor


@kernel
def find_extents(z: Floats, guess: Floats, units: Units, bounds: Bounds, extent: Floats) -> None:
    """The scaled sizes for which there is evidence: a value, a guess or a bound. A guess of zero says nothing."""
    for j in range(len(z)):
        extent[j] = max(abs(z[j]), abs(guess[j]) / units.variable[j] or units.typical[j])
    for k, j in enumerate(bounds.variable):
        extent[j] = max(extent[j], min(abs(bounds.value[k]) / WIDEST_BOX, units.typical[j]))


@kernel
def curvature_along(matrix: Matrix, extent: Floats) -> float:
    """e'He. Differences cancel in it, as they do along a smooth function, but not below the first mode of a chain."""
    signed = total = 0.0
    for k in range(matrix.jacobian_start):
        i, j = matrix.row[k], matrix.column[k]
        term = matrix.value[k] * extent[i] * extent[j] * (1.0 if i == j else 2.0)
        signed, total = signed + term, total + abs(term)
    return max(abs(signed), total / max(1, len(extent)) ** 2)


@kernel
def measure_rows(functions: Functions, rows: Indices, fixed: Entries, limits: Limits, extent: Floats) -> None:
    """What each of these rows has besides the terms of free variables: its distance from its bound, and the fixed ones.

    `extent` has room for all of g.
    """
    x, g = functions.x, functions.g
    for i in range(len(g)):
        extent[i] = min(abs(g[i] - limits.lower[len(x) + i]), abs(g[i] - limits.upper[len(x) + i]))
    for k in range(len(fixed.source)):
        term = abs(functions.jacobian[fixed.source[k]] * x[fixed.column[k]])
        extent[fixed.row[k]] += term if term < np.inf else 0.0
    for i in range(len(rows)):
        extent[i] = extent[rows[i]]


@kernel
def scale_rows(jacobian: Floats, entries: Entries, variable_scale: Floats, extent: Floats, row_scale: Floats) -> None:
    """From the user's Jacobian. A row that is flat here, but has terms of this `extent`, is no small one."""
    source, row, column = entries.source, entries.row, entries.column
    for i in range(len(row_scale)):
        row_scale[i] = -1.0
    for k in range(len(row)):
        row_scale[row[k]] = max(row_scale[row[k]], abs(jacobian[source[k]]) * variable_scale[column[k]])
    for i in range(len(row_scale)):
        slope = max(row_scale[i], min(extent[i], FLATTEST_ROW)) if row_scale[i] else extent[i] or 1.0
        is_constant = row_scale[i] < 0.0  # its value may be mere rounding
        row_scale[i] = 1.0 if is_constant else _power_of_two(min(max(slope, FLATTEST_ROW), STEEPEST_ROW) / slope)


@kernel
def count_shares(functions: Functions, rows: Indices, limits: Limits, row_scale: Floats, n: int) -> float:
    """How large the scaled objective has to be, against a barrier of about 1 for each bound.

    From a feasible guess each of the n variables gets a share of 1, or the barrier would drown the objective. From an
    infeasible one a strong barrier is wanted, since it keeps the bounds from blocking the steps towards the rows.
    """
    g, first, violation = functions.g, len(functions.x), 0.0
    for k, i in enumerate(rows):
        violation += row_scale[k] * max(limits.lower[first + i] - g[i], g[i] - limits.upper[first + i], 0.0)
    return max(SMALLEST_OBJECTIVE, min(float(n), 1.0 / violation) - FEW)


@kernel
def scale_objective(slope: float, size: float, shares: float) -> float:
    """For this largest derivative and this size, which is zero if unknown."""
    return _power_of_two(max(min(1.0, STEEPEST_OBJECTIVE / slope), shares / size if size else 0.0))
