"""Leaving a stationary point that is no minimum."""

import numpy as np

from casppd.arrays import EPSILON, NOISE, Floats, largest
from casppd.compilation import kernel, subroutine
from casppd.solver.staged.descent import Descent
from casppd.solver.state.monitor import ALPHA_PRIMAL, CHANGE
from casppd.solver.state.point import Direction, Point, longest_step, move
from casppd.solver.state.residuals import MOST_CANCELLATION
from casppd.solver.state.stage import ROUNDING, Stage, merit

FLAT = 1e-5  # curvature, relative to the Hessian, that is too slight to be told from a degenerate minimum
WEAK = 1e-6  # a bound is weakly active if its gap and its multiplier are both below this
MOST_SADDLES = 5  # that one run leaves
GROWTH = 4.0  # of the shift, and the reverse of a trial step
TRIALS = 10  # inverse iterations, and also trial steps
SLOW_STEPS, FASTEST, SLOWEST = 4, 0.45, 0.85  # ratios of one step to the last, at a zero of order 3 to 7


@subroutine
def _has_weak_bound(point: Point) -> bool:
    for k in range(len(point.gap)):  # noqa: SIM110
        if max(point.gap[k], point.mu[k]) < WEAK:
            return True
    return False


@kernel
def _least_shift(hessian: Floats) -> float:
    return FLAT * max(largest(hessian), FLAT)


@kernel
def may_be_saddle(descent: Descent, stage: Stage, is_convex: bool) -> bool:
    """False if the iterate is plainly a minimum of the stage.

    `is_convex` says that the stage is known to be so. That proves nothing for an active bound without a multiplier,
    whose barrier term hides the curvature into the feasible set.
    """
    form = descent.form
    if _has_weak_bound(descent.point):
        return True
    if form.n == 0 or is_convex or not form.has_hessian:
        return False
    descent.convexifier.load(descent.point)
    if largest(form.kkt.hessian) == 0.0:
        return False
    descent.subproblem.begin(descent.point, stage)
    descent.subproblem.dual_shift = 0.0
    return not descent.convexifier.is_convex(_least_shift(form.kkt.hessian))


def leave_saddle(descent: Descent, stage: Stage) -> bool:
    """If the iterate is no minimum of the stage, move it to a point with a lower Lagrangian.

    Active bounds without a multiplier are released, and those that the direction would cross are held again.
    """
    form, point, bounds = descent.form, descent.point, descent.form.bounds
    descent.convexifier.load(point)
    is_weak = np.maximum(point.gap, point.mu) < WEAK
    is_released = is_weak.copy()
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
    if not form.has_hessian:
        form.kkt.clear_hessian()
    peak = largest(form.kkt.hessian)
    shift = least_shift = _least_shift(form.kkt.hessian)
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


@kernel
def may_be_inflection(descent: Descent) -> bool:
    """Newton's steps halve as they approach a point like 0 of x^3, and never pass it."""
    history, last = descent.monitor.history, descent.monitor.records - 1
    if last < SLOW_STEPS or history[last, ALPHA_PRIMAL] != 1.0:
        return False
    for k in range(last - SLOW_STEPS, last):
        earlier, later = history[k, CHANGE], history[k + 1, CHANGE]
        if history[k, ALPHA_PRIMAL] != 1.0 or not FASTEST * earlier < later < SLOWEST * earlier:
            return False
    # With huge multipliers it is the rows that are degenerate.
    return largest(descent.point.y) <= MOST_CANCELLATION


def pass_inflection(descent: Descent, stage: Stage) -> bool:
    """Look further along the last step."""
    step = descent.subproblem.direction.step
    return bool(step[: descent.form.n].any()) and _search(descent, stage, [step.copy()], 0.0)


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
