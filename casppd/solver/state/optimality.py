"""The optimality test, in the user's units, and the scaled residuals that steer the solver."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable
from casppd.compilation import kernel
from casppd.linalg.kkt import Matrix
from casppd.solver.state.form import Form, Units
from casppd.solver.state.point import Bounds, Point
from casppd.solver.state.stage import Stage

LARGE_MULTIPLIER = 100.0  # above this, residuals are relative to the multipliers
MOST_RELIEF = 1e4  # that this gives, or multipliers of dependent rows could excuse any gradient
STEEPEST_ROW = 100.0  # a row's violation is relative to its slope, up to this
TERM_SHARE = 1e-6  # and to this share of the terms that it sums, for their rounding


class Errors(NamedTuple):
    # In the user's units.
    error: float  # the optimality test: the worst of violation, stationarity and complementarity
    violation: float
    stationarity: float
    size: float  # of the scaled objective, to which the final barrier weight is relative
    # Scaled.
    primal: float
    dual: float
    complementarity: float
    stage_primal: float
    stage_complementarity: float
    largest_y: float
    largest_z: float
    # Stationarity and violation in a measure that the units of large variables and small rows cannot hide.
    unitless: float

    @property
    def scaled(self) -> float:
        return max(self.primal, self.dual, self.complementarity)

    @property
    def of_stage(self) -> float:
        return max(self.stage_primal, self.dual, self.stage_complementarity)


@kernel
def _measure(
    bounds: Bounds,
    units: Units,
    stage: Stage,
    point: Point,
    matrix: Matrix,
    gradient: Floats,
    omega: Floats,
    tau: float,
    residual: Floats,
    rows: FloatTable,
) -> tuple[float, ...]:
    z, y, c, n, m = point.z, point.y, point.c, len(point.z), len(point.y)
    slope, terms, value_size = rows[0], rows[1], rows[2]
    size = largest_z = 0.0
    for j in range(n):
        residual[j] = gradient[j]
        size = max(size, abs(gradient[j]) / units.variable[j])
        largest_z = max(largest_z, abs(z[j]))
    for i in range(m):
        slope[i], value_size[i] = 0.0, abs(units.target[i])
        terms[i] = value_size[i]
    for entry in matrix.singleton:
        value_size[matrix.row[entry] - n] = abs(z[matrix.column[entry]])
    for entry in range(matrix.jacobian_start, matrix.jacobian_end):
        i, j, value = matrix.row[entry] - n, matrix.column[entry], matrix.value[entry]
        residual[j] += value * y[i]
        slope[i] = max(slope[i], abs(value) / units.variable[j])
        terms[i] += abs(value * z[j])

    multiplier = total = complementarity = stage_complementarity = 0.0
    for k in range(len(point.mu)):
        j, mu = bounds.variable[k], point.mu[k]
        residual[j] -= bounds.sign[k] * mu
        multiplier = max(multiplier, mu / units.variable[j])
        total += mu
        complementarity = max(complementarity, abs(mu * point.gap[k] - tau))
        stage_complementarity = max(stage_complementarity, abs(mu * point.gap[k] - stage.tau))

    violation = primal = stage_primal = largest_y = 0.0
    for i in range(m):
        multiplier = max(multiplier, abs(y[i]) * units.row[i])
        total += abs(y[i])
        largest_y = max(largest_y, abs(y[i]))
        off, rounding = abs(c[i] - omega[i] * y[i]), TERM_SHARE * terms[i]
        allowance = min(max(slope[i], value_size[i]), max(min(slope[i], STEEPEST_ROW * units.row[i]), rounding))
        violation = max(violation, off / max(units.row[i], allowance))
        primal = max(primal, off / max(1.0, rounding))
        stage_off = abs(c[i] + stage.shift[i] - stage.penalty[i] * y[i])
        stage_primal = max(stage_primal, stage_off / max(1.0, rounding))

    stationarity = dual = unitless = 0.0
    probe = 0.0 * total  # NaN if anything is not finite, which max would overlook
    for j in range(n):
        off = abs(residual[j])
        stationarity = max(stationarity, off / units.variable[j])
        dual = max(dual, off)
        probe += 0.0 * off
        unitless = max(unitless, off * max(1.0, abs(z[j])))

    size = max(units.objective, size)
    size = max(size, min(multiplier / LARGE_MULTIPLIER, MOST_RELIEF * size))
    scaled_size = max(1.0, total / max(1, m + len(point.mu)) / LARGE_MULTIPLIER)
    objective_size = min(size, max(min(1.0, units.objective), abs(point.f[0])))
    unitless = max(
        unitless / max(scaled_size * min(1.0, objective_size), abs(point.f[0])), complementarity / objective_size
    )
    return (
        max(violation, stationarity / size, complementarity / size) if probe == 0.0 else np.inf,
        violation,
        stationarity / size,
        objective_size,
        primal,
        dual / scaled_size,
        complementarity / scaled_size,
        stage_primal,
        stage_complementarity / scaled_size,
        largest_y,
        largest_z,
        max(primal, unitless),
    )


class OptimalityTest:
    """Measures a point at which the form has just been differentiated."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._no_stage = Stage(form.omega, form.omega, 0.0, 0.0)
        self.residual = np.zeros(form.n)  # the gradient of the Lagrangian at the point last measured
        self._rows = np.zeros((3, form.m))

    def measure(self, point: Point, stage: Stage | None = None) -> Errors:
        form, stage = self._form, stage or self._no_stage
        arrays = (form.kkt.matrix, form.gradient, form.omega, form.tau, self.residual, self._rows)
        return Errors._make(_measure(form.bounds, form.units, stage, point, *arrays))
