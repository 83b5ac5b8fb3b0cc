"""The first iterate: judge the guess, and begin at the stage that it deserves."""

import math
from typing import NamedTuple

from casppd.arrays import Floats, largest
from casppd.compilation import kernel
from casppd.solver.staged.multipliers import NEAR_GAP, estimate_multipliers, fit_all_multipliers, fit_bound_multipliers
from casppd.solver.staged.schedule import FIRST_PENALTY, FIRST_TAU, penalty_for
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.optimality import OptimalityTest, final_tau
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place
from casppd.solver.state.point import Bounds, Point

GOOD_GUESS = 0.3  # error below which the bounds that are active will mostly stay so
WARM_TAU = 1e-8  # per unit of error, for a good guess
# Square equations without an objective would only give way to the barrier. With these, the steps are Newton's.
SQUARE_PENALTY, SQUARE_TAU = 1e-8, 1e-6
LARGEST_CENTRING = 0.25  # of the distance between two bounds


class Start(NamedTuple):
    point: Point
    tau: float
    penalty: float
    is_warm: bool
    may_project: bool = True


def cold_start(form: Form, monitor: Monitor, guess: Floats, penalty: float = FIRST_PENALTY) -> Start | None:
    point = place(form, guess, COLD_PUSH)
    if point is None or not form.differentiate(point):
        return None
    is_square_system = form.m == form.n and not form.gradient.any()
    penalty = min(penalty, SQUARE_PENALTY) if is_square_system else penalty
    if is_square_system and not monitor.history:  # a later attempt keeps off the bounds that may have jammed the first
        point.mu[:], point.y[:] = SQUARE_TAU / point.gap, 0.0
        return Start(point, SQUARE_TAU, penalty, is_warm=False)
    point.mu.fill(1.0)
    if not form.is_quadratic:
        estimate_multipliers(form, monitor, point)
    return Start(point, FIRST_TAU, penalty, is_warm=False)


@kernel
def _centre(bounds: Bounds, point: Point, tau: float, reach: float) -> None:
    """Raise each product gap * mu to tau by its smaller factor, moving z by at most `reach`."""
    for k in range(len(point.gap)):
        gap = min(tau / point.mu[k], reach, LARGEST_CENTRING * bounds.width[k])
        if gap > point.gap[k]:
            point.gap[k] = gap
            point.z[bounds.variable[k]] = bounds.value[k] + bounds.sign[k] * gap
    for k in range(len(point.gap)):
        if point.gap[k] > bounds.width[k] / 2:
            point.gap[k] = bounds.sign[k] * (point.z[bounds.variable[k]] - bounds.value[k])
        point.mu[k] = max(point.mu[k], tau / point.gap[k])


def _is_flat_on_a_bound(form: Form, point: Point, tol: float) -> bool:
    """Such as a product of zeros: stationary to second order, but only the interior can tell if it is a minimum."""
    if largest(form.gradient) > tol or not (point.gap < NEAR_GAP).any():
        return False
    form.load_hessian(point)
    return largest(form.kkt.hessian) <= tol


def warm_start(form: Form, monitor: Monitor, test: OptimalityTest) -> Start | None:
    """A start that keeps the guess, if multipliers came with it or it is nearly optimal."""
    guess, is_given, tol = form.guess, form.has_multipliers, monitor.settings.tol
    if not is_given and form.is_quadratic and not guess.any():  # no guess, and fitting costs several of a QP's steps
        return None
    point = place(form, guess, WARM_PUSH)
    if point is None or (not is_given and largest(point.c) > GOOD_GUESS) or not form.differentiate(point):
        return None
    if is_given:
        form.load_multipliers(point)
        errors = fit_bound_multipliers(form, test, point)
    elif not _is_flat_on_a_bound(form, point, tol) and (fitted := fit_all_multipliers(form, monitor, test, point)):
        errors = fitted
    else:
        return None

    floor, penalty = final_tau(form, tol, errors.product_size), penalty_for(errors.scaled, tol)
    if errors.error <= tol:
        _centre(form.bounds, point, floor * WARM_PUSH, 0.0)
        return Start(point, floor, penalty, is_warm=True)
    error = errors.scaled
    deserved = WARM_TAU * error if error < GOOD_GUESS else FIRST_TAU * min(1.0, error) ** 2
    if not is_given:  # fitted multipliers make a guess look better than it is, and know nothing of its active bounds
        # A variable whose weight is 1/n has a small residual at any guess, so that also counts against its share of f.
        share = min(1.0, abs(point.f[0]) / max(1, form.n)) or 1.0
        deserved = max(deserved, FIRST_TAU * max(min(1.0, error) ** 3, share * min(1.0, errors.dual / share) ** 3))
    tau = max(floor, min(deserved, monitor.settings.warm_tau))
    _centre(form.bounds, point, tau, math.sqrt(tau))
    return Start(point, tau, penalty, is_warm=True) if form.evaluate(point) and form.differentiate(point) else None
