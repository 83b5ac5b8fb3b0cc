"""The optimality test, which judges each variable and row by its own terms, and the residuals that steer the solver.

docs/method.md states the test in the user's units. Here all is scaled.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, subroutine
from casppd.linalg.kkt import Matrix
from casppd.solver.state.form import Form, Units
from casppd.solver.state.point import Bounds, Point
from casppd.solver.state.settings import Settings
from casppd.solver.state.stage import Stage

TERM_SHARE = 1e-6  # of the terms of a sum, which at the default tol allows for 45 units of rounding
MOST_GROWTH = 1e8  # of a variable beyond its typical size, for whose rounding the test allows
STEEPEST_ROW = 100.0  # a row's violation is relative to its slope, up to this
COST_OF_VIOLATION = 0.01  # the weight of sum |y c|, which estimates the error in f
MOST_RELIEF = 1e4  # over the objective's largest term, or the multipliers of dependent rows could excuse any gradient
LARGE_MULTIPLIER = 100.0  # above this, the residuals that steer are relative to the multipliers
UNBALANCED, WORTH_A_STEP = 0.01, 1e-4  # of a variable's terms, and of the objective
NOISE_SHARE = 1e-8  # of a row's slope, below which its terms may be mere noise

# Ipopt's limits on the absolute violation. They hold here once the user has loosened the matching tolerance.
IPOPTS_VIOLATION, IPOPTS_ACCEPTABLE_VIOLATION = 1e-4, 1e-2
NOTICEABLE_GRADIENT = 1e-5  # relative, in the user's units; a point that rounding leaves above it is only acceptable


class Errors(NamedTuple):
    error: float  # the optimality test: at most tol at a solution
    is_acceptable: bool
    is_feasible: bool  # as far as an acceptable point must be
    units: Units
    violation: float
    stationarity: float
    size: float  # of the scaled objective, to which the final barrier weight is relative
    # What the test does not demand, since it may be out of reach.
    plain_gradient: float  # in the user's units, relative to the largest derivative or multiplier
    own_violation: float  # relative to the row's terms alone
    # Scaled.
    primal: float
    dual: float
    complementarity: float
    stage_primal: float
    stage_complementarity: float
    largest_y: float
    largest_z: float
    steepest_row: float
    steepest_objective: float

    @property
    def scaled(self) -> float:
        return max(self.primal, self.dual, self.complementarity)

    @property
    def of_stage(self) -> float:
        return max(self.stage_primal, self.dual, self.stage_complementarity)


class _Sums(NamedTuple):
    residual: Floats  # the gradient of the Lagrangian
    pulls: Floats  # the absolute values of the terms of each of its entries
    curvature: Floats  # |H| times the variables' sizes, or zero while that is not known
    terms: Floats  # the absolute values of each row's terms
    reach: Floats  # how far each row moves with one variable, over that variable's size
    typical: Floats  # the same over its typical size, or the right-hand side if that is more
    slope: Floats  # each row's largest derivative, by the user's variables


@subroutine
def _add_up(bounds: Bounds, units: Units, point: Point, matrix: Matrix, gradient: Floats, sums: _Sums) -> float:
    """Return the largest entry of the Jacobian."""
    z, n, steepest = point.z, len(point.z), 0.0
    for j in range(n):
        sums.residual[j], sums.pulls[j] = gradient[j], abs(gradient[j])
    for i in range(len(point.y)):
        sums.reach[i] = sums.slope[i] = 0.0
        sums.terms[i] = sums.typical[i] = abs(units.target[i])
    for entry in range(matrix.jacobian_start, matrix.jacobian_end):
        i, j, slope = matrix.row[entry] - n, matrix.column[entry], abs(matrix.value[entry])
        pull = matrix.value[entry] * point.y[i]
        sums.residual[j] += pull
        sums.pulls[j] += abs(pull)
        sums.terms[i] += slope * abs(z[j])
        if entry < matrix.jacobian_end - len(matrix.singleton):
            sums.reach[i] = max(sums.reach[i], slope * max(units.typical[j], abs(z[j])))
            sums.typical[i] = max(sums.typical[i], slope * units.typical[j])
            sums.slope[i] = max(sums.slope[i], slope / units.variable[j])
            steepest = max(steepest, slope)
    for k in range(len(point.mu)):
        sums.residual[bounds.variable[k]] -= bounds.sign[k] * point.mu[k]
        sums.pulls[bounds.variable[k]] += point.mu[k]
    return steepest


@subroutine
def _rows(units: Units, stage: Stage, point: Point, omega: Floats, sums: _Sums) -> tuple[float, ...]:
    violation = absolute = own = primal = stage_primal = cost = 0.0
    for i in range(len(point.y)):
        y, unit = point.y[i], units.row[i]
        off, rounding = abs(point.c[i] - omega[i] * y), TERM_SHARE * max(sums.terms[i], sums.reach[i])
        in_users_units = max(unit, min(sums.slope[i], STEEPEST_ROW * unit))
        excused = min(rounding, TERM_SHARE * MOST_GROWTH * sums.typical[i])
        violation = max(violation, off / max(min(in_users_units, max(1.0, sums.reach[i])), excused))
        absolute = max(absolute, off / unit)
        if sums.reach[i] > 0.0:
            own = max(own, off / max(sums.terms[i], NOISE_SHARE * sums.reach[i]))
        cost += abs(y) * max(0.0, off - NOISE_SHARE * rounding)
        primal = max(primal, off / max(1.0, rounding))
        stage_primal = max(stage_primal, abs(point.c[i] + stage.shift[i] - stage.penalty[i] * y) / max(1.0, rounding))
    return violation, absolute, own, primal, stage_primal, cost


@subroutine
def _objective_size(units: Units, point: Point, gradient: Floats) -> float:
    """1 in the user's units, unless the objective is tiny altogether or its terms are huge."""
    size = min(1.0, units.objective)
    for j in range(len(point.z)):
        size = max(size, TERM_SHARE * abs(gradient[j] * point.z[j]))
    return size


