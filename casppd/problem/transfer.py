"""Kernels that carry numbers between CasADi's buffers and the scaled standard form."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel
from casppd.linalg.matrix import Matrix
from casppd.solver.state.form import Units
from casppd.solver.state.point import Bounds, Point


class Selection(NamedTuple):
    """Which of the user's variables and rows the standard form has."""

    free: Indices
    rows: Indices
    slack_row: Indices
    bound_origin: Indices  # of each finite bound, among the bounds of x and then g


class Entries(NamedTuple):
    """Where a derivative's entries lie in CasADi's output, and in the standard form."""

    source: Indices
    row: Indices
    column: Indices


@kernel
def scatter(source: Floats, scale: Floats, index: Indices, out: Floats) -> bool:
    """out[index] = source * scale; True if that changes anything."""
    changed = False
    for k in range(len(index)):
        value = source[k] * scale[k]
        changed |= value != out[index[k]]
        out[index[k]] = value
    return changed


@kernel
def load_bounds(selection: Selection, lower: Floats, upper: Floats, units: Units, bounds: Bounds) -> None:
    for k in range(len(bounds.value)):
        origin, scale = selection.bound_origin[k], units.variable[bounds.variable[k]]
        bounds.value[k] = (lower[origin] if bounds.sign[k] > 0.0 else upper[origin]) / scale
        bounds.width[k] = (upper[origin] - lower[origin]) / scale


@kernel
def load_rows(selection: Selection, g: Floats, units: Units, z: Floats, c: Floats) -> bool:
    """True if all is finite, as in the functions below."""
    probe = 0.0
    for i in range(len(c)):
        c[i] = g[selection.rows[i]] * units.row[i] - units.target[i]
        probe += 0.0 * c[i]
    for k in range(len(selection.slack_row)):
        c[selection.slack_row[k]] -= z[len(selection.free) + k]
    return probe == 0.0


@kernel
def load_gradient(free: Indices, source: Floats, variable_scale: Floats, weight: float, out: Floats) -> bool:
    finite = True
    for j in range(len(free)):
        out[j] = source[free[j]] * variable_scale[j] * weight
        finite &= abs(out[j]) < np.inf
    return finite


@kernel
def load_jacobian(source_entry: Indices, source: Floats, units: Units, matrix: Matrix) -> bool:
    first, n = matrix.jacobian_start, len(units.variable)
    finite = True
    for k in range(len(source_entry)):
        value = (
            source[source_entry[k]] * units.row[matrix.row[first + k] - n] * units.variable[matrix.column[first + k]]
        )
        matrix.value[first + k] = value
        finite &= abs(value) < np.inf
    return finite


@kernel
def load_matrix(entries: Entries, source: Floats, row_scale: Floats, column_scale: Floats, out: Floats) -> None:
    for k in range(len(entries.source)):
        out[k] = source[entries.source[k]] * row_scale[entries.row[k]] * column_scale[entries.column[k]]


@kernel
def load_hessian(entry: Indices, slot: Indices, source: Floats, scale: Floats, weight: float, matrix: Matrix) -> None:
    """Entries that are not finite become zero, as do the slots without one."""
    for k in range(matrix.jacobian_start):
        matrix.value[k] = 0.0
    for k in range(len(slot)):
        value = source[entry[k]] * scale[matrix.row[slot[k]]] * scale[matrix.column[slot[k]]] * weight
        matrix.value[slot[k]] = value if abs(value) < np.inf else 0.0


@kernel
def load_multipliers(rows: Indices, lam_g: Floats, units: Units, y: Floats) -> None:
    weight = units.objective
    for i in range(len(y)):
        y[i] = lam_g[rows[i]] * (weight / units.row[i])


@kernel
def unload_multipliers(
    selection: Selection, bounds: Bounds, units: Units, point: Point, lam_x: Floats, lam_g: Floats
) -> None:
    weight = units.objective
    for i in range(len(point.y)):
        lam_g[selection.rows[i]] = point.y[i] * units.row[i] / weight
    for k in range(len(point.mu)):
        j = bounds.variable[k]
        if j < len(selection.free):
            lam_x[selection.free[j]] -= bounds.sign[k] * point.mu[k] / (units.variable[j] * weight)


@kernel
def close_stationarity(entries: Entries, jacobian: Floats, lam_g: Floats, lam_x: Floats) -> None:
    """lam_x -= J' lam_g on these entries. A row without a multiplier adds nothing, even if it is not finite."""
    for k in range(len(entries.source)):
        if lam_g[entries.row[k]] != 0.0:
            lam_x[entries.column[k]] -= jacobian[entries.source[k]] * lam_g[entries.row[k]]
