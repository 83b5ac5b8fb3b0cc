"""The optimality test. docs/method.md states it in the user's units; here all is scaled.

It is Ipopt's test of feasibility, stationarity and complementarity, with two changes. Each residual is relative to the
size of its own terms, and the duality gap is tested too, so that the error in f does not grow with the problem.
"""

import math
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, copy, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.matrix import Matrix
from casppd.solver.state.form import Form, Units
from casppd.solver.state.placement import probe_near
from casppd.solver.state.point import Point
from casppd.solver.state.residuals import (
    ROUNDING_SHARE,
    UNMET,
    Glance,
    Multipliers,
    Objective,
    Residuals,
    RoundingTerms,
)
from casppd.solver.state.settings import FEW, Settings
from casppd.solver.state.stage import Stage

ERROR_IN_F = 100.0  # times tol, relative
NEARLY_ZERO = 1e-3  # of its size, below which the objective's error is absolute
OWN_TOLERANCE = 1e4  # times tol, for a residual relative to its present terms alone
USERS_TOLERANCE = 1e3  # times tol, for the gradient in the user's units
CLEAR = 1e-4  # a change of a variable or of the objective, relative to its size, that is clearly more than rounding

# Ipopt's defaults for constr_viol_tol and compl_inf_tol, and for their acceptable namesakes.
IPOPTS_LIMIT, IPOPTS_ACCEPTABLE_LIMIT = 1e-4, 1e-2


class Scaled(NamedTuple):
    """Ipopt's errors in the present scaling, by which the solver steers. No verdict rests on them."""

    primal: float
    dual: float
    complementarity: float
    error: float  # the largest of these three
    stage_error: float  # the same for the present stage
    multiplier_scaling: float
    extent: float  # the largest size of a variable
    steepest: float  # the largest first derivative


class Errors(NamedTuple):
    """What the test finds at a point."""

    error: float  # at most tol at a solution
    own_error: float  # the same for the stricter test by present terms alone, which may be out of reach
    rows_error: float  # the part of these two that comes from the rows
    is_acceptable: bool
    is_feasible: bool  # as far as an acceptable point must be
    needs_allowance: bool  # the rows pass only for their rounding
    # Relative errors.
    violation: float
    own_violation: float
    stationarity: float
    users_gradient: float  # in the user's units, relative to the largest derivative or multiplier
    # The scaling, and figures that are in it.
    units: Units
    size: float  # of the objective
    product_size: float  # times tol, this is the largest gap * mu that passes
    scaled: Scaled


class Tolerances(NamedTuple):
    """One level of the test: a relative tolerance, and absolute limits in the user's units."""

    tol: float
    unmet: float  # the tolerance for a row whose violation is much of its own terms
    violation: float
    gradient: float
    products: float


class _ObjectiveSizes(NamedTuple):
    """What the errors in the objective are held against. Own sizes leave out what it was like at the guess."""

    size: float
    own_size: float
    share: float  # of one variable
    value: float
    gap: float
    own_gap: float


class _Allowance(NamedTuple):
    """The arrays in which the evidence for the rounding allowances is gathered."""

    nearby: Point
    hessian_here: Floats
    terms: RoundingTerms


def _tolerances(settings: Settings) -> tuple[Tolerances, Tolerances]:
    """The strict and the acceptable level. Ipopt's absolute limits hold once the user has loosened a tolerance."""
    limit = IPOPTS_LIMIT if settings.tol > Settings.tol else math.inf
    strict = Tolerances(
        tol=settings.tol,
        unmet=settings.tol,
        violation=settings.constr_viol_tol or limit,
        gradient=settings.dual_inf_tol,
        products=settings.compl_inf_tol or limit,
    )
    is_loosened = settings.acceptable_tol > Settings.acceptable_tol
    limit = IPOPTS_ACCEPTABLE_LIMIT if is_loosened else math.inf
    acceptable = Tolerances(
        tol=settings.acceptable_tol,
        unmet=settings.acceptable_tol if is_loosened else settings.tol,
        violation=settings.acceptable_constr_viol_tol or limit,
        gradient=settings.acceptable_dual_inf_tol,
        products=settings.acceptable_compl_inf_tol or limit,
    )
    return strict, acceptable if acceptable.tol >= strict.tol else strict


