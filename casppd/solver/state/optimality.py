"""The optimality test, which judges each variable and row by its own terms, and the residuals that steer the solver.

docs/method.md states the test in the user's units. Here all is scaled.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, filled
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.kkt import Matrix
from casppd.solver.state.form import Form, Units
from casppd.solver.state.point import Point, new_point, push_inside
from casppd.solver.state.residuals import MOST_GROWTH, Sums, add_multipliers, add_objective, add_rows, judge_variables
from casppd.solver.state.settings import Settings
from casppd.solver.state.stage import Stage

ERROR_IN_F = 100.0  # times tol, relative
NEARLY_ZERO = 1e5  # times tol and its size, below which the objective's error is absolute
FINAL_TAU = 0.1  # of the tolerance
FINAL_GAP = 0.5  # of the error allowed in f
NEARBY = 1e-6  # relative distance of the point whose derivatives must agree with an allowance for rounding
UNBALANCED, WORTH_A_STEP = 0.01, 1e-4  # of a variable's terms, and of the objective
DEFAULT_TOL, DEFAULT_ACCEPTABLE_TOL = Settings.tol, Settings.acceptable_tol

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
    size: float  # of the scaled objective
    product_size: float  # times tol, each bound's gap times its multiplier passes the test
    leans_on_rounding: bool  # the rows do, to pass
    # What the test does not demand, since it may be out of reach.
    plain_gradient: float  # in the user's units, relative to the largest derivative or multiplier
    own_violation: float  # relative to the row's terms alone
    # Scaled.
    cost: float  # of the violation, at the multipliers' prices
    primal: float
    dual: float
    complementarity: float
    stage_primal: float
    stage_complementarity: float
    largest_y: float
    largest_z: float
    steepest_row: float
    objective_slope: float
    scaled: float  # the largest of primal, dual and complementarity


class _Limits(NamedTuple):
    """The settings that bear on the test. A limit on the violation is zero if there is none."""

    tol: float
    violation: float
    gradient: float
    products: float


@kernel
def final_tau(form: Form, tol: float, size: float) -> float:
    """The user's barrier weight, or one that passes the test, for this `product_size`."""
    return form.tau or FINAL_TAU * tol * min(1.0, size)


@subroutine
def _most_violation(limits: _Limits, violation: float, default_tol: float, ipopts: float) -> float:
    return limits.violation if limits.violation else ipopts if violation > default_tol else np.inf


@kernel
def _add_curvature(matrix: Matrix, typical: Floats, z: Floats, curvature: Floats) -> None:
    for entry in range(matrix.jacobian_start):
        row, column = matrix.row[entry], matrix.column[entry]
        for i, j in ((row, column), (column, row)):
            size = min(max(typical[j], abs(z[j])), MOST_GROWTH * typical[j])
            curvature[i] += abs(matrix.value[entry]) * size / (2.0 if i == j else 1.0)


@subroutine
def _promise(matrix: Matrix, gradient: Floats, sums: Sums) -> float:
    """The most that Newton's step in one variable would lower f, where nothing balances its derivative."""
    most = 0.0
    for entry in matrix.on_diagonal:
        j = matrix.row[entry]
        if abs(sums.residual[j]) > UNBALANCED * sums.pulls[j] and matrix.value[entry] > 0.0:
            most = max(most, min(abs(sums.residual[j]), abs(gradient[j])) ** 2 / matrix.value[entry] / 2)
    return most


