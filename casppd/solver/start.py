"""The first iterate: judge the guess, and begin at the stage that it deserves."""

import math
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, largest
from casppd.compilation import kernel
from casppd.linalg.kkt import Inertia
from casppd.solver.form import Form
from casppd.solver.monitor import Monitor
from casppd.solver.optimality import Errors, OptimalityTest
from casppd.solver.point import Bounds, Point, new_point, push_inside
from casppd.solver.schedule import FIRST_TAU, final_tau
from casppd.solver.stage import Stage

COLD_PUSH = 1e-2
WARM_PUSH = 1e-14
LARGEST_ESTIMATE = 1e3  # least-squares multipliers above this are dropped at a cold start
ESTIMATE_PENALTY = 1e-8

NEARLY_FEASIBLE = 1e-3  # a guess without multipliers is judged further only below this
NEARLY_STATIONARY = 1e-2  # relative to the gradient
NEAREST_GAP = 1e-8
JUDGING_PENALTY = 1e-16
SIGN_ROUNDS = 4
WARM_TAU = 1e-3  # per unit of error
LARGEST_WARM_TAU = 1e-3
LARGEST_CENTRING = 0.25  # of the distance between two bounds


class Start(NamedTuple):
    point: Point
    tau: float
    is_warm: bool


def place(form: Form, guess: Floats, push: float) -> Point | None:
    """The guess, pushed inside the bounds and evaluated."""
    point = new_point(form.n, form.m, len(form.bounds.variable))
    point.z[:] = guess
    push_inside(form.bounds, point.z, point.gap, push)
    form.complete(point.z)
    push_inside(form.bounds, point.z, point.gap, push)
    return point if form.evaluate(point) else None


def _fit_multipliers(form: Form, monitor: Monitor, gradient: Floats, weight: Floats | float, rows: Floats | float, penalty: Floats | float) -> Floats | None:
    """The y that minimises |gradient + J'y|^2 / weight + penalty |y - rows / penalty|^2."""
    kkt, n, m = form.kkt, form.n, form.m
    kkt.hessian.fill(0.0)
    kkt.diagonal[:n], kkt.diagonal[n : n + m] = weight, -penalty
    right, solution = np.zeros((2, kkt.size))
    right[:n], right[n : n + m] = -gradient, -rows
    monitor.factorisations += 1
    if kkt.factorise() is not Inertia.CONVEX or not kkt.solve(right, solution, 1e-10) < 1.0:
        return None
    return solution[n : n + m]


def estimate_multipliers(form: Form, monitor: Monitor, point: Point) -> None:
    """Set y by least squares, given the bound multipliers."""
    point.y.fill(0.0)
    if form.m:
        bounds = form.bounds
        gradient = form.gradient - np.bincount(bounds.variable, bounds.sign * point.mu, form.n)
        y = _fit_multipliers(form, monitor, gradient, 1.0, 0.0, ESTIMATE_PENALTY)
        if y is not None and largest(y) <= LARGEST_ESTIMATE:
            point.y[:] = y


def cold_start(form: Form, monitor: Monitor, guess: Floats) -> Start | None:
    point = place(form, guess, COLD_PUSH)
    if point is None or not form.differentiate(point):
        return None
    point.mu.fill(1.0)
    if not form.is_quadratic:
        estimate_multipliers(form, monitor, point)
    return Start(point, FIRST_TAU, is_warm=False)


@kernel
def _absorb(bounds: Bounds, point: Point, residual: Floats, tau: float) -> None:
    """Give each near bound the part of the Lagrangian's gradient that has its sign."""
    for k in range(len(point.gap)):
        pressure = bounds.sign[k] * residual[bounds.variable[k]]
        near = point.gap[k] < min(1.0, bounds.width[k] / 2)
        point.mu[k] = tau / point.gap[k] if tau and not near else max(pressure, 0.0) if near else 0.0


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


def _judge(form: Form, test: OptimalityTest, point: Point, stage: Stage) -> Errors:
    """The errors with the bound multipliers that best fit point.y."""
    point.mu.fill(0.0)
    errors = test.measure(point, stage)
    if not len(point.mu):
        return errors
    _absorb(form.bounds, point, test.residual, form.tau)
    return test.measure(point, stage)


def _judge_without_multipliers(form: Form, monitor: Monitor, test: OptimalityTest, point: Point, stage: Stage) -> Errors | None:
    """Fit multipliers, letting near bounds absorb what presses against them; None if no fit is good."""
    bounds = form.bounds
    gap = np.maximum(point.gap, NEAREST_GAP)
    size = largest(form.gradient)
    for _ in range(SIGN_ROUNDS):
        if form.m:
            weight = 1.0 + np.bincount(bounds.variable, gap**-2, form.n)
            penalised = np.where(form.omega > 0.0, point.c, 0.0)
            y = _fit_multipliers(form, monitor, form.gradient, weight, penalised, form.omega + JUDGING_PENALTY)
            if y is None:
                return None
            point.y[:] = y
        errors = _judge(form, test, point, stage)
        error = max(errors.dual, errors.complementarity)
        if error <= max(NEARLY_STATIONARY * min(size, 1.0), monitor.settings.tol):
            return errors
        pulling = (gap < 1.0) & (bounds.sign * test.residual[bounds.variable] < -error / 10)
        if not form.m or not pulling.any():
            break
        gap[pulling] = np.inf
    return None


def warm_start(form: Form, monitor: Monitor, test: OptimalityTest) -> Start | None:
    """A start that keeps the guess, if multipliers came with it or it is nearly optimal."""
    point = place(form, form.guess, WARM_PUSH)
    given = form.multiplier_guess
    if point is None or given is None and largest(point.c) > NEARLY_FEASIBLE or not form.differentiate(point):
        return None
    stage = Stage(form.omega, form.omega, 0.0, 0.0)
    if given is None:
        errors = _judge_without_multipliers(form, monitor, test, point, stage)
        if errors is None:
            return None
    else:
        point.y[:] = given
        errors = _judge(form, test, point, stage)

    tol = monitor.settings.tol
    floor = final_tau(form, tol, errors.size)
    if errors.error <= tol:
        _centre(form.bounds, point, floor * WARM_PUSH, 0.0)
        return Start(point, floor, is_warm=True)
    tau = max(floor, min(WARM_TAU * errors.scaled, LARGEST_WARM_TAU))
    _centre(form.bounds, point, tau, math.sqrt(tau))
    return Start(point, tau, is_warm=True) if form.evaluate(point) and form.differentiate(point) else None
