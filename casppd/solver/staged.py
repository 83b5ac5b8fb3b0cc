"""The staged method: Algorithm 1 on a sequence of penalty-barrier functions, with recovery from failure."""

import math

import numpy as np

from casppd.solver.curvature import leave_saddle
from casppd.solver.descent import Descent
from casppd.solver.feasibility import Feasibility, reduce_violation
from casppd.solver.form import Form
from casppd.solver.monitor import Monitor, StepReport
from casppd.solver.multipliers import LARGEST_ESTIMATE, estimate_multipliers
from casppd.solver.optimality import Errors, OptimalityTest
from casppd.solver.path_following import follow_path
from casppd.solver.point import move
from casppd.solver.schedule import FIRST_TAU, Schedule, final_tau
from casppd.solver.stage import Stage
from casppd.solver.start import Start
from casppd.solver.status import Status

DIVERGED = 1e20
RUNAWAY = 1e8  # growth of the violation that shows the penalty to be too weak
UNITLESS_FACTOR = 10.0  # of tol
SETTLED_CHANGE = 1e-7
POLISHING_STEPS = 10
ACCEPTABLE_STEPS = 15
TINY_STEPS, TINY_CHANGE = 10, 1e-9

MOST_SADDLES = 5
SADDLE_TAU = 1e-4

RESTORED = 0.1  # of the violation
MOST_RESTORATIONS = 10
STALL_STEPS = 10  # without less violation, after which feasibility alone is sought
STALL_GAIN = 0.9
STALL_ALPHA = 0.05
HUGE_MULTIPLIER = 1e10

QUADRATIC_PENALTY = 1e-13
QUADRATIC_STEPS = 100
QUADRATIC_ERROR = 1e-5  # above which the pass has failed, as it does on an infeasible or unbounded QP


