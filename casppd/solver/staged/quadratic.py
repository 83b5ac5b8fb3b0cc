"""A convex QP is its own subproblem, so one run of Algorithm 2 solves it."""

import numpy as np

from casppd.solver.inner.path_following import follow_path
from casppd.solver.staged.descent import Descent
from casppd.solver.state.monitor import StepReport
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.point import move
from casppd.solver.state.stage import Stage

DUAL_SHIFT = 1e-13
MOST_STEPS = 100
INNER_TOLERANCE = 0.1  # of tol
FAILED = 1e-5  # an error that an infeasible or unbounded QP leaves


def solve_in_one_pass(descent: Descent, test: OptimalityTest, tau: float, damping: float) -> StepReport | None:
    """Move the iterate to the solution, or leave it and return None."""
    form, subproblem, trial = descent.form, descent.subproblem, descent.trial
    descent.monitor.begin_iteration()
    descent.convexifier.load(descent.point)
    subproblem.begin(descent.point, Stage(form.omega, np.zeros(form.m), tau, damping))
    subproblem.shift, subproblem.dual_shift = 0.0, DUAL_SHIFT
    if not follow_path(subproblem, INNER_TOLERANCE * descent.monitor.settings.tol, MOST_STEPS):
        return None
    change = move(form.bounds, descent.point, subproblem.direction, 1.0, tau, trial)
    if form.evaluate(trial) and form.differentiate(trial) and test.measure(trial).scaled <= FAILED:
        descent.accept_trial()
        return StepReport(change, 0.0, 1.0, 1.0, 1, "q")
    form.differentiate(descent.point)
    return None
