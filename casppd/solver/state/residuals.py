"""The residuals of the optimality conditions, each beside the size of the terms that it is made of.

All is in the solver's scaling, unless a name says "users". optimality.py holds these figures against the tolerances.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats
from casppd.compilation import record, subroutine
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


class Rows(NamedTuple):
    violation: float  # relative to each row's size, or to its rounding allowance if that is more
    plain_violation: float  # relative to its size alone
    own_violation: float  # relative to the row's present terms, however small they are
    unmet_violation: float  # the first figure, of the unmet rows alone
    users_violation: float
    primal: float  # Ipopt's inf_pr
    stage_primal: float  # the same of the stage's rows, c + shift - penalty y
    cost: float  # sum |y c|, by which the violation changes f
    unmet_cost: float  # that of the unmet rows alone
    steepest: float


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
    """Call the four methods in their order, at a point where the form is differentiated."""

    gradient: Floats  # of the Lagrangian
    gradient_terms: Floats  # the sum of the absolute values of each entry's terms
    row_terms: Floats  # the same for each row
    size: Floats  # of each variable
    magnitude: Floats  # of each variable, as far as its rounding is allowed for
    _form: Form

    def __init__(self, form: Form) -> None:
        self._form = form
        self.gradient = np.zeros(form.n)
        self.gradient_terms = np.empty(form.n)
        self.row_terms = np.empty(form.m)
        self.size = np.empty(form.n)
        self.magnitude = np.empty(form.n)

    @subroutine
    def of_objective(self, point: Point) -> Objective:
        form, z = self._form, point.z
        sizes, units = form.sizes, form.units
        terms = largest_term = rounding = steepest = users_steepest = extent = 0.0
        for j in range(len(z)):
            slope = abs(form.gradient[j])
            size = present_size(sizes, units, z, j)
            # A variable that has run away would excuse any violation.
            largest_magnitude = (abs(sizes.origin[j]) + sizes.variable[j] / NOISE) / units.variable[j]
            self.size[j] = size
            self.magnitude[j] = min(abs(z[j]), largest_magnitude)
            self.gradient[j] = form.gradient[j]
            self.gradient_terms[j] = slope
            terms += slope * size
            largest_term = max(largest_term, slope * size)
            rounding = max(rounding, slope * abs(z[j]))
            steepest = max(steepest, slope)
            users_steepest = _larger_ratio(users_steepest, slope, units.variable[j])
            extent = max(extent, size)
        return Objective(terms, largest_term, rounding, steepest, users_steepest, extent)

    @subroutine
    def _add_slacks(self, point: Point) -> None:
        matrix, target = self._form.kkt.matrix, self._form.units.target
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
        self._add_slacks(point)
        violation = plain = own = unmet = users = primal = stage_primal = cost = unmet_cost = steepest = 0.0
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
        return Rows(violation, plain, own, unmet, users, primal, stage_primal, cost, unmet_cost, steepest)

    @subroutine
    def of_multipliers(self, point: Point, stage: Stage) -> Multipliers:
        form, bounds, units = self._form, self._form.bounds, self._form.units
        complementarity = stage_complementarity = total_product = total = users_largest = largest_unit = 0.0
        first_slack = len(point.z) - len(form.kkt.matrix.singleton)
        for k in range(len(point.mu)):
            j, mu = bounds.variable[k], point.mu[k]
            product = mu * point.gap[k]
            self.gradient[j] -= bounds.sign[k] * mu
            self.gradient_terms[j] += mu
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
