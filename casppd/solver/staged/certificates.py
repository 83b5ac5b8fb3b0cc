"""Certificates that a problem is infeasible or unbounded. Each sum is held against its own rounding."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, Indices, largest
from casppd.linalg.exact import exact_transposed
from casppd.linalg.kkt import Inertia
from casppd.solver.staged.multipliers import SIGN_ROUNDS, solve_least_squares
from casppd.solver.staged.penalty import TIGHT, TIGHTEST
from casppd.solver.state.form import Form, Units, convert
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.optimality import CLEAR
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place, place_in
from casppd.solver.state.point import FAR, Point, push_inside
from casppd.solver.state.residuals import UNMET
from casppd.solver.state.verdict import DIVERGED

LONG_ROUNDING = 1e3 * EPSILON  # relative to the terms of a sum that may have many


class Escape(NamedTuple):
    """What a run that went far, and kept falling, has shown."""

    is_ray: bool  # there is a feasible point beyond all sizes, with a far lower objective
    is_along_rows: bool  # the rows nearly hold where the run ended


def _entries(form: Form) -> tuple[Indices, Indices]:
    """The rows and columns of the Jacobian."""
    matrix = form.kkt.matrix
    entries = slice(matrix.jacobian_start, matrix.jacobian_end)
    return matrix.row[entries] - form.n, matrix.column[entries]


def _row_terms(form: Form, point: Point) -> Floats:
    row, column = _entries(form)
    return np.abs(form.units.target) + np.bincount(row, np.abs(form.kkt.jacobian * point.z[column]), form.m)


def violates_curved_rows(form: Form, point: Point) -> bool:
    violation = np.abs(point.c)
    return not form.affine_rows()[violation > CLEAR * largest(violation)].all()


def is_violation_convex(form: Form, monitor: Monitor, point: Point) -> bool:
    """Whether the violated rows seem to be convex. A single one is so at any local minimum, so the guess must agree."""
    if not form.has_hessian:
        return False
    weights = point.c / largest(point.c)
    guess = place(form, form.guess, COLD_PUSH)
    return guess is not None and all(_is_sum_convex(form, monitor, where, weights) for where in (guess, point))


def _is_sum_convex(form: Form, monitor: Monitor, point: Point, weights: Floats) -> bool:
    """Whether the rows' Hessians, with these weights, add up to a semidefinite matrix."""
    kkt = form.kkt
    point.y[:] = weights
    form.objective_weight = 0.0
    form.load_hessian(point)
    form.objective_weight = 1.0
    if not kkt.hessian.any():
        return False  # the rows are made of straight pieces, of which this shows only one
    # Under so weak a penalty the Jacobian has no say in the inertia.
    kkt.diagonal[: form.n] = CLEAR * largest(kkt.hessian)
    kkt.diagonal[form.n :] = -1.0 / TIGHTEST
    monitor.check_clock()
    monitor.factorisations += 1
    return kkt.factorise(False) is Inertia.CONVEX


def _room_against(form: Form, point: Point, slope: Floats) -> Floats:
    """How far each variable can move against its slope before it meets a bound."""
    bounds = form.bounds
    room = np.where(slope != 0.0, np.inf, 0.0)
    is_ahead = bounds.sign * slope[bounds.variable] > 0.0
    room[bounds.variable[is_ahead]] = point.gap[is_ahead]
    return room


def _least_squares(form: Form, monitor: Monitor, slope: Floats, weight: Floats, penalty: Floats) -> Floats | None:
    """The y that minimises |slope + J'y|^2 / weight + penalty |y|^2."""
    kkt, rows = form.kkt, slice(form.n, form.n + form.m)
    kkt.diagonal[: form.n] = weight
    kkt.diagonal[rows] = -penalty
    right, solution = np.zeros((2, kkt.size))
    right[: form.n] = -slope
    return solution[rows] if solve_least_squares(form, monitor, right, solution) else None


