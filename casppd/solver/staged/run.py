"""One run of the staged method: Algorithm 1 on a sequence of penalty-barrier functions."""

import enum

import numpy as np

from casppd.arrays import EPSILON, NOISE, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.solver.inner.barrier import FINAL_TAU, FIRST_TAU, final_tau, renewed_tau
from casppd.solver.inner.path_following import SHORT_STEP
from casppd.solver.staged.curvature import MOST_SADDLES, leave_saddle, may_be_inflection, may_be_saddle, pass_inflection
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.local import NO_BARRIER, LocalMethod
from casppd.solver.staged.multipliers import HUGE_MULTIPLIER, estimate_multipliers
from casppd.solver.staged.penalty import BLOCKED, LARGE_BIAS, Penalty, renewed_weight
from casppd.solver.staged.progress import SLIGHT_FALL, Fall, Progress, has_huge_multipliers
from casppd.solver.staged.quadratic import solve_in_one_pass
from casppd.solver.staged.start import Strategy, open_gaps
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind, StepReport, jump
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.point import FAR
from casppd.solver.state.residuals import UNMET
from casppd.solver.state.stage import DAMPED_GAP, Stage
from casppd.solver.state.verdict import DIVERGED

RESTORED = 0.1  # of the violation; each further restoration asks for this factor more
MOST_REPAIRS = 10  # restorations, and also rescalings
RESTORATIONS_BEFORE_PAUSE = 2
MOST_RENEWALS = 2  # of the multipliers
STEEP = 1e4  # a scaled derivative that calls for another scaling


class Ending(enum.IntEnum):
    SOLVED = enum.auto()
    NO_START = enum.auto()  # the model is undefined wherever the guess was placed
    RAN_AWAY = enum.auto()
    LEAST_VIOLATION = enum.auto()  # at a local minimum of the violation
    STALLED = enum.auto()
    CREEPING = enum.auto()  # this and the next can be resumed
    JAMMED = enum.auto()  # it is slow to restore feasibility, or needs to again and again