@record
class OptimalityTest:
    """Measures a point at which the form has just been differentiated."""

    _form: Form
    _sums: Sums
    _strict: _Limits
    _acceptable: _Limits

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, n = form, form.n
        self._sums = Sums(np.zeros(n), np.empty(n), np.zeros(n), filled(form.m, np.inf), np.empty(n), np.empty(form.m))
        self.residual = self._sums.residual  # the gradient of the Lagrangian at the point last measured
        self._strict = _Limits(
            settings.tol, settings.constr_viol_tol or 0.0, settings.dual_inf_tol, settings.compl_inf_tol
        )
        self._acceptable = _Limits(
            settings.acceptable_tol,
            settings.acceptable_constr_viol_tol or 0.0,
            settings.acceptable_dual_inf_tol,
            settings.acceptable_compl_inf_tol,
        )

    def measure_with_rounding(self, point: Point, stage: Stage) -> Errors:
        """Allow for what rounding the variables leaves in the rows and in the gradient.

        Beside a singularity the derivatives are huge, and would excuse anything. So each counts only as far as a
        point nearby has it too.
        """
        form, sums = self._form, self._sums
        nearby = new_point(form.n, form.m, len(point.gap))
        nearby.data[:] = point.data
        shifts = np.random.default_rng(0).uniform(-NEARBY, NEARBY, form.n)
        nearby.z[:] += shifts * np.maximum(np.abs(point.z), form.units.typical)
        push_inside(form.bounds, nearby.z, nearby.gap, NEARBY)
        vouched, curvatures = np.zeros(form.m), np.zeros((2, form.n))
        for at, curvature in zip((nearby, point), curvatures, strict=True):
            if form.differentiate(at):
                form.load_hessian(at)
                _add_curvature(form.kkt.matrix, form.units.typical, at.z, curvature)
                if at is nearby:
                    self._judge(nearby, stage)
                    vouched[:] = sums.terms
        sums.vouched[:], sums.curvature[:] = vouched, curvatures.min(axis=0)
        errors = self._judge(point, stage)
        sums.vouched[:], sums.curvature[:] = np.inf, 0.0
        return errors

    def _refuted(self, errors: Errors, share: float) -> Errors:
        return errors._replace(error=max(share, errors.error), is_acceptable=False)

    @kernel
    def confirm(self, point: Point, errors: Errors, has_hessian: bool) -> Errors:
        """A variable that is far larger than its guess has a tiny derivative, and only its curvature gives it away."""
        form = self._form
        if not has_hessian:
            form.load_hessian(point)
        share = _promise(form.kkt.matrix, form.gradient, self._sums) / max(errors.size, abs(point.f[0]))
        return self._refuted(errors, share) if share > max(WORTH_A_STEP, self._strict.tol) else errors

    def measure_final(self, point: Point) -> Errors:
        """Where there is no stage but the user's own problem."""
        return self.measure(point, Stage(self._form.omega, self._form.omega, self._form.tau, 0.0))

    @kernel
    def measure(self, point: Point, stage: Stage) -> Errors:
        errors = self._judge(point, stage)
        return self.measure_with_rounding(point, stage) if errors.leans_on_rounding else errors

    @kernel
    def _judge(self, point: Point, stage: Stage) -> Errors:
        form, sums, strict, loose = self._form, self._sums, self._strict, self._acceptable
        units, weight, tol = form.units, form.units.objective, strict.tol
        objective = add_objective(units, point, form.gradient, max(form.first_size, form.curvature), sums)
        rows = add_rows(units, stage, point, form.kkt.matrix, form.omega, sums)
        multipliers = add_multipliers(form.bounds, units, point, form.tau, stage.tau, sums)
        variables = judge_variables(units, point, objective, sums)

        violation, gradient, products = rows.violation, variables.users_dual / weight, multipliers.products / weight
        # The products and sum |y c| make the duality gap, which bounds the error in f.
        nearly_zero = min(1.0, NEARLY_ZERO * max(tol, DEFAULT_TOL)) * objective.size
        allowed = ERROR_IN_F * max(abs(point.f[0]), nearly_zero)
        for_each_bound = FINAL_GAP / FINAL_TAU * allowed / max(1, len(point.mu))
        # Rows that disagree slightly have huge multipliers, so only unmet ones keep a point from being acceptable.
        in_f = (multipliers.total_product + rows.unmet_cost) / allowed
        error = max(violation, variables.stationarity, multipliers.products / objective.size, in_f)
        most = _most_violation(loose, violation, DEFAULT_ACCEPTABLE_TOL, IPOPTS_ACCEPTABLE_VIOLATION)
        is_feasible = violation <= loose.tol and rows.users_violation <= most and rows.unmet_cost <= allowed
        is_acceptable = is_feasible and error <= loose.tol and gradient <= loose.gradient and products <= loose.products
        # An absolute limit that is exceeded counts as the same multiple of tol.
        most = _most_violation(strict, violation, DEFAULT_TOL, IPOPTS_VIOLATION)
        if violation <= tol < tol * rows.users_violation / most:
            violation = tol * rows.users_violation / most
        error = max(error, (multipliers.total_product + rows.cost) / allowed)
        error = max(error, violation, tol * gradient / strict.gradient, tol * products / strict.products)
        is_acceptable, is_feasible = is_acceptable or error <= tol, is_feasible or violation <= tol
        dual, complementarity = variables.dual / multipliers.relief, multipliers.products / multipliers.relief
        return Errors(
            error=error,
            is_acceptable=is_acceptable,
            is_feasible=is_feasible,
            units=units,
            violation=violation,
            stationarity=variables.stationarity,
            size=objective.size,
            product_size=min(objective.size, for_each_bound, strict.products * weight / tol),
            leans_on_rounding=is_feasible & (rows.unexcused > max(rows.violation, min(tol, loose.tol))),
            plain_gradient=variables.users_dual / max(weight, objective.users_steepest, multipliers.users_largest),
            own_violation=rows.own_violation,
            cost=rows.cost,
            primal=rows.primal,
            dual=dual,
            complementarity=complementarity,
            stage_primal=rows.stage_primal,
            stage_complementarity=multipliers.stage_products / multipliers.relief,
            largest_y=multipliers.largest_y,
            largest_z=objective.largest_z,
            steepest_row=rows.steepest,
            objective_slope=objective.mean_slope,
            scaled=max(rows.primal, dual, complementarity),
        )
