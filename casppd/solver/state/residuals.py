"""The residuals of the optimality conditions, each beside the size of the terms that it is made of.

All is in the solver's scaling, unless a name says "users". optimality.py holds these figures against the tolerances.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, copy, largest
from casppd.compilation import record, subroutine
from casppd.linalg.matrix import add_transposed
from casppd.solver.state.form import Form, present_size
from casppd.solver.state.point import Point
from casppd.solver.state.stage import Stage

ROUNDING_SHARE = 1e-6  # of the terms of a sum. Times the default tol, this allows for 45 units of rounding.
MOST_CANCELLATION = 1e4  # of the objective's terms by the multipliers', or dependent rows could excuse any gradient
UNMET = 0.01  # a violation, relative to the row's present terms
LARGE_MULTIPLIER = 100.0  # Ipopt's s_max


class RoundingTerms(NamedTuple):
    """Evidence for the rounding allowances, which is gathered only where the verdict depends on it."""

    rows: Floats  # the most that a row's terms may count for
    hessian: Floats  # |H| times the magnitudes


class Objective(NamedTuple):
    terms: float  # the sum of |df/dz| times each variable's size
    largest_term: float
    rounding: float  # the largest |df/dz| |z|, through which rounding z reaches f
    steepest: float
    users_steepest: float
    extent: float  # the largest size of a variable


class Glance(NamedTuple):
    """What the rows show without the sizes of their terms."""

    primal: float  # Ipopt's inf_pr
    stage_primal: float  # the same of the stage's rows, c + shift - penalty y
    steepest: float


class Rows(NamedTuple):
    scaled: Glance  # with their rounding taken off
    violation: float  # relative to each row's size, or to its rounding allowance if that is more
    plain_violation: float  # relative to its size alone
    own_violation: float  # relative to the row's present terms, however small they are
    unmet_violation: float  # the first figure, of the unmet rows alone
    users_violation: float
    cost: float  # sum |y c|, by which the violation changes f
    unmet_cost: float  # that of the unmet rows alone


class Multipliers(NamedTuple):
    complementarity: float  # the largest gap * mu, less the user's tau
    stage_complementarity: float
    total_product: float
    scaling: float  # Ipopt's s_d, which is above 1 where the multipliers are large
    users_largest: float
    largest_unit: float  # the user's unit of a row, for the slack that has been scaled down most


class Gradient(NamedTuple):
    """Of the Lagrangian."""

    stationarity: float  # relative to each entry's terms, or to the variable's share of the objective
    own_stationarity: float  # the same, if the objective had only the size that it has here
    dual: float  # Ipopt's inf_du
    users_dual: float


@subroutine
def _larger_ratio(peak: float, numerator: float, denominator: float) -> float:
    """max(peak, numerator / denominator), which seldom has to divide."""
    return numerator / denominator if numerator > peak * denominator else peak


@record
class Residuals:
    """Use it at a point where the form is differentiated.

    Call `of_objective`, `of_rows`, `of_multipliers` and `of_gradient` in this order for the whole test. A glance takes
    `glance_at_rows` for the second and omits the last, and so does without the sizes of all terms.
    """

    gradient: Floats  # of the Lagrangian
    gradient_terms: Floats  # the sum of the absolute values of each entry's terms
    row_terms: Floats  # the same for each row
    size: Floats  # of each variable
    magnitude: Floats  # of each variable, as far as its rounding is allowed for
    _form: Form

    def __init__(self, form: Form) -> None:
        self._form = form
        take = form.scratch.take
        self.gradient, self.gradient_terms = take(form.n), take(form.n)
        self.size, self.magnitude = take(form.n), take(form.n)
        self.row_terms = take(form.m)

    @subroutine
    def of_objective(self, point: Point) -> Objective:
        form, z = self._form, point.z
        sizes, units = form.sizes, form.units
        terms = largest_term = rounding = steepest = users_steepest = extent = 0.0
        for j in range(len(z)):
            slope = abs(form.gradient[j])
            size = present_size(sizes, units, z, j)
            self.size[j] = size
            terms += slope * size
            largest_term = max(largest_term, slope * size)
            rounding = max(rounding, slope * abs(z[j]))
            steepest = max(steepest, slope)
            users_steepest = _larger_ratio(users_steepest, slope, units.variable[j])
            extent = max(extent, size)
        return Objective(terms, largest_term, rounding, steepest, users_steepest, extent)

    @subroutine
    def _magnitude(self, z: Floats, j: int) -> float:
        """A variable that has run away would excuse any violation."""
        sizes = self._form.sizes
        return min(abs(z[j]), (abs(sizes.origin[j]) + sizes.variable[j] * (1.0 / NOISE)) / self._form.units.variable[j])

    @subroutine
    def clear_violation(self, point: Point, limit: float) -> float:
        """The relative violation, if the worst row alone shows it to be above the limit, and otherwise zero."""
        form, matrix = self._form, self._form.kkt.matrix
        unit, violation, worst = form.units.row, 0.0, 0
        for i in range(len(point.y)):
            residual = abs(point.c[i] - form.omega[i] * point.y[i])
            least_size = unit[i] * min(1.0, form.sizes.row[i])
            if residual > violation * least_size:
                violation, worst = residual / least_size, i
        if violation <= limit:
            return 0.0
        terms = abs(form.units.target[worst])
        for entry in range(matrix.row_start[worst], matrix.row_start[worst + 1]):
            terms += abs(matrix.value[entry] * point.z[matrix.column[entry]])
        terms += largest(point.z)  # for its slack, if it has one
        residual = abs(point.c[worst] - form.omega[worst] * point.y[worst])
        return violation if residual > limit * max(unit[worst], ROUNDING_SHARE * terms) else 0.0

    @subroutine
    def glance_at_rows(self, point: Point, stage: Stage) -> Glance:
        form = self._form
        copy(form.gradient, self.gradient)
        add_transposed(form.kkt.matrix, form.n, point.y, self.gradient)
        primal = stage_primal = 0.0
        for i in range(len(point.y)):
            primal = max(primal, abs(point.c[i] - form.omega[i] * point.y[i]))
            stage_primal = max(stage_primal, abs(point.c[i] + stage.shift[i] - stage.penalty[i] * point.y[i]))
        return Glance(primal, stage_primal, largest(form.kkt.jacobian))

    @subroutine
    def _begin_terms(self, point: Point) -> None:
        """With those of the objective, the bounds, the right-hand sides and the slacks."""
        form, matrix, target = self._form, self._form.kkt.matrix, self._form.units.target
        for j in range(len(point.z)):
            self.magnitude[j] = self._magnitude(point.z, j)
            self.gradient[j] = form.gradient[j]
            self.gradient_terms[j] = abs(form.gradient[j])
        for k in range(len(point.mu)):
            self.gradient_terms[form.bounds.variable[k]] += point.mu[k]
        for i in range(len(target)):
            self.row_terms[i] = abs(target[i])
        for entry in matrix.singleton:
            i = matrix.row[entry] - len(point.z)
            j = matrix.column[entry]
            self.gradient[j] -= point.y[i]
            self.gradient_terms[j] += abs(point.y[i])
            self.row_terms[i] += self.magnitude[j]

    @subroutine
    def of_rows(self, point: Point, stage: Stage, limits: RoundingTerms | None) -> Rows:
        form, matrix, unit = self._form, self._form.kkt.matrix, self._form.units.row
        gradient, gradient_terms, size, magnitude = self.gradient, self.gradient_terms, self.size, self.magnitude
        self._begin_terms(point)
        violation = plain = own = unmet = users = 0.0
        primal = stage_primal = steepest = 0.0
        cost = unmet_cost = 0.0
        for i in range(len(point.y)):
            y = point.y[i]
            terms = self.row_terms[i]
            reach = 0.0  # how far one variable moves the row over its size
            for entry in range(matrix.row_start[i], matrix.row_start[i + 1]):
                j, slope = matrix.column[entry], matrix.value[entry]
                gradient[j] += slope * y
                gradient_terms[j] += abs(slope * y)
                terms += abs(slope) * magnitude[j]
                reach = max(reach, abs(slope) * size[j])
                steepest = max(steepest, abs(slope))
            self.row_terms[i] = terms

            residual = abs(point.c[i] - form.omega[i] * y)
            row_size = min(unit[i], max(form.sizes.row[i] * unit[i], reach))
            allowance = ROUNDING_SHARE * (terms if limits is None else min(terms, limits.rows[i]))
            violation = _larger_ratio(violation, residual, max(row_size, allowance))
            plain = _larger_ratio(plain, residual, row_size)
            users = _larger_ratio(users, residual, unit[i])
            if reach > 0.0:
                own = _larger_ratio(own, residual, max(terms, NOISE * reach))

            rounding = NOISE * allowance
            stage_residual = abs(point.c[i] + stage.shift[i] - stage.penalty[i] * y)
            stage_primal = max(stage_primal, stage_residual - rounding)
            beyond_rounding = max(0.0, residual - rounding)
            primal = max(primal, beyond_rounding)
            cost += abs(y) * beyond_rounding
            if residual > UNMET * terms:
                unmet = _larger_ratio(unmet, residual, row_size)
                unmet_cost += abs(y) * beyond_rounding
        return Rows(
            scaled=Glance(primal, stage_primal, steepest),
            violation=violation,
            plain_violation=plain,
            own_violation=own,
            unmet_violation=unmet,
            users_violation=users,
            cost=cost,
            unmet_cost=unmet_cost,
        )

    @subroutine
    def of_multipliers(self, point: Point, stage: Stage) -> Multipliers:
        form, bounds, units = self._form, self._form.bounds, self._form.units
        complementarity = stage_complementarity = total_product = total = users_largest = largest_unit = 0.0
        first_slack = len(point.z) - len(form.kkt.matrix.singleton)
        for k in range(len(point.mu)):
            j, mu = bounds.variable[k], point.mu[k]
            product = mu * point.gap[k]
            self.gradient[j] -= bounds.sign[k] * mu
            complementarity = max(complementarity, abs(product - form.tau))
            stage_complementarity = max(stage_complementarity, abs(product - stage.tau))
            total_product += product
            total += mu
            users_largest = _larger_ratio(users_largest, mu, units.variable[j])
            if j >= first_slack:
                largest_unit = max(largest_unit, units.variable[j])
        for i in range(len(point.y)):
            total += abs(point.y[i])
            users_largest = max(users_largest, abs(point.y[i]) * units.row[i])
        mean = total / max(1, len(point.y) + len(point.mu))
        scaling = max(1.0, mean / LARGE_MULTIPLIER)
        return Multipliers(complementarity, stage_complementarity, total_product, scaling, users_largest, largest_unit)

    @subroutine
    def of_gradient(
        self, share: float, own_share: float, largest_term: float, users_limit: float, rounding: RoundingTerms | None
    ) -> Gradient:
        """Each variable has this `share` of the objective, but no more than a slope of `users_limit` would give it."""
        unit, slope = self._form.units.variable, self._form.gradient
        stationarity = own = dual = users = total = 0.0
        for j in range(len(unit)):
            # Huge multipliers can swallow the objective's slope, and then cancel exactly.
            swallowed = min(abs(slope[j]), EPSILON * self.gradient_terms[j])
            residual = max(abs(self.gradient[j]), swallowed)
            size = self.size[j]
            terms = min(self.gradient_terms[j] * size, MOST_CANCELLATION * largest_term)
            allowance = terms if rounding is None else max(terms, ROUNDING_SHARE * rounding.hessian[j] * size)
            its_share = min(share, users_limit * unit[j] * size)
            stationarity = _larger_ratio(stationarity, residual * size, max(allowance, its_share))
            own = _larger_ratio(own, residual * size, max(allowance, own_share))
            dual = max(dual, residual)
            users = _larger_ratio(users, residual, unit[j])
            total += abs(self.gradient[j])  # max overlooks a NaN, and a sum does not
        return Gradient(stationarity if total < np.inf else np.inf, own, dual, users)