@subroutine
def _variables(units: Units, point: Point, gradient: Floats, size: float, sums: _Sums) -> tuple[float, ...]:
    stationarity = absolute = dual = largest_z = steepest = users_steepest = probe = 0.0
    most = size
    for j in range(len(point.z)):
        most = max(most, abs(gradient[j]) * max(units.typical[j], abs(point.z[j])))
    for j in range(len(point.z)):
        off, extent = abs(sums.residual[j]), max(units.typical[j], abs(point.z[j]))
        pulls = min(sums.pulls[j], MOST_RELIEF * most / extent)
        stationarity = max(stationarity, off / max(pulls, size / extent, TERM_SHARE * sums.curvature[j]))
        absolute, dual = max(absolute, off / units.variable[j]), max(dual, off)
        largest_z, steepest = max(largest_z, extent), max(steepest, abs(gradient[j]))
        users_steepest = max(users_steepest, abs(gradient[j]) / units.variable[j])
        probe += 0.0 * off  # NaN if anything is not finite, which max would overlook
    return stationarity if probe == 0.0 else np.inf, absolute, dual, largest_z, steepest, users_steepest


@subroutine
def _multipliers(bounds: Bounds, units: Units, stage: Stage, point: Point, tau: float) -> tuple[float, ...]:
    complementarity = stage_complementarity = total = largest_y = users_largest = 0.0
    for k in range(len(point.mu)):
        product = point.mu[k] * point.gap[k]
        complementarity = max(complementarity, abs(product - tau))
        stage_complementarity = max(stage_complementarity, abs(product - stage.tau))
        total += point.mu[k]
        users_largest = max(users_largest, point.mu[k] / units.variable[bounds.variable[k]])
    for i in range(len(point.y)):
        total += abs(point.y[i])
        largest_y, users_largest = max(largest_y, abs(point.y[i])), max(users_largest, abs(point.y[i]) * units.row[i])
    relief = max(1.0, total / max(1, len(point.y) + len(point.mu)) / LARGE_MULTIPLIER)
    return complementarity, stage_complementarity, relief, largest_y, users_largest


@kernel
def _measure(
    bounds: Bounds,
    units: Units,
    stage: Stage,
    point: Point,
    matrix: Matrix,
    gradient: Floats,
    final: Stage,
    sums: _Sums,
) -> tuple[float, ...]:
    """The test's error, its three absolute counterparts, and then the fields of Errors from `violation` on."""
    steepest_row = _add_up(bounds, units, point, matrix, gradient, sums)
    size = _objective_size(units, point, gradient)
    violation, users_violation, own_violation, primal, stage_primal, cost = _rows(
        units, stage, point, final.penalty, sums
    )
    stationarity, users_dual, dual, largest_z, steepest, users_steepest = _variables(units, point, gradient, size, sums)
    products, stage_products, relief, largest_y, users_largest = _multipliers(bounds, units, stage, point, final.tau)
    return (
        max(violation, stationarity, products / size),
        COST_OF_VIOLATION * cost / max(size, abs(point.f[0])),
        users_violation,
        users_dual / units.objective,
        products / units.objective,
        violation,
        stationarity,
        size,
        users_dual / max(units.objective, users_steepest, users_largest),
        own_violation,
        primal,
        dual / relief,
        products / relief,
        stage_primal,
        stage_products / relief,
        largest_y,
        largest_z,
        steepest_row,
        steepest,
    )