@subroutine
def _with_limits(level: Tolerances, relative: float, violation: float, gradient: float, products: float) -> float:
    """The error at this level. An absolute limit that is exceeded counts as the same multiple of tol."""
    excess = max(violation / level.violation, gradient / level.gradient, products / level.products)
    return max(relative, level.tol * excess)


@subroutine
def _objective_sizes(form: Form, point: Point, objective: Objective) -> _ObjectiveSizes:
    """The objective's size is how far the variables move it, here or at the guess, but at most the user's unit."""
    users_unit = form.units.objective
    present_terms = max(objective.terms, form.curvature * users_unit)
    terms = max(present_terms, form.sizes.objective * users_unit) or users_unit
    size = max(min(terms, users_unit), ROUNDING_SHARE * objective.rounding)
    own_size = min(size, OWN_TOLERANCE * present_terms) or size
    share = min(size, terms * FEW / max(1, form.n))
    # A small value of f tightens the test of the duality gap, and a large one excuses nothing.
    value = min(abs(point.f[0]), terms)
    gap = ERROR_IN_F * max(value, NEARLY_ZERO * size)
    own_gap = ERROR_IN_F * max(value, NEARLY_ZERO * own_size)
    return _ObjectiveSizes(size, own_size, share, value, gap, own_gap)


@subroutine
def _scaled(objective: Objective, rows: Glance, multipliers: Multipliers, largest_gradient: float) -> Scaled:
    dual = largest_gradient / multipliers.scaling
    complementarity = multipliers.complementarity / multipliers.scaling
    stage_complementarity = multipliers.stage_complementarity / multipliers.scaling
    return Scaled(
        primal=rows.primal,
        dual=dual,
        complementarity=complementarity,
        error=max(rows.primal, dual, complementarity),
        stage_error=max(rows.stage_primal, dual, stage_complementarity),
        multiplier_scaling=multipliers.scaling,
        extent=objective.extent,
        steepest=max(rows.steepest, objective.steepest / FEW),
    )


@subroutine
def _own_share(sizes: _ObjectiveSizes) -> float:
    return sizes.share * sizes.own_size / sizes.size


@subroutine
def _own_product_size(sizes: _ObjectiveSizes, multipliers: Multipliers) -> float:
    """A steep inequality with a multiplier is to be active in the user's units too."""
    steep_size = max(1.0 / OWN_TOLERANCE, USERS_TOLERANCE / multipliers.largest_unit)
    return min(sizes.own_size, FEW * _own_share(sizes), steep_size)


@kernel
def _add_hessian_terms(matrix: Matrix, magnitude: Floats, terms: Floats) -> None:
    for entry in range(matrix.jacobian_start):
        row, column = matrix.row[entry], matrix.column[entry]
        terms[row] += abs(matrix.value[entry]) * magnitude[column]
        if row != column:
            terms[column] += abs(matrix.value[entry]) * magnitude[row]


