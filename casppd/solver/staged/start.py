"""The first iterate: judge the guess, and begin at the stage that it deserves."""

import math
from typing import NamedTuple

import numpy as np

from casppd.arrays import NOISE, Floats, largest
from casppd.compilation import kernel
from casppd.solver.inner.barrier import FIRST_TAU, final_tau, starting_tau
from casppd.solver.staged.multipliers import estimate_multipliers, fit_all_multipliers, fit_bound_multipliers
from casppd.solver.staged.penalty import FACTOR, TIGHT
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place
from casppd.solver.state.point import Bounds, Point

LARGEST_CENTRING = 0.25  # of the distance between two bounds
NEARLY_FEASIBLE = 0.3  # a guess that is not so gets no multipliers fitted


class Start(NamedTuple):
    point: Point
    tau: float
    is_warm: bool


class Strategy(NamedTuple):
    """How a run goes about it."""

    penalty: float  # the first working penalty
    is_scaled: bool
    is_bold: bool  # it may project the Hessian, and lower tau before a stage is solved


BOLD = Strategy(TIGHT, is_scaled=True, is_bold=True)
UNSCALED = Strategy(1.0 / FACTOR, is_scaled=False, is_bold=False)
RELAXED = Strategy(1.0, is_scaled=True, is_bold=True)  # the objective leads, and the rows follow


def cold_start(form: Form, monitor: Monitor, guess: Floats) -> Start | None:
    point = place(form, guess, COLD_PUSH)
    if point is None:
        return None
    point.mu[:] = np.minimum(1.0, 1.0 / point.gap)  # so that a far bound is as good as none
    if not form.is_quadratic:
        estimate_multipliers(form, monitor, point)
    return Start(point, FIRST_TAU, is_warm=False)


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


def _with_multipliers(form: Form, monitor: Monitor, test: OptimalityTest, point: Point) -> Errors | None:
    """Give the point the user's multipliers, or fitted ones. None if it is too far from a solution to have any."""
    if form.has_multipliers:
        form.load_multipliers(point)
        # Multipliers so large that the gradient is lost beside them say nothing.
        if largest(point.y) * NOISE <= max(1.0, largest(form.gradient)):
            return fit_bound_multipliers(form, test, point)
    return fit_all_multipliers(form, monitor, test, point) if largest(point.c) <= NEARLY_FEASIBLE else None


def warm_start(form: Form, monitor: Monitor, test: OptimalityTest) -> Start | None:
    """A start that keeps the guess, if multipliers came with it or it is nearly optimal."""
    guess, settings = form.guess, monitor.settings
    if not form.has_multipliers and form.is_quadratic and not guess.any():
        return None  # there is no guess, and fitting multipliers costs several of a QP's steps
    point = place(form, guess, WARM_PUSH)
    errors = None if point is None else _with_multipliers(form, monitor, test, point)
    if point is None or errors is None:
        return None

    floor = final_tau(form.tau, settings.tol, errors.product_size)
    if errors.error <= settings.tol:
        _centre(form.bounds, point, floor * WARM_PUSH, 0.0)
        return Start(point, floor, is_warm=True)
    tau = max(floor, min(starting_tau(errors.scaled.error**2), settings.warm_tau))
    _centre(form.bounds, point, tau, math.sqrt(tau))
    return Start(point, tau, is_warm=True) if form.evaluate(point) and form.differentiate(point) else None
