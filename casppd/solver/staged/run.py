"""The staged method: Algorithm 1 on a sequence of penalty-barrier functions."""

import numpy as np

from casppd.solver.staged import quadratic
from casppd.solver.staged.curvature import MOST_SADDLES, leave_saddle
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.multipliers import LARGEST_ESTIMATE, estimate_multipliers
from casppd.solver.staged.schedule import FIRST_TAU, Schedule, final_tau
from casppd.solver.staged.start import Start
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepReport
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.progress import Progress
from casppd.solver.state.status import Status

SADDLE_TAU = 1e-4  # with which the solve goes on after leaving a saddle
RESTORED = 0.1  # of the violation; each further restoration asks for this factor more
MOST_RESTORATIONS = 10


class StagedRun:
    """One attempt, from one start. It ends at `descent.point`, with `errors`."""

    def __init__(self, form: Form, monitor: Monitor, test: OptimalityTest, start: Start) -> None:
        self._form, self._monitor, self._test, self._settings = form, monitor, test, monitor.settings
        self.descent = Descent(form, monitor, start.point)
        self._penalty, self._may_be_convex_qp = start.penalty, form.is_quadratic
        self._saddles = self._restorations = 0
        self._begin_stages(start.tau, keep_multipliers=start.is_warm)

    def run(self, step: StepReport | None) -> Status:
        """`step` is what the log shows as having led to the start; later it is None if no step was found."""
        while True:
            point, stage = self.descent.point, self._schedule.stage
            self.errors = errors = self._test.measure(point, stage)
            if step is not None:
                self._monitor.record(point, errors, stage.tau, step)

            if self._progress.has_diverged(errors, point.f[0]):
                return Status.DIVERGING
            if self._progress.has_converged(errors, step):
                if not self._leave_saddle(step):
                    return Status.SOLVED
                step = StepReport(kind="n")
            elif step is None or self._progress.has_stalled(errors, step):
                outcome = self._restore_feasibility()
                if outcome is not Feasibility.RESTORED:
                    return Status.INFEASIBLE if outcome is Feasibility.STATIONARY else Status.STALLED
                step = StepReport(kind="r")
            else:
                step = self._solve_quadratic() or self._descend(step)

    def _begin_stages(self, tau: float, keep_multipliers: bool) -> None:
        reference = self.descent.point.y if keep_multipliers else None
        self._schedule = Schedule(self._form, self._settings.tol, tau, self._penalty, reference)
        self._progress = Progress(self._settings)
        self.descent.line_search.forget()
        self.descent.proximal = 0.0

    def _descend(self, last: StepReport) -> StepReport | None:
        if self._schedule.update(self.descent.point.y, self.errors, last):
            self.descent.line_search.forget()
        return self.descent.step(self._schedule.stage)

    def _solve_quadratic(self) -> StepReport | None:
        if not self._may_be_convex_qp:
            return None
        self._may_be_convex_qp = False
        tau = final_tau(self._form, self._settings.tol, self._form.units.objective)
        step = quadratic.solve_in_one_pass(self.descent, self._test, tau, self._schedule.stage.damping)
        if step is not None:
            self._penalty = quadratic.DUAL_SHIFT
            self._begin_stages(tau, keep_multipliers=True)
        return step

    def _leave_saddle(self, last: StepReport | None) -> bool:
        # A last step with the exact Hessian has shown the curvature to be positive.
        if last is not None and last.trials and not last.shift and not self.descent.convexifier.changed:
            return False
        if self._saddles == MOST_SADDLES or not leave_saddle(self.descent, self._schedule.stage):
            return False
        self._saddles += 1
        point = self.descent.point
        np.maximum(point.mu, SADDLE_TAU / np.maximum(point.gap, 1.0), out=point.mu)
        self._begin_stages(SADDLE_TAU, keep_multipliers=True)
        return True

    def _restore_feasibility(self) -> Feasibility:
        form, monitor, point, settings = self._form, self._monitor, self.descent.point, self._settings
        if (
            settings.omega
            or self.errors.violation <= settings.acceptable_tol
            or self._restorations == MOST_RESTORATIONS
        ):
            return Feasibility.STALLED
        self._restorations += 1
        outcome = reduce_violation(form, monitor, self._test, point, RESTORED**self._restorations, np.ones(form.m))
        if outcome is Feasibility.RESTORED:
            tau = max(self._schedule.stage.tau, min(FIRST_TAU, self.errors.primal))
            point.mu[:] = np.minimum(tau / point.gap, LARGEST_ESTIMATE)
            estimate_multipliers(form, monitor, point)
            self._begin_stages(tau, keep_multipliers=False)
        return outcome
