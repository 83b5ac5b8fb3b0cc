"""The staged method: Algorithm 1 on a sequence of penalty-barrier functions."""

import enum

import numpy as np

from casppd.compilation import kernel, record, subroutine
from casppd.solver.staged.anchor import Anchor
from casppd.solver.staged.curvature import MOST_SADDLES, leave_saddle, pass_inflection
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.multipliers import LARGEST_ESTIMATE, estimate_multipliers
from casppd.solver.staged.quadratic import solve_in_one_pass
from casppd.solver.staged.schedule import FIRST_TAU, Schedule
from casppd.solver.staged.start import Start
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind, StepReport, jump
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.progress import Flight, Progress, has_settled

SADDLE_TAU = 1e-4  # with which the solve goes on after leaving a saddle
RESTORED = 0.1  # of the violation; each further restoration asks for this factor more
MOST_RESTORATIONS = 10

# The scaling is revised once a scaled variable, or a derivative of a row or of the objective, is beyond these.
LARGEST_VARIABLE, STEEPEST_ROW, STEEPEST_OBJECTIVE = 1e3, 1e4, 1e5
MOST_RESCALINGS = 10
LEAST_PRODUCT = 0.01  # of tau, for each bound's gap times multiplier afterwards

TIGHTENING = 1e-4  # of the penalty, on going back to the anchor
CEILING = 3.0  # times the anchor's residual, which relaxed steps may not exceed from then on
MOST_RETURNS = 2


class Ending(enum.IntEnum):
    """Each has the name of its Status."""

    SOLVED, DIVERGING, INFEASIBLE, STALLED = range(4)