def rows_conflict(form: Form, monitor: Monitor, point: Point) -> bool:
    """Whether some combination y'c of affine rows is positive everywhere within the bounds (Farkas).

    At a point of least violation y = c nearly is one. It is projected until J'y vanishes for the variables that
    no bound holds. The rows of a regular system have no such y, however ill-conditioned they are.
    """
    if not form.differentiate(point):
        return False
    row, column = _entries(form)
    y = point.c * form.affine_rows()
    is_held = np.ones(form.n, bool)
    for _ in range(SIGN_ROUNDS):
        if not largest(y) > 0.0:
            return False
        y = y / largest(y)
        y[np.abs(y) < NOISE] = 0.0
        slope = exact_transposed(form.kkt.matrix, form.n, y)
        slope_terms = np.bincount(column, np.abs(form.kkt.jacobian * y[row]), form.n)
        slope[np.abs(slope) <= LONG_ROUNDING * slope_terms] = 0.0
        value = float(y @ point.c)
        reduction = np.abs(slope) * _room_against(form, point, slope)
        if value - reduction.sum() > LONG_ROUNDING * float(np.abs(y) @ _row_terms(form, point)):
            return True

        is_held &= (slope != 0.0) & (reduction < CLEAR * value)
        weight = np.where(is_held, 1.0 / TIGHTEST, 1.0)
        penalty = np.where(y != 0.0, TIGHT, 1.0 / TIGHTEST)
        change = _least_squares(form, monitor, slope, weight, penalty)
        if change is None:
            return False
        y = y + change
    return False


def _travel(form: Form, point: Point) -> Floats:
    """Of each variable from its guess, relative to its size or to the user's unit if that is more."""
    return (point.z * form.units.variable - form.sizes.origin) / np.maximum(1.0, form.sizes.variable)


def is_escaping(form: Form, point: Point, first_objective: float, has_run_away: bool) -> bool:
    """Whether the point is far out and far down, by more than rounding. The form is differentiated there."""
    fall = first_objective - point.f[1]
    displacement = point.z - form.sizes.origin / form.units.variable
    terms = float(np.abs(form.gradient * displacement).sum()) / form.units.objective
    if not NOISE * terms < fall < FAR * terms:
        return False  # the fall is rounding, or the objective has become flat
    if has_run_away:
        return fall > form.sizes.objective
    return fall > FAR * form.sizes.objective and largest(_travel(form, point)) > FAR


def pull_back(form: Form, point: Point, first_objective: float, units: Units) -> None:
    """Move a point that is too far out for its rows to be met towards the guess, whose `units` these are."""
    share = FAR**2 * max(1.0, form.sizes.objective) / (first_objective - point.f[1])
    origin = form.sizes.origin
    nearer = origin + min(1.0, share) * (point.z * form.units.variable - origin)
    form.set_units(units)
    place_in(form, nearer / units.variable, COLD_PUSH, point)
    form.rescale(point)


def _violation_by_own_terms(form: Form, point: Point, tol: float) -> Floats:
    """Each slack first takes the value that suits its row best. All is infinite where the model is undefined."""
    form.complete(point)
    push_inside(form.bounds, point.z, point.gap, WARM_PUSH)
    if not (form.evaluate(point) and form.differentiate(point)):
        point.f[:] = np.inf
        return np.full(form.m, np.inf)
    beyond = np.abs(point.c) - tol * form.sizes.row * form.units.row
    return np.where(beyond > 0.0, beyond / _row_terms(form, point), 0.0)


def examine_escape(form: Form, monitor: Monitor, last: Point, first_objective: float) -> Escape:
    tol, sizes = monitor.settings.acceptable_tol, form.sizes
    far = form.new_point()
    far.data[:] = last.data
    violation = _violation_by_own_terms(form, far, tol)
    is_along_rows = bool((violation <= np.where(form.affine_rows(), LONG_ROUNDING, UNMET)).all())
    free = form.n - len(form.kkt.matrix.singleton)
    travel = _travel(form, last)[:free]
    is_far = largest(travel) > DIVERGED / 2 or first_objective - last.f[1] > DIVERGED * max(1.0, sizes.objective)
    if is_far and largest(violation) <= LONG_ROUNDING:
        return Escape(is_ray=True, is_along_rows=True)
    if monitor.best_errors is None or not monitor.best_errors.is_feasible:
        return Escape(False, is_along_rows)

    # From a feasible point, the variables that have run away go on alone.
    far.data[:] = monitor.best.data
    convert(far, form.bounds, monitor.best_errors.units, form.units)
    direction = travel / largest(travel)
    direction[np.abs(direction) < CLEAR] = 0.0
    far.z[:free] += DIVERGED * direction * np.maximum(1.0, sizes.variable[:free]) / form.units.variable[:free]
    push_inside(form.bounds, far.z, far.gap, WARM_PUSH)
    do_rows_hold = largest(_violation_by_own_terms(form, far, tol)) <= LONG_ROUNDING
    is_far_lower = first_objective - far.f[1] > DIVERGED * NOISE * max(1.0, sizes.objective)
    return Escape(bool(do_rows_hold and is_far_lower), is_along_rows)
