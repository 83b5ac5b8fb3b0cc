"""Leaving a stationary point that is no minimum."""

from itertools import pairwise

import numpy as np

from casppd.arrays import Floats, largest
from casppd.solver.staged.descent import Descent
from casppd.solver.state.point import Direction, Point, longest_step, move
from casppd.solver.state.stage import Stage, merit

FLAT = 1e-5  # curvature, relative to the Hessian, that is too slight to be told from a degenerate minimum
MOST_SADDLES = 5  # that one run leaves
SHIFT_GROWTH = 4.0
MOST_SHIFTS = 40
INVERSE_ITERATIONS = 12
TRIALS, BACKTRACK = 8, 0.25
BOUNDARY_FRACTION = 0.9
SUFFICIENT_SHARE = 0.1  # of the fall that the curvature promises
SMALLEST_FALL = 1e-8

SLOW_STEPS, FASTEST, SLOWEST = 4, 0.45, 0.85  # ratios of one step to the last, at a zero of order 3 to 7
LARGEST_MULTIPLIER = 1e3  # beyond this it is the rows that are degenerate


def leave_saddle(descent: Descent, stage: Stage) -> bool:
    """If the iterate is no minimum of the stage, move it to a point with a lower Lagrangian."""
    form, point, subproblem = descent.form, descent.point, descent.subproblem
    if not form.has_hessian or not form.n:
        return False
    descent.convexifier.load(point)
    subproblem.begin(point, stage)
    subproblem.dual_shift = 0.0
    shift = FLAT * max(largest(form.kkt.hessian), FLAT)
    if descent.convexifier.is_convex(shift):
        return False
    for _ in range(MOST_SHIFTS):
        shift *= SHIFT_GROWTH
        if descent.convexifier.is_convex(shift):
            break
    else:
        return False

    # The shift is now within a small factor of the lowest eigenvalue, on which inverse iteration converges.
    n, metric = form.n, subproblem.metric()
    right, step = np.zeros((2, form.kkt.size))
    step[:n] = np.random.default_rng(0).standard_normal(n)
    for _ in range(INVERSE_ITERATIONS):
        right[:n] = metric * step[:n] / largest(step[:n])
        if not subproblem.solve(right, step):
            return False
    curvature = float(right[:n] @ step[:n] - shift * metric @ step[:n] ** 2)
    if not curvature < 0.0:
        return False
    return _search(descent, stage, [step, -step], curvature)


def pass_inflection(descent: Descent, stage: Stage) -> bool:
    """Newton's steps halve as they approach a point like 0 of x^3, and never pass it. Look beyond it."""
    history = descent.monitor.history[-SLOW_STEPS - 1 :]
    changes = [record.step.change for record in history if record.step.alpha_primal == 1.0]
    is_slow = len(changes) > SLOW_STEPS and all(SLOWEST * old > new > FASTEST * old for old, new in pairwise(changes))
    step = descent.subproblem.direction.step
    if not is_slow or not step[: descent.form.n].any() or largest(descent.point.y) > LARGEST_MULTIPLIER:
        return False
    return _search(descent, stage, [step.copy()], 0.0)


def _search(descent: Descent, stage: Stage, steps: list[Floats], curvature: float) -> bool:
    """Move along one of these steps, which have the same length, to a lower Lagrangian."""
    form, point, trial = descent.form, descent.point, descent.trial
    for step in steps:
        step[form.n :] = 0.0

    def lagrangian(at: Point) -> float:
        # Without an objective it is the violation itself that has to fall.
        value = merit(form.bounds, stage, at)
        return value.cost + float(point.y @ at.c) if form.objective_weight else value.phi

    here = lagrangian(point)
    longest = max(1.0, largest(point.z)) / largest(steps[0])
    for count in range(TRIALS):
        for signed in steps:
            alpha = min(longest * BACKTRACK**count, BOUNDARY_FRACTION * longest_step(form.bounds, point.gap, signed))
            move(form.bounds, point, Direction(signed, point.mu), alpha, stage.tau, trial)
            fall = max(-SUFFICIENT_SHARE * curvature * alpha**2 / 2, SMALLEST_FALL * max(1.0, abs(here)))
            if form.evaluate(trial) and lagrangian(trial) <= here - fall and form.differentiate(trial):
                descent.accept_trial()
                return True
    form.differentiate(point)
    return False
