"""A convex QP is its own subproblem, so one run of Algorithm 2 solves it."""

import numpy as np

from casppd.arrays import Floats
from casppd.solver.inner.barrier import FINAL_TAU, final_tau
from casppd.solver.inner.path_following import factorise_convex, follow_path
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.penalty import TIGHT
from casppd.solver.staged.start import LARGEST_CENTRING
from casppd.solver.state.monitor import StepKind, StepReport
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.point import FAR, move
from casppd.solver.state.stage import Stage

MOST_WARM_STEPS, MOST_STEPS = 12, 200
FAILED = 1e-5  # an error that an infeasible or unbounded QP leaves


def _start_afar(descent: Descent) -> bool:
    """As far inside the bounds as a full Newton step would end outside them (Nocedal and Wright 2006, 16.6)."""
    bounds, subproblem, point = descent.form.bounds, descent.subproblem, descent.point
    inner, variable, sign = subproblem.inner, bounds.variable, bounds.sign
    if not len(variable):
        return True
    # A far bound is to be as good as none.
    nearness = np.minimum(1.0, FAR / point.gap)
    inner.mu[:] = inner.gap * nearness**2
    subproblem.linearise()
    newton = subproblem.aim(0.0, 0.0) if factorise_convex(subproblem) else None
    if newton is None:
        return False
    inner.x[:] += newton.x
    reached = point.gap + newton.gap
    depth = max(1.0, -reached.min())
    least = np.minimum(depth, LARGEST_CENTRING * bounds.width)
    pushed = reached < least
    inner.x[variable[pushed]] = (sign * (least - point.gap))[pushed]
    inner.gap[:] = np.maximum(point.gap + sign * inner.x[variable], least)
    inner.mu[:] = max(1.0, np.abs(newton.mu * nearness).max()) * np.minimum(1.0, FAR * depth / inner.gap)
    return True


def _is_near(errors: Errors) -> bool:
    return min(errors.scaled.error, errors.error) <= FAILED


def _follow(descent: Descent, test: OptimalityTest, size: float, most_steps: int) -> tuple[float, Errors] | None:
    """Follow the path, and step to its end if that is near the solution. Return the step's size and the errors."""
    form, subproblem, trial = descent.form, descent.subproblem, descent.trial
    tolerance = FINAL_TAU * descent.monitor.settings.tol * min(1.0, size)
    if not follow_path(subproblem, tolerance, most_steps):
        return None
    change = move(form.bounds, descent.point, subproblem.direction, 1.0, subproblem.stage.tau, trial)
    if form.evaluate(trial) and form.differentiate(trial) and _is_near(errors := test.measure_final(trial)):
        descent.accept_trial()
        return change, errors
    form.differentiate(descent.point)
    return None


def solve_in_one_pass(
    descent: Descent, test: OptimalityTest, damping: Floats, size: float, is_warm: bool
) -> StepReport | None:
    """Move the iterate to the solution, or leave it and return None. `size` is the objective's."""
    form, subproblem, tol = descent.form, descent.subproblem, descent.monitor.settings.tol
    stage = Stage(form.omega, final_tau(form.tau, tol, size), damping)
    descent.monitor.begin_iteration()
    descent.convexifier.load(descent.point)
    budgets = (MOST_WARM_STEPS, MOST_STEPS) if is_warm else (MOST_STEPS,)
    for most_steps in budgets:
        subproblem.begin(descent.point, stage)
        subproblem.shift, subproblem.dual_shift = 0.0, TIGHT
        if most_steps == MOST_STEPS and not _start_afar(descent):
            break
        if end := _follow(descent, test, size, most_steps):
            change, errors = end
            # Only now is the objective known, and with it the tau that the test asks for.
            if errors.error > tol and (tau := final_tau(form.tau, tol, errors.product_size)) < stage.tau / 2:
                subproblem.begin(descent.point, Stage(form.omega, tau, damping))
                _follow(descent, test, size, MOST_WARM_STEPS)
            return StepReport(change, 0.0, 1.0, 1.0, 1, StepKind.QUADRATIC)
    return None
