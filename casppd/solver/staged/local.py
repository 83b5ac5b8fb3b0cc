"""Newton's method without a barrier, for a start that is near a solution.

Each step solves the subproblem with its bounds exactly. The bounds that seem active are held by the same tight penalty
as the rows, and the others are left out. That system is factorised once. Each bound that the guess has wrong then costs
a back-solve, as a pivot of Lemke's method: its unknown v is the gap of a held bound, or the multiplier of a free one.
"""

import numpy as np

from casppd.arrays import EPSILON, Flags, Floats, copy, fill
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.lemke import FAILED, SOLVED, Lemke
from casppd.solver.inner.barrier import GAIN
from casppd.solver.staged.descent import Descent
from casppd.solver.staged.penalty import TIGHT
from casppd.solver.staged.progress import WINDOW_GAIN
from casppd.solver.state.monitor import StepKind, StepReport
from casppd.solver.state.optimality import Errors, Scaled
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH
from casppd.solver.state.point import Point, push_inside
from casppd.solver.state.stage import Stage

NO_BARRIER = EPSILON**2  # in place of tau, since a multiplier has to be positive


@record
class LocalMethod:
    _descent: Descent
    _lemke: Lemke
    _tol: float
    _is_held: Flags
    _unknowns: Floats
    _best: Point  # the iterate with the lowest error, to which a failure returns
    _lowest_error: float
    _lowest_violation: float

    def __init__(self, descent: Descent) -> None:
        bounds = len(descent.point.gap)
        self._descent, self._tol = descent, descent.monitor.settings.tol
        self._lemke = Lemke(bounds, TIGHT)
        self._is_held = np.empty(bounds, np.uint8)
        self._unknowns = descent.subproblem.direction.mu
        self._best = descent.form.new_point()

    @kernel
    def step(self, stage: Stage, errors: Errors, last: StepReport) -> StepReport | None:
        """None if the method is of no use here. The iterate is then the best that it has had."""
        descent = self._descent
        form, is_first = descent.form, last.kind is not StepKind.ACTIVE_SET
        if form.tau or not form.has_hessian:
            return None
        if is_first:
            self._lowest_error = self._lowest_violation = np.inf
        # The last matrix differs from this one by about the last step, and leaves that share of the error.
        is_matrix_good = not is_first and self._lemke.pivots == 0 and last.change * errors.error <= self._tol
        if self._has_gained(errors.scaled) and self._find_direction(stage, is_matrix_good):
            change = self._move()
            if form.evaluate(descent.trial) and form.differentiate(descent.trial):
                descent.accept_trial()
                descent.convexifier.changed = self._lemke.pivots > 0  # the inertia is then of another active set
                return StepReport(change, 0.0, 1.0, 1.0, 1, StepKind.ACTIVE_SET, False)
        if self._lowest_error < np.inf:
            copy(self._best.data, descent.point.data)
        form.differentiate(descent.point)
        return None

    @subroutine
    def _has_gained(self, scaled: Scaled) -> bool:
        """A step that changes the multipliers much may raise the error once, although it does the rows good."""
        is_best = scaled.error < GAIN * self._lowest_error
        if is_best:
            self._lowest_error = scaled.error
            copy(self._descent.point.data, self._best.data)
        has_lower_violation = scaled.primal < WINDOW_GAIN * self._lowest_violation
        self._lowest_violation = min(self._lowest_violation, scaled.primal)
        return is_best or has_lower_violation

    @subroutine
    def _find_direction(self, stage: Stage, is_matrix_good: bool) -> bool:
        descent = self._descent
        descent.monitor.begin_iteration()
        descent.monitor.inner_iterations += 1
        descent.subproblem.begin(descent.point, stage)
        return (is_matrix_good or self._factorise()) and self._solve_subproblem()

    @subroutine
    def _factorise(self) -> bool:
        descent = self._descent
        point, subproblem = descent.point, descent.subproblem
        for k in range(len(point.gap)):
            self._is_held[k] = point.gap[k] < min(point.mu[k], COLD_PUSH)
            stiffness = 1.0 / TIGHT if self._is_held[k] else TIGHT
            subproblem.inner.mu[k] = stiffness * point.gap[k]
        descent.convexifier.load(point)
        subproblem.load_diagonal()
        return subproblem.turns_out_convex()

    @subroutine
    def _solve_subproblem(self) -> bool:
        """Leave the step in the subproblem's direction, and Lemke's v in `_unknowns`."""
        descent, lemke = self._descent, self._lemke
        point, subproblem, bounds = descent.point, descent.subproblem, descent.form.bounds
        right, step = subproblem.inner.free, subproblem.direction.step
        subproblem.load_first_residual()
        for k in range(len(point.gap)):
            if self._is_held[k]:
                right[bounds.variable[k]] += bounds.sign[k] * (point.mu[k] - point.gap[k] / TIGHT)
        if not subproblem.solve(right, step):
            return False
        for k in range(len(point.gap)):
            gap = point.gap[k] + bounds.sign[k] * step[bounds.variable[k]]
            lemke.values[k] = point.mu[k] - gap / TIGHT if self._is_held[k] else gap

        wanted = lemke.begin()
        while wanted >= 0:
            wanted = lemke.enter() if self._load_column(wanted) else FAILED
        if wanted != SOLVED:
            return False
        lemke.write_solution(self._unknowns)
        if lemke.pivots == 0:
            return True
        for k in range(len(point.gap)):
            right[bounds.variable[k]] += self._force(k) * self._unknowns[k]
        return subproblem.solve(right, step)

    @subroutine
    def _force(self, k: int) -> float:
        """On its variable, of a unit of this bound's unknown."""
        return self._descent.form.bounds.sign[k] * (1.0 / TIGHT if self._is_held[k] else 1.0)

    @subroutine
    def _load_column(self, entering: int) -> bool:
        """How the gaps of the free bounds and the multipliers of the held ones answer this unknown."""
        subproblem, bounds, column = self._descent.subproblem, self._descent.form.bounds, self._lemke.column
        right, answer = subproblem.inner.right, subproblem.direction.step
        fill(right, 0.0)
        right[bounds.variable[entering]] = self._force(entering)
        if not subproblem.solve(right, answer):
            return False
        for k in range(len(column)):
            gap = bounds.sign[k] * answer[bounds.variable[k]]
            column[k] = ((k == entering) - gap) / TIGHT if self._is_held[k] else gap
        return True

    @subroutine
    def _move(self) -> float:
        """Make the whole step, into the trial point. Return the largest relative change in z."""
        descent = self._descent
        point, trial, bounds = descent.point, descent.trial, descent.form.bounds
        step, n = descent.subproblem.direction.step, len(point.z)
        change = 0.0
        for j in range(n):
            trial.z[j] = point.z[j] + step[j]
            change = max(change, abs(step[j]) / (1.0 + abs(point.z[j])))
        for i in range(len(point.y)):
            trial.y[i] = point.y[i] + step[n + i]
        for k in range(len(point.gap)):
            j, mu = bounds.variable[k], self._unknowns[k]
            if self._is_held[k]:
                gap = point.gap[k] + bounds.sign[k] * step[j]
                mu = 0.0 if self._unknowns[k] else point.mu[k] - gap / TIGHT
            if mu > 0.0:
                trial.z[j] = bounds.value[k]
            trial.mu[k] = max(mu, NO_BARRIER)
        push_inside(bounds, trial.z, trial.gap, WARM_PUSH)
        return change