@record
class StagedRun:
    """One attempt, from one start. It ends at `descent.point`, with `errors`."""

    descent: Descent
    errors: Errors
    flight: Flight
    _form: Form
    _monitor: Monitor
    _test: OptimalityTest
    _schedule: Schedule
    _progress: Progress
    _anchor: Anchor
    _tol: float
    _may_be_convex_qp: bool
    _returns_left: int
    _rescalings: int

    def __init__(self, form: Form, monitor: Monitor, test: OptimalityTest, start: Start) -> None:
        self._form, self._monitor, self._test, self._settings = form, monitor, test, monitor.settings
        self.descent = Descent(form, monitor, start.point, start.may_project)
        self._start, self._penalty, self._may_be_convex_qp = start, start.penalty, form.is_quadratic
        self._saddles = self._restorations = self._rescalings = 0
        self._tol, self._returns_left = self._settings.tol, MOST_RETURNS if form.m and not self._settings.omega else 0
        self._anchor, self.flight = Anchor(start.point, form.units), Flight(form.units, start.point.f[1])
        self._begin_stages(start.tau, keep_multipliers=start.is_warm)

    @kernel
    def run(self, step: StepReport | None) -> Ending:
        """`step` is what the log shows as having led to the start; later it is None if no step was found."""
        while True:
            point, errors = self.descent.point, self._measure(step)
            if self.flight.has_diverged(point, errors):
                return Ending.DIVERGING
            if self._progress.has_converged(errors, step):
                if not self._leave_saddle(step):
                    return Ending.SOLVED
                step = jump(StepKind.NEGATIVE_CURVATURE)
            elif step is not None and self._is_buying_cost():
                self._go_back()
                step = jump(StepKind.RETRY)
            elif step is not None and self._has_outgrown_scaling():
                self._rescale()
                step = self._descend(jump(step.kind))
            elif step is None or self._progress.has_stalled(errors, point.f[1], step):
                if self.flight.is_far_out:
                    return Ending.DIVERGING
                outcome = self._restore_feasibility()
                if outcome is not Feasibility.RESTORED:
                    return Ending.INFEASIBLE if outcome is Feasibility.STATIONARY else Ending.STALLED
                step = jump(StepKind.FEASIBILITY)
            elif self._progress.is_going_nowhere(errors, point.f[1]):
                return Ending.STALLED
            else:
                solved = self._solve_quadratic() if self._may_be_convex_qp else None
                step = self._descend(step) if solved is None else solved

    @subroutine
    def _measure(self, step: StepReport | None) -> Errors:
        point, stage = self.descent.point, self._schedule.stage
        errors = self._test.measure(point, stage)
        if errors.stationarity > self._tol and errors.is_feasible and has_settled(step):
            errors = self._test.measure_with_rounding(point, stage)
        if errors.is_acceptable:
            errors = self._test.confirm(point, errors, has_hessian=step is None or step.trials > 0)
        self.errors = errors
        if step is not None:
            self._monitor.record(point, errors, stage.tau, step)
        return errors

    @subroutine
    def _is_buying_cost(self) -> bool:
        if not self._returns_left:
            return False
        return self._anchor.is_left_behind(self.descent.point, self.errors, self._schedule.stage.tau)

    def _go_back(self) -> None:
        point = self.descent.point
        point.data[:] = self._anchor.data
        self._form.set_units(self._anchor.units)
        self._form.evaluate(point)
        self._form.differentiate(point)
        self._returns_left -= 1
        self._penalty *= TIGHTENING
        self._begin_stages(self._anchor.tau, keep_multipliers=False)
        self.descent.line_search.ceiling = CEILING * max(1.0, float(np.abs(point.c).sum()))

    @subroutine
    def _has_outgrown_scaling(self) -> bool:
        errors = self.errors
        is_steep = errors.steepest_row > STEEPEST_ROW or errors.objective_slope > STEEPEST_OBJECTIVE
        is_outgrown = is_steep or errors.largest_z > LARGEST_VARIABLE
        return is_outgrown and not errors.is_feasible and self._rescalings < MOST_RESCALINGS

    def _rescale(self) -> None:
        form, point, old = self._form, self.descent.point, self._form.units
        self._rescalings += 1
        form.rescale(point)
        self.descent = Descent(form, self._monitor, point, self._start.may_project)
        tau = min(FIRST_TAU, self._schedule.stage.tau * max(1.0, form.units.objective / old.objective))
        np.maximum(point.mu, LEAST_PRODUCT * tau / point.gap, out=point.mu)
        self._begin_stages(tau, keep_multipliers=False)
        self.errors = self._test.measure(point, self._schedule.stage)

    def _begin_stages(self, tau: float, keep_multipliers: bool) -> None:
        reference = self.descent.point.y if keep_multipliers else None
        self._schedule = Schedule(self._form, self._settings.tol, tau, self._penalty, reference, self._rescalings > 0)
        self._progress = Progress(self._settings)
        self.descent.line_search.forget()
        self.descent.proximal = 0.0

    @subroutine
    def _descend(self, last: StepReport) -> StepReport | None:
        if self._schedule.update(self.descent.point.y, self.errors, last):
            self.descent.line_search.forget()
        return self.descent.step(self._schedule.stage, 0.0)

    def _solve_quadratic(self) -> StepReport | None:
        self._may_be_convex_qp = False
        descent, damping = self.descent, self._schedule.stage.damping
        step = solve_in_one_pass(descent, self._test, damping, self.errors.size, self._start.is_warm)
        if step is not None:
            self._penalty = descent.subproblem.dual_shift
            self._begin_stages(descent.subproblem.stage.tau, keep_multipliers=True)
        return step

    def _leave_saddle(self, last: StepReport | None) -> bool:
        descent, stage = self.descent, self._schedule.stage
        # A last step with the exact Hessian has shown the curvature not to be negative.
        is_convex = last is not None and last.trials and not last.shift and not descent.convexifier.changed
        if self._saddles == MOST_SADDLES or not (pass_inflection if is_convex else leave_saddle)(descent, stage):
            return False
        self._saddles += 1
        self._monitor.disprove_best()
        point = self.descent.point
        np.maximum(point.mu, SADDLE_TAU / np.maximum(point.gap, 1.0), out=point.mu)
        self._begin_stages(SADDLE_TAU, keep_multipliers=True)
        return True

    def _restore_feasibility(self) -> Feasibility:
        form, monitor, point, settings = self._form, self._monitor, self.descent.point, self._settings
        if settings.omega or self.errors.is_feasible or self._restorations == MOST_RESTORATIONS:
            return Feasibility.STALLED
        self._restorations += 1
        outcome = reduce_violation(form, monitor, self._test, point, RESTORED**self._restorations, np.ones(form.m))
        if outcome is Feasibility.RESTORED:
            tau = max(self._schedule.stage.tau, min(FIRST_TAU, self.errors.primal))
            point.mu[:] = np.minimum(tau / point.gap, LARGEST_ESTIMATE)
            estimate_multipliers(form, monitor, point)
            self._begin_stages(tau, keep_multipliers=False)
        return outcome