@kernel
def _add_curvature(matrix: Matrix, typical: Floats, z: Floats, curvature: Floats) -> None:
    for entry in range(matrix.jacobian_start):
        row, column = matrix.row[entry], matrix.column[entry]
        for i, j in ((row, column), (column, row)):
            size = min(max(typical[j], abs(z[j])), MOST_GROWTH * typical[j])
            curvature[i] += abs(matrix.value[entry]) * size / (2.0 if i == j else 1.0)


@kernel
def _promise(matrix: Matrix, gradient: Floats, sums: _Sums) -> float:
    """The most that Newton's step in one variable would lower f, where nothing balances its derivative."""
    most = 0.0
    for entry in matrix.on_diagonal:
        j = matrix.row[entry]
        if abs(sums.residual[j]) > UNBALANCED * sums.pulls[j] and matrix.value[entry] > 0.0:
            most = max(most, min(abs(sums.residual[j]), abs(gradient[j])) ** 2 / matrix.value[entry] / 2)
    return most


class OptimalityTest:
    """Measures a point at which the form has just been differentiated."""

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, self._settings = form, settings
        self._sums = _Sums._make([*np.zeros((3, form.n)), *np.zeros((4, form.m))])
        self.residual = self._sums.residual  # the gradient of the Lagrangian at the point last measured

    def measure_with_rounding(self, point: Point, stage: Stage) -> Errors:
        """Where the steps have died away, allow for the gradient that rounding the variables leaves."""
        self._form.load_hessian(point.z, point.y)
        _add_curvature(self._form.kkt.matrix, self._form.units.typical, point.z, self._sums.curvature)
        errors = self.measure(point, stage)
        self._sums.curvature.fill(0.0)
        return errors

    def confirm(self, point: Point, errors: Errors, has_hessian: bool) -> Errors:
        """A variable that is far larger than its guess has a tiny derivative, and only its curvature gives it away."""
        form = self._form
        if not has_hessian:
            form.load_hessian(point.z, point.y)
        share = _promise(form.kkt.matrix, form.gradient, self._sums) / max(errors.size, abs(point.f[0]))
        return (
            errors._replace(error=max(share, errors.error), is_acceptable=False)
            if share > max(WORTH_A_STEP, self._settings.tol)
            else errors
        )

    def measure(self, point: Point, stage: Stage | None = None) -> Errors:
        form, settings, tol = self._form, self._settings, self._settings.tol
        final = Stage(form.omega, form.omega, form.tau, 0.0)
        error, cost, rows, gradient, products, violation, stationarity, size, *others = _measure(
            form.bounds, form.units, stage or final, point, form.kkt.matrix, form.gradient, final, self._sums
        )
        most, most_acceptable = settings.constr_viol_tol, settings.acceptable_constr_viol_tol
        if violation > Settings.tol:
            most = most or IPOPTS_VIOLATION
        if violation > Settings.acceptable_tol:
            most_acceptable = most_acceptable or IPOPTS_ACCEPTABLE_VIOLATION
        is_feasible = violation <= settings.acceptable_tol and rows <= (most_acceptable or rows)
        is_acceptable = (
            is_feasible
            and error <= settings.acceptable_tol
            and gradient <= settings.acceptable_dual_inf_tol
            and products <= settings.acceptable_compl_inf_tol
        )
        # An absolute limit that is exceeded counts as the same multiple of tol.
        if most and violation <= tol < tol * rows / most:
            violation = tol * rows / most
        error = max(
            error, cost, violation, tol * gradient / settings.dual_inf_tol, tol * products / settings.compl_inf_tol
        )
        size = min(size, settings.compl_inf_tol * form.units.objective / tol)
        is_acceptable, is_feasible = is_acceptable or error <= tol, is_feasible or violation <= tol
        return Errors(error, is_acceptable, is_feasible, form.units, violation, stationarity, size, *others)
