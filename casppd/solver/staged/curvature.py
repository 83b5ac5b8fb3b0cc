"""Leaving a stationary point that is no minimum."""

from itertools import pairwise

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, largest
from casppd.compilation import kernel
from casppd.solver.staged.descent import Descent
from casppd.solver.state.point import Direction, Point, longest_step, move
from casppd.solver.state.residuals import MOST_CANCELLATION
from casppd.solver.state.stage import ROUNDING, Stage, merit

FLAT = 1e-5  # curvature, relative to the Hessian, that is too slight to be told from a degenerate minimum
WEAK = 1e-6  # a bound is weakly active if its gap and its multiplier are both below this
MOST_SADDLES = 5  # that one run leaves
GROWTH = 4.0  # of the shift, and the reverse of a trial step
TRIALS = 10  # inverse iterations, and also trial steps
SLOW_STEPS, FASTEST, SLOWEST = 4, 0.45, 0.85  # ratios of one step to the last, at a zero of order 3 to 7


@kernel
def _has_weak_bound(point: Point) -> bool:
    for k in range(len(point.gap)):  # noqa: SIM110
        if max(point.gap[k], point.mu[k]) < WEAK:
            return True
    return False


def leave_saddle(descent: Descent, stage: Stage, is_convex: bool) -> bool:
    """If the iterate is no minimum of the stage, move it to a point with a lower Lagrangian.

    `is_convex` says that the stage is known to be so. That proves nothing for an active bound without a multiplier,
    whose barrier term hides the curvature into the feasible set. Such bounds are released, and those that the
    direction would cross are held again.
    """
    form, point, bounds = descent.form, descent.point, descent.form.bounds
    if not form.n or (is_convex or not form.has_hessian) and not _has_weak_bound(point):
        return False
    descent.convexifier.load(point)
    is_weak = np.maximum(point.gap, point.mu) < WEAK
    is_released = is_weak.copy()
    if not is_weak.any() and not form.kkt.hessian.any():
        return False
    for _ in range(MOST_SADDLES):
        descent.subproblem.begin(point, stage)
        descent.subproblem.inner.mu[is_weak] = (np.where(is_released, EPSILON, 1.0 / EPSILON) * point.gap)[is_weak]
        inwards = np.bincount(bounds.variable, bounds.sign * is_released, form.n).astype(float)
        found = _lowest_curvature(descent, inwards)
        if found is None:
            return False
        step, curvature = found
        entering = bounds.sign * step[bounds.variable] * is_weak
        if entering.sum() < 0.0:
            step, entering = -step, -entering
        is_crossed = is_released & (entering < -FLAT * largest(step[: form.n]))
        if not is_crossed.any():
            step[bounds.variable[entering < 0.0]] = 0.0
            return _search(descent, stage, [step, -step], curvature)
        is_released &= ~is_crossed
    return False


def _lowest_curvature(descent: Descent, inwards: Floats) -> tuple[Floats, float] | None:
    """A step along the rows, and its curvature, which is negative, or is zero and the step leads `inwards`."""
    form, subproblem, n = descent.form, descent.subproblem, descent.form.n
    subproblem.dual_shift = 0.0
    peak = largest(form.kkt.hessian) if form.has_hessian else 0.0
    if not form.has_hessian:
        form.kkt.hessian.fill(0.0)
        form.kkt.border.fill(0.0)
    shift = least_shift = FLAT * max(peak, FLAT)
    while not descent.convexifier.is_convex(shift):
        shift *= GROWTH
        if not shift * NOISE <= peak:
            return None
    is_convex = shift == least_shift
    if is_convex and not inwards.any():
        return None

    # Otherwise the shift is within a small factor of the lowest eigenvalue, on which inverse iteration converges.
    metric = np.empty(n)
    subproblem.load_metric(metric)
    right, step = np.zeros((2, form.kkt.size))
    step[:n] = inwards if is_convex else inwards + np.random.default_rng(0).uniform(-0.5, 0.5, n)
    for _ in range(1 if is_convex else TRIALS):
        right[:n] = metric * step[:n] / largest(step[:n])
        if not subproblem.solve(right, step) or not step[:n].any():
            return None
    from_shift = shift * float(metric @ step[:n] ** 2)
    curvature = float(right[:n] @ step[:n]) - from_shift
    return (step, min(curvature, 0.0)) if curvature < (from_shift if is_convex else 0.0) else None


def pass_inflection(descent: Descent, stage: Stage) -> bool:
    """Newton's steps halve as they approach a point like 0 of x^3, and never pass it. Look beyond it."""
    history = descent.monitor.history[-SLOW_STEPS - 1 :]
    changes = [record.step.change for record in history if record.step.alpha_primal == 1.0]
    is_slow = len(changes) > SLOW_STEPS and all(SLOWEST * old > new > FASTEST * old for old, new in pairwise(changes))
    step = descent.subproblem.direction.step
    # With huge multipliers it is the rows that are degenerate.
    if not is_slow or not step[: descent.form.n].any() or largest(descent.point.y) > MOST_CANCELLATION:
        return False
    return _search(descent, stage, [step.copy()], 0.0)


def _search(descent: Descent, stage: Stage, steps: list[Floats], curvature: float) -> bool:
    """Move along one of these steps, which have the same length, to a lower Lagrangian."""
    form, point, trial = descent.form, descent.point, descent.trial
    for step in steps:
        step[form.n :] = 0.0

    def lagrangian(at: Point) -> float:
        # Without the objective it is the violation itself that has to fall.
        return at.f[0] + float(point.y @ at.c) if form.objective_weight else merit(form.bounds, stage, at).phi

    here = lagrangian(point)
    least_fall = NOISE + ROUNDING * abs(here)
    length = 1.0 / largest(steps[0])
    for _ in range(TRIALS):
        for signed in steps:
            alpha = min(length, longest_step(form.bounds, point.gap, signed) / 2)
            move(form.bounds, point, Direction(signed, point.mu), alpha, stage.tau, trial)
            fall = max(-curvature * (alpha / GROWTH) ** 2, least_fall)
            if form.evaluate(trial) and lagrangian(trial) <= here - fall and form.differentiate(trial):
                descent.accept_trial()
                return True
        length /= GROWTH
    form.differentiate(point)
    return False