class StagedRun:
    """One attempt, from one start."""

    def __init__(self, form: Form, monitor: Monitor, test: OptimalityTest, start: Start) -> None:
        self._form, self._monitor, self._test = form, monitor, test
        self._tol, self._penalty = monitor.settings.tol, start.penalty
        self.descent = Descent(form, monitor, start.point)
        self._exact = not form.omega.any()
        self._saddles = self._restorations = 0
        self._begin_stages(start.tau, keep_multipliers=start.is_warm)

    def _begin_stages(self, tau: float, keep_multipliers: bool) -> None:
        reference = self.descent.point.y if keep_multipliers else None
        self._schedule = Schedule(self._form, self._tol, tau, self._penalty, reference)
        self.descent.line_search.forget()
        self.descent.proximal = 0.0
        self._polishing = self._acceptable = self._tiny = self._stalled = 0
        self._least_primal = self._least_error = math.inf

    def run(self, first: StepReport) -> Status:
        descent, monitor = self.descent, self._monitor
        step: StepReport | None = first
        one_pass = self._form.is_quadratic
        first_primal = math.inf
        while True:
            errors = self._test.measure(descent.point, self._schedule.stage)
            first_primal = max(1.0, errors.primal) if first_primal == math.inf else first_primal
            if step is not None:
                monitor.record(descent.point, errors, self._schedule.stage.tau, step)

            if self._has_converged(errors, step):
                if not self._may_be_saddle(step) or not self._leave_saddle():
                    return Status.SOLVED
                step = StepReport(kind="n")
                continue
            if errors.largest_z > DIVERGED or descent.point.f[1] < -DIVERGED or errors.primal > RUNAWAY * first_primal:
                return Status.DIVERGING
            if step is None or self._has_stalled(errors, step):
                outcome = self._restore(errors)
                if outcome is not None:
                    return outcome
                step = StepReport(kind="r")
                continue

            if one_pass:
                one_pass = False
                if solved := self._solve_quadratic(errors):
                    step = solved
                    continue
            if self._schedule.update(descent.point.y, errors, step):
                descent.line_search.forget()
            step = descent.step(self._schedule.stage)

    def _has_converged(self, errors: Errors, step: StepReport | None) -> bool:
        """The test is passed, and not merely because the user's units hide an error."""
        if errors.error > self._tol:
            return False
        self._polishing += 1
        settled = step is None or step.trials > 0 and step.change <= SETTLED_CHANGE
        return errors.unitless <= UNITLESS_FACTOR * self._tol or settled or self._polishing > POLISHING_STEPS

    def _may_be_saddle(self, step: StepReport | None) -> bool:
        proven_convex = (
            step is not None and step.trials > 0 and step.shift == 0.0 and not self.descent.convexifier.changed
        )
        return (
            not proven_convex
            and self._saddles < MOST_SADDLES
            and self._monitor.iterations < self._monitor.settings.max_iter
        )

    def _leave_saddle(self) -> bool:
        if not leave_saddle(self.descent, self._schedule.stage):
            return False
        self._saddles += 1
        point = self.descent.point
        np.maximum(point.mu, SADDLE_TAU / np.maximum(point.gap, 1.0), out=point.mu)
        self._begin_stages(SADDLE_TAU, keep_multipliers=True)
        return True

    def _has_stalled(self, errors: Errors, step: StepReport) -> bool:
        improved = errors.error < STALL_GAIN * self._least_error
        self._least_error = min(self._least_error, errors.error)
        acceptable = errors.error <= self._monitor.settings.acceptable_tol
        self._acceptable = self._acceptable + 1 if acceptable and not improved else 0
        self._tiny = self._tiny + 1 if step.trials and step.change < TINY_CHANGE and not improved else 0
        if errors.primal < STALL_GAIN * self._least_primal or errors.violation <= self._tol:
            self._least_primal, self._stalled = errors.primal, 0
        elif step.alpha_primal < STALL_ALPHA or errors.largest_y > HUGE_MULTIPLIER:
            self._stalled += self._exact
        else:
            self._stalled = 0
        return self._acceptable >= ACCEPTABLE_STEPS or self._tiny >= TINY_STEPS or self._stalled >= STALL_STEPS

    def _restore(self, errors: Errors) -> Status | None:
        """Seek feasibility alone; None if the solve can go on from there."""
        form, monitor, point = self._form, self._monitor, self.descent.point
        feasible = errors.violation <= monitor.settings.acceptable_tol
        if feasible or not self._exact or self._restorations == MOST_RESTORATIONS:
            return Status.STALLED
        self._restorations += 1
        outcome = reduce_violation(form, monitor, self._test, point, RESTORED**self._restorations, np.ones(form.m))
        if outcome is not Feasibility.RESTORED:
            return Status.INFEASIBLE if outcome is Feasibility.STATIONARY else Status.STALLED
        tau = max(self._schedule.stage.tau, min(FIRST_TAU, errors.primal))
        point.mu[:] = np.minimum(tau / point.gap, LARGEST_ESTIMATE)
        estimate_multipliers(form, monitor, point)
        self._begin_stages(tau, keep_multipliers=False)
        return None

    def _solve_quadratic(self, errors: Errors) -> StepReport | None:
        """A convex QP is its own subproblem, so the inner iteration can run to the end."""
        form, descent, subproblem = self._form, self.descent, self.descent.subproblem
        self._monitor.begin_iteration()
        tau = final_tau(form, self._tol, form.units.objective)
        damping = self._schedule.stage.damping
        descent.convexifier.load(descent.point)
        subproblem.begin(descent.point, Stage(form.omega, np.zeros(form.m), tau, damping))
        subproblem.shift, subproblem.dual_shift = 0.0, QUADRATIC_PENALTY
        if not follow_path(subproblem, self._tol / 10, QUADRATIC_STEPS):
            return None
        change = move(form.bounds, descent.point, subproblem.direction, 1.0, tau, descent.trial)
        if not form.evaluate(descent.trial):
            return None
        form.differentiate(descent.trial)
        if not self._test.measure(descent.trial, subproblem.stage).scaled <= QUADRATIC_ERROR:
            form.differentiate(descent.point)
            return None
        descent.accept_trial()
        self._penalty = QUADRATIC_PENALTY
        self._begin_stages(tau, keep_multipliers=True)
        return StepReport(change, 0.0, 1.0, 1.0, 1, "q")
