"""The sums over rows, variables and multipliers from which the optimality test is made. All is scaled."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import subroutine
from casppd.linalg.kkt import Matrix
from casppd.solver.state.form import Units
from casppd.solver.state.point import Bounds, Point
from casppd.solver.state.settings import FEW
from casppd.solver.state.stage import Stage

TERM_SHARE = 1e-6  # of the terms of a sum, which at the default tol allows for 45 units of rounding
MOST_GROWTH = 1e8  # of a variable beyond its typical size, for whose rounding the test allows
MOST_RELIEF = 1e4  # over the objective's largest term, or the multipliers of dependent rows could excuse any gradient
LARGE_MULTIPLIER = 100.0  # above this, the residuals that steer are relative to the multipliers
UNMET = 1e-2  # of a row's own terms
NOISE_SHARE = 1e-8  # of a row's slope, below which its terms may be mere noise


class Sums(NamedTuple):
    residual: Floats  # the gradient of the Lagrangian
    pulls: Floats  # the absolute values of the terms of each of its entries
    curvature: Floats  # |H| times the variables' sizes, or zero while that is not known
    vouched: Floats  # the most that each row's terms may count for; infinite while that is not known
    per_unit: Floats  # z for one of the user's units
    terms: Floats  # the absolute values of each row's terms, or its reach if that is more


class OfObjective(NamedTuple):
    size: float  # F
    share: float  # of one variable in it
    largest_term: float
    mean_slope: float
    users_steepest: float
    largest_z: float


class OfRows(NamedTuple):
    violation: float
    unexcused: float  # without an allowance for rounding
    users_violation: float
    own_violation: float
    primal: float
    stage_primal: float
    cost: float  # sum |y c|, the first-order error in f
    unmet_cost: float
    steepest: float


class OfMultipliers(NamedTuple):
    products: float
    total_product: float
    stage_products: float
    relief: float
    largest_y: float
    users_largest: float


class OfVariables(NamedTuple):
    stationarity: float
    users_dual: float
    dual: float


@subroutine
def _larger_ratio(peak: float, numerator: float, denominator: float) -> float:
    """Seldom divides."""
    return numerator / denominator if numerator > peak * denominator else peak


@subroutine
def add_objective(units: Units, point: Point, gradient: Floats, least_size: float, sums: Sums) -> OfObjective:
    """Begin the sums."""
    terms = total = largest_term = slopes = users_steepest = largest_z = 0.0
    for j in range(len(point.z)):
        slope, extent, per_unit = abs(gradient[j]), max(units.typical[j], abs(point.z[j])), 1.0 / units.variable[j]
        sums.residual[j], sums.pulls[j], sums.per_unit[j] = gradient[j], slope, per_unit
        terms, total = max(terms, slope * abs(point.z[j])), total + slope * abs(point.z[j])
        slopes, users_steepest = slopes + slope, max(users_steepest, slope * per_unit)
        largest_term, largest_z = max(largest_term, slope * extent), max(largest_z, extent)
    value, n = abs(point.f[0]), max(1, len(point.z))
    size = max(min(units.objective, max(value, total, least_size * units.objective)), TERM_SHARE * terms)
    share = min(size, FEW * max(size, value) / n)
    return OfObjective(size, share, max(size, largest_term), slopes / n, users_steepest, largest_z)


@subroutine
def add_rows(units: Units, stage: Stage, point: Point, matrix: Matrix, omega: Floats, sums: Sums) -> OfRows:
    z, column, value, start, sizes = point.z, matrix.column, matrix.value, matrix.row_start, units.typical
    residual, pulls = sums.residual, sums.pulls
    for i in range(len(point.y)):
        sums.terms[i] = abs(units.target[i])
    for entry in matrix.singleton:
        i, j = matrix.row[entry] - len(z), column[entry]
        residual[j] += value[entry] * point.y[i]
        pulls[j] += abs(value[entry] * point.y[i])
        sums.terms[i] += abs(value[entry] * z[j])
    violation = unexcused = absolute = own = primal = stage_primal = cost = unmet_cost = steepest = 0.0
    for i in range(len(point.y)):
        y, unit, terms = point.y[i], units.row[i], sums.terms[i]
        reach = typical = 0.0  # how far one variable moves the row: over its size, and over its typical size
        for entry in range(start[i], start[i + 1]):
            j, slope, pull = column[entry], abs(value[entry]), value[entry] * y
            residual[j] += pull
            pulls[j] += abs(pull)
            term, typical = slope * abs(z[j]), max(typical, slope * sizes[j])
            terms, reach = terms + term, max(reach, term, typical)
            steepest = max(steepest, slope)
        sums.terms[i] = max(terms, reach)
        off, rounding = abs(point.c[i] - omega[i] * y), TERM_SHARE * min(sums.terms[i], sums.vouched[i])
        excused = min(rounding, TERM_SHARE * MOST_GROWTH * max(typical, abs(units.target[i])))
        violation = _larger_ratio(violation, off, max(min(unit, 1.0), excused))
        unexcused = _larger_ratio(unexcused, off, min(unit, 1.0))
        absolute = _larger_ratio(absolute, off, unit)
        if reach > 0.0:
            own = _larger_ratio(own, off, max(terms, NOISE_SHARE * reach))
        worth = abs(y) * max(0.0, off - NOISE_SHARE * rounding)
        cost, unmet_cost = cost + worth, unmet_cost + (worth if off > UNMET * terms else 0.0)
        primal = _larger_ratio(primal, off, max(1.0, rounding))
        stage_off = abs(point.c[i] + stage.shift[i] - stage.penalty[i] * y)
        stage_primal = _larger_ratio(stage_primal, stage_off, max(1.0, rounding))
    return OfRows(violation, unexcused, absolute, own, primal, stage_primal, cost, unmet_cost, steepest)


@subroutine
def add_multipliers(
    bounds: Bounds, units: Units, point: Point, tau: float, stage_tau: float, sums: Sums
) -> OfMultipliers:
    products = total_product = stage_products = total = largest_y = users_largest = 0.0
    for k in range(len(point.mu)):
        j, mu, product = bounds.variable[k], point.mu[k], point.mu[k] * point.gap[k]
        sums.residual[j] -= bounds.sign[k] * mu
        sums.pulls[j] += mu
        products, stage_products = max(products, abs(product - tau)), max(stage_products, abs(product - stage_tau))
        total_product, total = total_product + product, total + mu
        users_largest = max(users_largest, mu * sums.per_unit[j])
    for i in range(len(point.y)):
        size = abs(point.y[i])
        total, largest_y, users_largest = total + size, max(largest_y, size), max(users_largest, size * units.row[i])
    relief = max(1.0, total / max(1, len(point.y) + len(point.mu)) / LARGE_MULTIPLIER)
    return OfMultipliers(products, 0.0 if tau else total_product, stage_products, relief, largest_y, users_largest)


@subroutine
def judge_variables(units: Units, point: Point, objective: OfObjective, sums: Sums) -> OfVariables:
    """From the finished sums."""
    stationarity = absolute = dual = probe = 0.0
    for j in range(len(point.z)):
        off, extent = abs(sums.residual[j]), max(units.typical[j], abs(point.z[j]))
        pulls = min(sums.pulls[j] * extent, MOST_RELIEF * objective.largest_term)
        excused = max(pulls, objective.share, TERM_SHARE * sums.curvature[j] * extent)
        stationarity = _larger_ratio(stationarity, off * extent, excused)
        absolute, dual = max(absolute, off * sums.per_unit[j]), max(dual, off)
        probe += 0.0 * off  # NaN if anything is not finite, which max would overlook
    return OfVariables(stationarity if probe == 0.0 else np.inf, absolute, dual)
