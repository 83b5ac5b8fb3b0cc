"""Multipliers for a point that came without them. The form is differentiated at that point."""

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, copy, largest
from casppd.compilation import kernel, subroutine
from casppd.linalg.kkt import Inertia
from casppd.linalg.matrix import add_transposed
from casppd.solver.inner.barrier import final_tau
from casppd.solver.staged.penalty import TIGHT, TIGHTEST
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.point import FAR, Bounds, Point

HUGE_MULTIPLIER = 1e3  # an estimate above this is dropped
ACCURACY = 1e-10

NEAREST_GAP = 1e-12
FITTING_PENALTIES = (TIGHTEST, EPSILON, TIGHT)  # the larger ones are for redundant rows
NEARLY_STATIONARY = 0.1  # relative to the gradient
SIGN_ROUNDS = 5  # fits, between which the bounds that have a multiplier of the wrong sign are released
WRONG_SIGN = 0.1  # of the error, from which a bound that pulls is released


def least_squares(
    form: Form, monitor: Monitor, gradient: Floats, weight: Floats | float, c: Floats | float, penalty: Floats | float
) -> Floats | None:
    """The y that minimises |gradient + J'y|^2 / weight + penalty |y - c / penalty|^2."""
    kkt, n, m = form.kkt, form.n, form.m
    kkt.hessian.fill(0.0)
    kkt.border.fill(0.0)
    kkt.diagonal[:n], kkt.diagonal[n : n + m] = weight, -penalty
    right, solution = np.zeros(kkt.size), np.empty(kkt.size)
    right[:n], right[n : n + m] = -gradient, -c
    started = monitor.check_clock()
    monitor.factorisations += 1
    inertia = kkt.factorise(False)
    monitor.factorisation_time += monitor.now() - started
    if inertia is not Inertia.CONVEX or not kkt.solve(right, solution, ACCURACY) < 1.0:
        return None
    return solution[n : n + m]


def _by_variable(form: Form, values: Floats) -> Floats:
    """Sums of a value for each bound."""
    return np.bincount(form.bounds.variable, values, form.n).astype(float, copy=False)


def estimate_multipliers(form: Form, monitor: Monitor, point: Point) -> None:
    """Set y by least squares, given the bound multipliers."""
    point.y.fill(0.0)
    if form.m:
        gradient = form.gradient - _by_variable(form, form.bounds.sign * point.mu)
        y = least_squares(form, monitor, gradient, 1.0, 0.0, NOISE)
        if y is not None and largest(y) <= HUGE_MULTIPLIER:
            point.y[:] = y
            _correct_signs(form, point)


@subroutine
def _net_multiplier(bounds: Bounds, point: Point, k: int) -> float:
    """Of a variable whose first bound is the kth."""
    return bounds.sign[k] * point.mu[k] - (point.mu[k + 1] if bounds.width[k] < np.inf else 0.0)


@subroutine
def _lacks_bound(bounds: Bounds, point: Point, k: int, y: float) -> bool:
    """Whether a slack, whose first bound is the kth, has none nearby on the side that the multiplier y implies."""
    if bounds.width[k] == np.inf:
        return bounds.sign[k] * y > 0.0
    return point.gap[k + 1 if y > 0.0 else k] > FAR


@kernel
def _correct_signs(form: Form, point: Point) -> None:
    """An inequality that holds gets no multiplier of the wrong sign, with which a convex problem looks nonconvex."""
    bounds, matrix, k = form.bounds, form.kkt.matrix, 0
    for entry in matrix.singleton:
        while bounds.variable[k] < matrix.column[entry]:
            k += 1
        i = matrix.row[entry] - form.n
        if point.c[i] == 0.0 and _lacks_bound(bounds, point, k, point.y[i]):
            point.y[i] = -_net_multiplier(bounds, point, k)


@kernel
def _absorb(form: Form, point: Point, residual: Floats) -> None:
    """Give each near bound the part of the Lagrangian's gradient that presses against it."""
    bounds, tau = form.bounds, form.tau
    copy(form.gradient, residual)
    add_transposed(form.kkt.matrix, form.n, point.y, residual)
    for k in range(len(point.gap)):
        point.mu[k] = tau / point.gap[k]
        if point.gap[k] < min(1.0, bounds.width[k] / 2) and (not tau or point.gap[k] < NOISE):
            point.mu[k] = max(bounds.sign[k] * residual[bounds.variable[k]], 0.0)


def fit_bound_multipliers(form: Form, test: OptimalityTest, point: Point) -> Errors:
    """Set mu to suit y."""
    if len(point.mu):
        _absorb(form, point, test.residuals.gradient)
    return test.measure_final(point)


def fit_all_multipliers(form: Form, monitor: Monitor, test: OptimalityTest, point: Point) -> Errors | None:
    """Set y and mu so that the point is as nearly optimal as it can be; None if that is not near."""
    bounds, tol = form.bounds, monitor.settings.tol
    gap = np.maximum(point.gap, NEAREST_GAP)
    wanted = NEARLY_STATIONARY * min(largest(form.gradient), 1.0)
    tau = final_tau(form.tau, tol, 1.0)
    for _ in range(SIGN_ROUNDS):
        if form.m:
            # Where multipliers are not unique, this picks those of the central path, which have the right signs.
            gradient = form.gradient - _by_variable(form, bounds.sign * tau / gap)
            weight = 1.0 + _by_variable(form, gap**-2)
            c = np.where(form.omega > 0.0, point.c, 0.0)
            fits = (least_squares(form, monitor, gradient, weight, c, form.omega + w) for w in FITTING_PENALTIES)
            y = next((fit for fit in fits if fit is not None), None)
            if y is None:
                return None
            point.y[:] = y
        errors = fit_bound_multipliers(form, test, point)
        error = max(errors.scaled.dual, errors.scaled.complementarity)
        if error <= wanted or errors.error <= tol:
            return errors
        pulling = (gap < 1.0) & (bounds.sign * test.residuals.gradient[bounds.variable] < -WRONG_SIGN * error)
        if not form.m or not pulling.any():
            break
        gap[pulling] = np.inf
    return None