@record
class StagedRun:
    """One attempt, from the start that has been placed in `descent.point`. It ends there too, with `errors`."""

    descent: Descent
    errors: Errors
    fall: Fall
    _form: Form
    _monitor: Monitor
    _test: OptimalityTest
    _stage: Stage
    _quadratic_stage: Stage
    _penalty: Penalty
    _progress: Progress
    _local: LocalMethod
    _tol: float
    _warm_tau: float
    _is_exact: bool  # the user has given neither a penalty nor a barrier weight
    _strategy: Strategy
    _is_warm: bool
    _is_local: bool  # its steps are those of the local method
    _is_first: bool
    _may_be_convex_qp: bool
    _saddles: int
    _restorations: int
    _rescalings_left: int
    _renewals_left: int
    _bias: float  # of the last step, relative to the violation before it

    def __init__(self, form: Form, monitor: Monitor, test: OptimalityTest) -> None:
        self._form, self._monitor, self._test = form, monitor, test
        self._settings = monitor.settings
        self._tol = self._settings.tol
        self._warm_tau = self._settings.warm_tau
        self._is_exact = not (self._settings.omega or self._settings.tau)
        self.descent = Descent(form, monitor, form.scratch_point())
        self._local = LocalMethod(self.descent)
        self.fall = Fall()
        damping = np.empty(len(form.bounds.sign))
        self._stage = Stage(np.empty(form.m), FIRST_TAU, damping)
        self._quadratic_stage = Stage(form.omega, FIRST_TAU, damping)
        self._penalty = Penalty(form.m)
        self._progress = Progress(self._settings)

    @kernel
    def begin(self, strategy: Strategy, is_warm: bool) -> None:
        """Nothing of an earlier run is left after this."""
        form = self._form
        self._strategy = strategy
        self._is_warm = is_warm
        self._is_first = self._monitor.records == 0
        self._may_be_convex_qp = form.is_quadratic
        self._saddles = self._restorations = 0
        self._renewals_left = 0 if form.is_quadratic or not self._is_exact else MOST_RENEWALS
        self._rescalings_left = MOST_REPAIRS if strategy.is_scaled else 0
        self.descent.reset(strategy.is_bold)
        self.fall.reset(min(self.descent.point.f[1], form.sizes.value))  # coming down from a worse start is no fall
        self._begin_stages(NO_BARRIER if is_warm else FIRST_TAU, strategy.penalty, is_warm)
        self._is_local = is_warm

    @kernel
    def run(self, step: StepReport | None, may_pause: bool) -> Ending:
        """`step` is what the log shows as having led to the iterate; later it is None if no step was found."""
        while True:
            errors = self._measure(step)
            if step is not None:
                self._record(step)
            if self._is_local and step is not None and not self._progress.has_converged():
                step = self._step_locally(step)
            elif self._has_run_away():
                return Ending.RAN_AWAY
            elif self._progress.has_converged() or step is None and errors.error <= self._tol:
                is_early_answer = errors.error > self._tol  # which acceptable_iter has asked for
                if is_early_answer or not self._finds_way_down(step):
                    return Ending.SOLVED
                step = jump(StepKind.NEGATIVE_CURVATURE)
            elif self._progress.has_passed_its_best():
                return Ending.STALLED
            elif step is not None and self._has_outgrown_scaling():
                self._rescale()
                step = self._descend(jump(step.kind))
            elif self._has_false_multipliers(self._is_stuck(step)):
                self._renewals_left -= 1
                self._renew_multipliers()
                step = jump(StepKind.FEASIBILITY)
            elif step is None or self._is_stuck(step):
                outcome = self._restore_feasibility(may_pause)
                if outcome is Feasibility.CREEPING:
                    return Ending.JAMMED
                if outcome is not Feasibility.RESTORED:
                    return Ending.LEAST_VIOLATION if outcome is Feasibility.STATIONARY else Ending.STALLED
                step = jump(StepKind.FEASIBILITY)
            elif may_pause and self._progress.is_creeping():
                return Ending.CREEPING
            elif self._progress.is_going_nowhere():
                return Ending.STALLED
            else:
                step = self._step(step)

    def resume(self, ending: Ending) -> Ending:
        """Go on after a pause, to the end."""
        self._form.set_units(self.errors.units)
        self._form.differentiate(self.descent.point)
        return self.run(None if ending is Ending.JAMMED else StepReport(kind=StepKind.RETRY), False)

    @subroutine
    def _measure(self, step: StepReport | None) -> Errors:
        form, test, point = self._form, self._test, self.descent.point
        errors = test.measure(point, self._stage)
        if self._is_exact and errors.violation <= self._tol and largest(form.gradient) == 0.0:
            self._drop_multipliers()
            form.load_hessian(point)
            errors = test.measure(point, self._stage)
        elif errors.is_acceptable and step is not None and step.trials == 0:
            form.load_hessian(point)  # which the test reads, and no step has loaded
            errors = test.measure(point, self._stage)
        has_settled = step is None or step.trials > 0 and step.change <= NOISE
        if has_settled and errors.is_feasible and errors.stationarity > self._tol:
            errors = test.measure_with_rounding(point, self._stage)
        self.errors = test.confirm(errors) if errors.is_acceptable else errors
        return self.errors

    @subroutine
    def _drop_multipliers(self) -> None:
        """Without an objective, a feasible point is a solution that needs neither them nor a barrier."""
        point = self.descent.point
        fill(point.y, 0.0)
        fill(point.mu, NO_BARRIER)
        self._stage.tau = self.descent.barrier.tau = NO_BARRIER

    @subroutine
    def _record(self, step: StepReport) -> None:
        point = self.descent.point
        self._monitor.record(point, self.errors, self._stage.tau, step)
        promised = step.alpha_primal * (1.0 - self._bias) if self._is_exact else 1.0
        self._progress.record(self.errors, point.f[1], step, promised)
        self.fall.record(point.f[1])

    @subroutine
    def _has_run_away(self) -> bool:
        point, form = self.descent.point, self._form
        if self.fall.first - point.f[1] > DIVERGED * max(1.0, form.sizes.objective):
            return True
        for j in range(len(point.z) - len(form.kkt.matrix.singleton)):
            if abs(point.z[j]) * form.units.variable[j] > DIVERGED * max(1.0, form.sizes.variable[j]):
                return True
        return False

    @subroutine
    def _do_rows_contradict(self) -> bool:
        """Whether the last step could not meet the linearised rows, although its multipliers exploded."""
        is_unmet = self._bias > LARGE_BIAS and not self.errors.is_feasible
        return self._is_exact and is_unmet and has_huge_multipliers(self.errors)

    @subroutine
    def _is_stuck(self, step: StepReport | None) -> bool:
        if step is None or self._progress.has_stalled():
            return True
        return step.alpha_primal < SHORT_STEP and self._do_rows_contradict()

    @subroutine
    def _has_false_multipliers(self, is_stuck: bool) -> bool:
        """A step past a singular point makes huge ones, and dependent rows keep them."""
        errors = self.errors
        if self._renewals_left == 0 or not has_huge_multipliers(errors):
            return False
        if not errors.is_feasible:
            return self._do_rows_contradict() and not is_stuck
        is_violation_costly = errors.rows_error > SLIGHT_FALL
        return self._progress.has_stale_multipliers() or is_stuck and is_violation_costly

    @subroutine
    def _has_outgrown_scaling(self) -> bool:
        scaled = self.errors.scaled
        is_outgrown = scaled.steepest > STEEP or scaled.extent > FAR and not self.errors.is_feasible
        return is_outgrown and self._rescalings_left > 0

    def _rescale(self) -> None:
        point, steps_in_window = self.descent.point, self._progress.in_window
        self._rescalings_left -= 1
        self._form.rescale(point)
        self.descent.reset(self._strategy.is_bold)
        self._begin_stages(FIRST_TAU, self._strategy.penalty, False)
        self.errors = self._test.measure(point, self._stage)
        self._progress.continue_window(steps_in_window, self.errors)

    @kernel
    def _begin_stages(self, tau: float, penalty: float, keep_multipliers: bool) -> None:
        form, point, stage = self._form, self.descent.point, self._stage
        self._is_local = False
        stage.tau = max(tau, form.tau)
        strength = 0.0 if form.tau else 1.0
        for k in range(len(point.gap)):
            stage.damping[k] = strength / (point.gap[k] + DAMPED_GAP)
        self._penalty.reset(penalty, point.y if keep_multipliers else None)
        self._load_penalty()
        self._progress.reset(self._is_first)
        self._bias = 0.0
        self.descent.begin_stages(stage.tau, not self._strategy.is_bold)

    @kernel
    def _load_penalty(self) -> None:
        self._penalty.load(self._form.omega, self._stage)
        if self._penalty.weight < EPSILON:
            # Rows that so tight a penalty still biases are too ill-conditioned for residuals in double precision.
            self._form.kkt.refine_exactly()

    @subroutine
    def _step_locally(self, last: StepReport) -> StepReport | None:
        """Where that fails, the barrier takes over for good."""
        self._penalty.reset(self._strategy.penalty, self.descent.point.y)
        self._load_penalty()
        step = self._local.step(self._stage, self.errors, last)
        if step is not None:
            return step
        if last.kind is StepKind.ACTIVE_SET:
            self.errors = self._test.measure(self.descent.point, self._stage)
        tau = open_gaps(self.descent, self.errors, self._tol, self._warm_tau)
        self._begin_stages(tau, self._strategy.penalty, True)
        self.errors = self._test.measure(self.descent.point, self._stage)
        return self._step(jump(last.kind))

    @subroutine
    def _step(self, last: StepReport) -> StepReport | None:
        solved = self._solve_quadratic() if self._may_be_convex_qp else None
        return self._descend(last) if solved is None else solved

    @subroutine
    def _descend(self, last: StepReport) -> StepReport | None:
        descent, scaled = self.descent, self.errors.scaled
        if last.trials and self._form.m:
            bias = self._bias if self._does_bias_matter() else 0.0
            if self._penalty.steer(bias, descent.reach, scaled.error, descent.point.y):
                self._load_penalty()
            if bias > LARGE_BIAS or descent.reach < BLOCKED:
                descent.line_search.forget()  # otherwise the penalty is too tight for its reference to matter
        descent.barrier.prepare(scaled.error, scaled.stage_error, self._final_tau())
        step = descent.step(self._stage, 0.0)
        self._bias = min(1.0, descent.bias / scaled.primal) if scaled.primal else 0.0
        return step

    @subroutine
    def _does_bias_matter(self) -> bool:
        """Once the rows hold, the bias matters only while it causes more error than the gradient does."""
        errors, goal = self.errors, FINAL_TAU * self._tol
        return errors.violation > goal or errors.rows_error > max(goal, errors.stationarity)

    @subroutine
    def _final_tau(self) -> float:
        errors = self.errors
        size = errors.product_size / max(1.0, errors.scaled.extent / DAMPED_GAP)  # the damping has to pass the test too
        if errors.violation <= self._tol and errors.own_violation > UNMET:
            # The barrier keeps tiny variables from a row that is met only because all its terms are tiny.
            size *= max(NOISE, min(1.0, 1.0 / largest(self.descent.point.y)))
        return final_tau(self._form.tau, self._tol, size)

    @subroutine
    def _solve_quadratic(self) -> StepReport | None:
        self._may_be_convex_qp = False
        size = min(self.errors.size, self._form.units.objective)
        step = solve_in_one_pass(self.descent, self._test, self._quadratic_stage, size, self._is_warm)
        if step is not None:
            self._begin_stages(self._quadratic_stage.tau, self.descent.subproblem.dual_shift, True)
        return step

    @subroutine
    def _finds_way_down(self, last: StepReport | None) -> bool:
        """From a stationary point. If so, the iterate has gone that way."""
        descent = self.descent
        if self._saddles == MOST_SADDLES:
            return False
        # A last step with the exact Hessian has shown the curvature not to be negative, away from the bounds.
        is_convex = last is not None and last.trials > 0 and not last.shift and not descent.convexifier.changed
        is_saddle = may_be_saddle(descent, self._stage, is_convex)
        is_inflection = is_convex and may_be_inflection(descent)
        return (is_saddle or is_inflection) and self._leave(is_saddle, is_inflection)

    def _leave(self, is_saddle: bool, is_inflection: bool) -> bool:
        descent, stage = self.descent, self._stage
        if not (is_saddle and leave_saddle(descent, stage) or is_inflection and pass_inflection(descent, stage)):
            return False
        self._saddles += 1
        self._monitor.disprove_best()
        point = descent.point
        np.maximum(point.mu, FIRST_TAU / np.maximum(point.gap, 1.0), out=point.mu)
        self._begin_stages(FIRST_TAU, self._strategy.penalty, True)
        return True

    def _restore_feasibility(self, may_pause: bool) -> Feasibility:
        form, monitor, point = self._form, self._monitor, self.descent.point
        if self._settings.omega or self.errors.is_feasible or self._restorations == MOST_REPAIRS:
            return Feasibility.STALLED
        if may_pause and self._restorations >= RESTORATIONS_BEFORE_PAUSE:
            return Feasibility.CREEPING
        self._restorations += 1
        stalled_at = float(np.abs(point.c).sum())
        outcome = reduce_violation(form, monitor, self._test, point, RESTORED**self._restorations, may_pause)
        if outcome is Feasibility.RESTORED:
            self._renew_multipliers()
            self.descent.line_search.ceiling = stalled_at / 2  # or the steps may lead straight back
        return outcome

    def _renew_multipliers(self) -> None:
        point = self.descent.point
        tau = renewed_tau(self._stage.tau, self.errors.scaled.primal)
        point.mu[:] = np.minimum(tau / point.gap, HUGE_MULTIPLIER)
        estimate_multipliers(self.descent)
        self.descent.reset(self._strategy.is_bold)
        self._begin_stages(tau, renewed_weight(largest(point.c)), False)
