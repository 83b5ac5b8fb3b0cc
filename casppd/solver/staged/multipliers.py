"""Multipliers for a point that came without them. The form is differentiated at that point.

No step has begun then, so the fits borrow the arrays of the subproblem.
"""

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, copy, fill, largest
from casppd.compilation import kernel, subroutine
from casppd.linalg.kkt import Inertia
from casppd.linalg.matrix import add_transposed
from casppd.solver.inner.barrier import final_tau
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.penalty import TIGHT, TIGHTEST
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.point import FAR, Bounds, Point

HUGE_MULTIPLIER = 1e3  # an estimate above this is dropped
ACCURACY = 1e-10

NEAREST_GAP = 1e-12
FITTING_PENALTIES = (TIGHTEST, EPSILON, TIGHT)  # the larger ones are for redundant rows
NEARLY_STATIONARY = 0.1  # relative to the gradient
SIGN_ROUNDS = 5  # fits, between which the bounds that have a multiplier of the wrong sign are released
WRONG_SIGN = 0.1  # of the error, from which a bound that pulls is released


@kernel
def solve_least_squares(form: Form, monitor: Monitor, right: Floats, solution: Floats) -> bool:
    """Solve the KKT system without a Hessian.

    With the diagonal (weight, -penalty) and the right side (-gradient, -c), the solution ends in the y that minimises
    |gradient + J'y|^2 / weight + penalty |y - c / penalty|^2.
    """
    kkt = form.kkt
    kkt.clear_hessian()
    started = monitor.check_clock()
    monitor.factorisations += 1
    inertia = kkt.factorise(False)
    monitor.factorisation_time += monitor.now() - started
    return inertia is Inertia.CONVEX and kkt.solve(right, solution, ACCURACY) < 1.0


@subroutine
def _begin_fit(form: Form, right: Floats) -> None:
    """The objective's part of the system."""
    fill(right, 0.0)
    for j in range(form.n):
        right[j] = -form.gradient[j]
        form.kkt.diagonal[j] = 1.0


@subroutine
def _fit_rows(descent: Descent) -> bool:
    """Solve the system whose right side the subproblem holds, and give the iterate its y."""
    inner, y = descent.subproblem.inner, descent.point.y
    if not solve_least_squares(descent.form, descent.monitor, inner.right, inner.x):
        return False
    for i in range(len(y)):
        y[i] = inner.x[descent.form.n + i]
    return True


@kernel
def estimate_multipliers(descent: Descent) -> None:
    """Set y by least squares, given the bound multipliers."""
    form, point, right = descent.form, descent.point, descent.subproblem.inner.right
    if form.m == 0:
        return
    _begin_fit(form, right)
    for k in range(len(point.mu)):
        right[form.bounds.variable[k]] += form.bounds.sign[k] * point.mu[k]
    for i in range(form.m):
        form.kkt.diagonal[form.n + i] = -NOISE
    if _fit_rows(descent) and largest(point.y) <= HUGE_MULTIPLIER:
        _correct_signs(form, point)
    else:
        fill(point.y, 0.0)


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


@subroutine
def _correct_signs(form: Form, point: Point) -> None:
    """An inequality that holds gets no multiplier of the wrong sign, with which a convex problem looks nonconvex."""
    bounds, matrix = form.bounds, form.kkt.matrix
    for slack, entry in enumerate(matrix.singleton):
        i, k = matrix.row[entry] - form.n, bounds.of_slack[slack]
        if point.c[i] == 0.0 and _lacks_bound(bounds, point, k, point.y[i]):
            point.y[i] = -_net_multiplier(bounds, point, k)


@kernel
def fit_bound_multipliers(descent: Descent) -> None:
    """Give each near bound the part of the Lagrangian's gradient that presses against it."""
    form, point, residual = descent.form, descent.point, descent.subproblem.inner.free
    bounds, tau = form.bounds, form.tau
    if len(point.mu) == 0:
        return
    copy(form.gradient, residual)
    add_transposed(form.kkt.matrix, form.n, point.y, residual)
    for k in range(len(point.gap)):
        point.mu[k] = tau / point.gap[k]
        if point.gap[k] < min(1.0, bounds.width[k] / 2) and (not tau or point.gap[k] < NOISE):
            point.mu[k] = max(bounds.sign[k] * residual[bounds.variable[k]], 0.0)


@subroutine
def _fit_on_central_path(descent: Descent, gap: Floats, tau: float) -> bool:
    """Where multipliers are not unique, this picks those of the central path, which have the right signs."""
    form, right = descent.form, descent.subproblem.inner.right
    bounds, diagonal, n = form.bounds, form.kkt.diagonal, form.n
    _begin_fit(form, right)
    for k in range(len(gap)):
        right[bounds.variable[k]] += bounds.sign[k] * tau / gap[k]
        diagonal[bounds.variable[k]] += 1.0 / gap[k] ** 2
    for penalty in FITTING_PENALTIES:
        for i in range(form.m):
            diagonal[n + i] = -form.omega[i] - penalty
            right[n + i] = -descent.point.c[i] if form.omega[i] > 0.0 else 0.0
        if _fit_rows(descent):
            return True
    return False


@subroutine
def _release_pulling_bounds(bounds: Bounds, residual: Floats, error: float, gap: Floats) -> bool:
    """Return whether there were any."""
    has_released = False
    for k in range(len(gap)):
        if gap[k] < 1.0 and bounds.sign[k] * residual[bounds.variable[k]] < -WRONG_SIGN * error:
            gap[k] = np.inf
            has_released = True
    return has_released


@kernel
def fit_all_multipliers(descent: Descent, test: OptimalityTest) -> bool:
    """Set y and mu so that the iterate is as nearly optimal as it can be; False if that is not near."""
    form, point, tol = descent.form, descent.point, test.tol
    gap = descent.subproblem.inner.gap
    for k in range(len(gap)):
        gap[k] = max(point.gap[k], NEAREST_GAP)
    wanted = NEARLY_STATIONARY * min(largest(form.gradient), 1.0)
    for _ in range(SIGN_ROUNDS):
        if form.m and not _fit_on_central_path(descent, gap, final_tau(form.tau, tol, 1.0)):
            return False
        fit_bound_multipliers(descent)
        errors = test.measure_final(point)
        error = max(errors.scaled.dual, errors.scaled.complementarity)
        if error <= wanted or errors.error <= tol:
            return True
        if form.m == 0 or not _release_pulling_bounds(form.bounds, test.residuals.gradient, error, gap):
            break
    return False