@record
class OptimalityTest:
    """Measures a point at which the form has just been differentiated."""

    tol: float
    residuals: Residuals  # at the point last measured
    _form: Form
    _strict: Tolerances
    _acceptable: Tolerances
    _users_stage: Stage
    _allowance: _Allowance | None  # made when it is first needed

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form = form
        self.tol = settings.tol
        self.residuals = Residuals(form)
        self._strict, self._acceptable = _tolerances(settings)
        self._users_stage = Stage(form.omega, 0.0, np.zeros(0))
        self._allowance = None

    @kernel
    def measure(self, point: Point, stage: Stage) -> Errors:
        """The whole test is run only if the rows may pass it."""
        violation = self.residuals.clear_violation(point, self._acceptable.tol)
        if violation > 0.0:
            return self._glance(point, stage, violation)
        errors = self._judge(point, stage, None)
        return self.measure_with_rounding(point, stage) if errors.needs_allowance else errors

    @kernel
    def measure_final(self, point: Point) -> Errors:
        """Where there is no stage but the user's own problem."""
        self._users_stage.tau = self._form.tau
        return self.measure(point, self._users_stage)

    def _make_allowance(self) -> _Allowance:
        form = self._form
        terms = RoundingTerms(np.empty(form.m), np.empty(form.n))
        self._allowance = _Allowance(form.new_point(), np.empty(form.n), terms)
        return self._allowance

    @kernel
    def measure_with_rounding(self, point: Point, stage: Stage) -> Errors:
        """Allow for what rounding the variables leaves in the rows and in the gradient.

        Beside a singularity the derivatives are huge, and would excuse anything. So each counts only as far as a
        point nearby has it too.
        """
        allowance = self._allowance
        if allowance is None:
            allowance = self._make_allowance()
        nearby, hessian_here, terms = allowance.nearby, allowance.hessian_here, allowance.terms
        copy(point.data, nearby.data)
        probe_near(self._form.bounds, nearby, CLEAR)
        if self._measure_terms(nearby, stage, terms.hessian):
            copy(self.residuals.row_terms, terms.rows)
        else:
            fill(terms.rows, 0.0)
        self._measure_terms(point, stage, hessian_here)
        for j in range(len(hessian_here)):
            terms.hessian[j] = min(terms.hessian[j], hessian_here[j])
        return self._judge(point, stage, terms)

    @kernel
    def _measure_terms(self, point: Point, stage: Stage, hessian_terms: Floats) -> bool:
        """Those of the rows, and of the Hessian times z. False, and zero, if the form cannot be differentiated."""
        form, residuals = self._form, self.residuals
        fill(hessian_terms, 0.0)
        if not form.differentiate(point):
            return False
        form.load_hessian(point)
        self._judge(point, stage, None)
        magnitude = residuals.magnitude
        for j in range(len(magnitude)):
            # A variable near zero is still rounded where the model adds something of its size to it.
            size = min(residuals.size[j], max(1.0, abs(form.sizes.origin[j])) / form.units.variable[j])
            magnitude[j] = max(magnitude[j], size)
        _add_hessian_terms(form.kkt.matrix, magnitude, hessian_terms)
        return True

    @kernel
    def confirm(self, errors: Errors) -> Errors:
        """Refuse the point just measured if Newton's step in a single variable would clearly lower f.

        A variable that is far larger than its guess has a tiny derivative, and only its curvature gives it away.
        The form holds a Hessian of this point or of the one before.
        """
        matrix, residuals, gradient = self._form.kkt.matrix, self.residuals, self._form.gradient
        fall = 0.0
        for entry in matrix.on_diagonal:
            j, curvature = matrix.row[entry], matrix.value[entry]
            residual = abs(residuals.gradient[j])
            if curvature > 0.0 and residual > UNMET * residuals.gradient_terms[j]:
                fall = max(fall, min(residual, abs(gradient[j])) ** 2 / curvature / 2)
        share = fall / errors.size
        return self._refused(errors, share) if share > max(CLEAR, self._acceptable.tol) else errors

    def _refused(self, errors: Errors, error: float) -> Errors:
        return errors._replace(error=max(error, errors.error), is_acceptable=False)

    @subroutine
    def _product_size(self, sizes: _ObjectiveSizes, multipliers: Multipliers) -> float:
        form, strict = self._form, self._strict
        gap_for_each_bound = sizes.own_gap / max(1, len(form.bounds.sign))
        users_limit = strict.products * form.units.objective / strict.tol
        return min(_own_product_size(sizes, multipliers), gap_for_each_bound, users_limit)

    @subroutine
    def _glance(self, point: Point, stage: Stage, violation: float) -> Errors:
        """At a point whose violation rules out any verdict. Ipopt's scaled errors stand in for the others."""
        form, residuals = self._form, self.residuals
        objective = residuals.of_objective(point)
        rows = residuals.glance_at_rows(point, stage)
        multipliers = residuals.of_multipliers(point, stage)
        sizes = _objective_sizes(form, point, objective)
        scaled = _scaled(objective, rows, multipliers, largest(residuals.gradient))
        error = max(violation, scaled.error)
        return Errors(
            error=error,
            own_error=error,
            rows_error=violation,
            is_acceptable=False,
            is_feasible=False,
            needs_allowance=False,
            violation=violation,
            own_violation=violation,
            stationarity=scaled.dual,
            users_gradient=math.inf,
            units=form.units,
            size=max(sizes.size, sizes.value),
            product_size=self._product_size(sizes, multipliers),
            scaled=scaled,
        )

    @kernel
    def _judge(self, point: Point, stage: Stage, rounding: RoundingTerms | None) -> Errors:
        form, residuals, strict, acceptable = self._form, self.residuals, self._strict, self._acceptable
        users_unit = form.units.objective
        objective = residuals.of_objective(point)
        rows = residuals.of_rows(point, stage, rounding)
        multipliers = residuals.of_multipliers(point, stage)
        sizes = _objective_sizes(form, point, objective)
        users_slope = max(users_unit, objective.users_steepest)
        largest_term = max(sizes.size, objective.largest_term)
        gradient = residuals.of_gradient(sizes.share, _own_share(sizes), largest_term, FEW * users_slope, rounding)

        # The three errors in the user's units, as Ipopt's absolute limits see them.
        users_primal = rows.users_violation
        users_dual = gradient.users_dual / users_unit
        users_products = multipliers.complementarity / users_unit

        # The strict level.
        relative = max(rows.violation, gradient.stationarity, multipliers.complementarity / sizes.size)
        products = 0.0 if form.tau else multipliers.total_product
        duality_gap = (products + rows.cost) / sizes.gap
        error = _with_limits(strict, max(relative, duality_gap), users_primal, users_dual, users_products)
        violation = _with_limits(strict, rows.violation, users_primal, 0.0, 0.0)

        # The acceptable level. Rows that disagree slightly have huge multipliers, so its gap counts only unmet rows.
        unmet_gap = (products + rows.unmet_cost) / sizes.gap
        users_gradient = gradient.users_dual / max(users_slope, multipliers.users_largest)
        loose_violation = max(rows.violation, rows.unmet_violation * acceptable.tol / acceptable.unmet)
        loose = max(relative, loose_violation, unmet_gap, users_gradient / USERS_TOLERANCE)
        acceptable_error = _with_limits(acceptable, loose, users_primal, users_dual, users_products)
        acceptable_violation = _with_limits(acceptable, loose_violation, users_primal, 0.0, 0.0)
        is_nearly_feasible = acceptable_violation <= acceptable.tol and rows.unmet_cost <= sizes.gap
        is_feasible = violation <= strict.tol or is_nearly_feasible

        own_error = max(
            rows.own_violation / OWN_TOLERANCE,
            gradient.own_stationarity,
            users_gradient / FEW,
            multipliers.complementarity / _own_product_size(sizes, multipliers),
            products / sizes.own_gap,
        )
        return Errors(
            error=error,
            own_error=own_error,
            rows_error=max(violation, rows.cost / sizes.gap, rows.own_violation / OWN_TOLERANCE),
            is_acceptable=error <= strict.tol or acceptable_error <= acceptable.tol,
            is_feasible=is_feasible,
            needs_allowance=is_feasible and rows.plain_violation > max(rows.violation, strict.tol),
            violation=violation,
            own_violation=rows.own_violation,
            stationarity=gradient.stationarity,
            users_gradient=users_gradient,
            units=form.units,
            size=max(sizes.size, sizes.value),
            product_size=self._product_size(sizes, multipliers),
            scaled=_scaled(objective, rows.scaled, multipliers, gradient.dual),
        )
