"""The first iterate: judge the guess, and begin at the stage that it deserves."""

import math
from typing import NamedTuple

from casppd.arrays import NOISE, Floats, copy, fill, largest
from casppd.compilation import kernel, subroutine
from casppd.solver.inner.barrier import final_tau, starting_tau
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.local import NO_BARRIER
from casppd.solver.staged.multipliers import estimate_multipliers, fit_all_multipliers, fit_bound_multipliers
from casppd.solver.staged.penalty import FACTOR, TIGHT
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place_in
from casppd.solver.state.point import Bounds, Point

LARGEST_CENTRING = 0.25  # of the distance between two bounds
NEARLY_FEASIBLE = 0.3  # a guess that is not so gets no multipliers fitted


class Strategy(NamedTuple):
    """How a run goes about it."""

    penalty: float  # the first working penalty
    is_scaled: bool
    is_bold: bool  # it may project the Hessian, and lower tau before a stage is solved


BOLD = Strategy(TIGHT, is_scaled=True, is_bold=True)
UNSCALED = Strategy(1.0 / FACTOR, is_scaled=False, is_bold=False)
RELAXED = Strategy(1.0, is_scaled=True, is_bold=True)  # the objective leads, and the rows follow


@subroutine
def _place(descent: Descent, guess: Floats, push: float) -> bool:
    point = descent.point
    fill(point.y, 0.0)
    fill(point.mu, 0.0)
    return place_in(descent.form, guess, push, point)


@kernel
def cold_start(descent: Descent, guess: Floats) -> bool:
    """False if the model is undefined there."""
    point = descent.point
    if not _place(descent, guess, COLD_PUSH):
        return False
    for k in range(len(point.gap)):
        point.mu[k] = min(1.0, 1.0 / point.gap[k])  # so that a far bound is as good as none
    if not descent.form.is_quadratic:
        estimate_multipliers(descent)
    return True


@subroutine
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


@subroutine
def _finds_multipliers(descent: Descent, test: OptimalityTest) -> bool:
    """Give the iterate the user's multipliers, or fitted ones. False if it is too far from a solution to have any."""
    form, point = descent.form, descent.point
    if form.has_multipliers:
        form.load_multipliers(point)
        # Multipliers so large that the gradient is lost beside them say nothing.
        if largest(point.y) * NOISE <= max(1.0, largest(form.gradient)):
            fit_bound_multipliers(descent)
            return True
    return largest(point.c) <= NEARLY_FEASIBLE and fit_all_multipliers(descent, test)


@kernel
def warm_start(descent: Descent, test: OptimalityTest, guess: Floats) -> bool:
    """Keep the guess as it is, if multipliers came with it or it is nearly optimal."""
    form, mu = descent.form, descent.point.mu
    if not form.has_multipliers and form.is_quadratic and largest(guess) == 0.0:
        return False  # there is no guess, and fitting multipliers costs several of a QP's steps
    if not (_place(descent, guess, WARM_PUSH) and _finds_multipliers(descent, test)):
        return False
    for k in range(len(mu)):
        mu[k] = max(mu[k], NO_BARRIER)
    return True


@kernel
def open_gaps(descent: Descent, errors: Errors, tol: float, largest_tau: float) -> float:
    """Move an iterate that may lie on its bounds to the stage that its errors deserve, and return that stage's tau."""
    form, point, trial = descent.form, descent.point, descent.trial
    floor = final_tau(form.tau, tol, errors.product_size)
    tau = max(floor, min(starting_tau(errors.scaled.error**2), largest_tau))
    copy(point.data, trial.data)
    _centre(form.bounds, trial, tau, math.sqrt(tau))
    if form.evaluate(trial) and form.differentiate(trial):
        descent.accept_trial()
    else:
        _centre(form.bounds, point, tau, 0.0)
        form.differentiate(point)
    return tau
