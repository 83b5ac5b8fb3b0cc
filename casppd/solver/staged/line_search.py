"""The staged method's line search: Armijo's rule on phi, relaxed by a filter, with second-order corrections.

With a small penalty, phi alone admits only short steps along a curved constraint. The paper relaxes it
under a watchdog (Section 4.2). Here a filter (Waechter and Biegler 2006) guards the relaxed steps, so
that none has to be taken back.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, FIRST_ROOM, Floats, FloatTable, copy, largest
from casppd.compilation import kernel, record, subroutine
from casppd.solver.inner.barrier import GAIN
from casppd.solver.inner.path_following import MARGIN
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind
from casppd.solver.state.point import Direction, Point, longest_step, move
from casppd.solver.state.stage import ROUNDING, Merit, Stage, merit, slopes

ARMIJO = 1e-4
BACKTRACK = 0.5
MOST_TRIALS = 30
TINY_CHANGE = 1e-11  # a full step this short is taken without a test, since noise in the functions hides its gain

MOST_CORRECTIONS = 3

RESIDUAL_GROWTH = 3.0  # in one relaxed step; after the paper's Condition 2
PRICE = 100.0  # times the largest multiplier, at most, for each unit of residual
FILTER_MARGIN = 1e-5
RESIDUAL_RANGE = 1e4  # above and below the first residual: too infeasible, and nearly feasible
# The filter keeps the barrier term apart, so that its entries hold for any tau. Without them the steps could cycle.
PLAIN_COST, RESIDUAL, BARRIER = COLUMNS = range(3)


class Accepted(NamedTuple):
    alpha: float
    change: float
    trials: int
    kind: StepKind
    is_corrected: bool


@subroutine
def _improves_on(cost: float, residual: float, new: Merit) -> bool:
    margin = FILTER_MARGIN * residual
    return new.residual < residual - margin or new.cost <= cost - margin + ROUNDING * abs(cost)


@subroutine
def _is_worth_it(here: Merit, there: Merit, trial: Point) -> bool:
    """A lower residual justifies a rise of the cost by about the multipliers times that residual, and no other."""
    rise = there.cost - here.cost - ROUNDING * abs(there.cost)
    return rise <= PRICE * here.residual or rise <= PRICE * here.residual * largest(trial.y)


@subroutine
def _fit_slacks(form: Form, stage: Stage, trial: Point) -> None:
    """Let each slack that is well inside its bounds follow its row, so that an inactive row cannot shorten the step."""
    bounds, matrix = form.bounds, form.kkt.matrix
    for slack, entry in enumerate(matrix.singleton):
        i, j = matrix.row[entry] - form.n, matrix.column[entry]
        first = bounds.of_slack[slack]
        last = first + 1 if bounds.width[first] < np.inf else first
        residual = trial.c[i] + stage.shift[i] - stage.penalty[i] * trial.y[i]
        if abs(residual) < min(trial.gap[first], trial.gap[last]) / 2:
            trial.z[j] += residual
            trial.c[i] -= residual
            for k in range(first, last + 1):
                trial.gap[k] += bounds.sign[k] * residual


@record
class LineSearch:
    _form: Form
    _subproblem: Subproblem
    _monitor: Monitor
    ceiling: float  # on the residual after a relaxed step
    _slope: float
    _cost_slope: float
    _first_residual: float
    _filter: FloatTable
    _filtered: int
    _change: Floats
    _right: Floats
    _correction: Floats
    _corrected: Direction

    def __init__(self, form: Form, subproblem: Subproblem, monitor: Monitor) -> None:
        self._form, self._subproblem, self._monitor, size = form, subproblem, monitor, form.kkt.size
        self._change, self._right, self._correction = np.empty(form.m), np.zeros(size), np.empty(size)
        self._corrected = Direction(np.empty(size), subproblem.direction.mu)
        self._filter = np.empty((FIRST_ROOM, len(COLUMNS)))
        self.reset()

    @kernel
    def reset(self) -> None:
        self._filtered = 0
        self._first_residual = 0.0
        self.ceiling = np.inf

    @kernel
    def forget(self) -> None:
        """The penalty has changed, and earlier values no longer compare."""
        self._filtered = 0

    @kernel
    def descends(self, point: Point, stage: Stage) -> bool:
        """Measure the slopes along the subproblem's direction, which `search` then uses."""
        form, step = self._form, self._subproblem.direction.step
        self._slope, self._cost_slope = slopes(
            form.bounds, stage, point, form.gradient, form.kkt.matrix, step, self._change
        )
        return self._slope < 0.0

    @kernel
    def search(self, point: Point, stage: Stage, trial: Point) -> Accepted | None:
        """Leave an acceptable point in `trial`, with the form differentiated there."""
        form, direction = self._form, self._subproblem.direction
        here = merit(form.bounds, stage, point)
        self._first_residual = self._first_residual or max(1.0, here.residual)
        alpha = 1.0
        for trials in range(1, MOST_TRIALS + 1):
            change = move(form.bounds, point, direction, alpha, stage.tau, trial)
            if change <= ROUNDING and trials > 1:
                break
            if form.evaluate(trial):
                _fit_slacks(form, stage, trial)
                there = merit(form.bounds, stage, trial)
                is_tiny = trials == 1 and change <= TINY_CHANGE
                kind = StepKind.TINY if is_tiny else self._verdict(here, there, alpha, trial)
                is_corrected = kind is StepKind.REFUSED and trials == 1 and form.m > 0 and self._subproblem.is_convex
                if is_corrected:
                    kind = self._correct(point, stage, trial, here, there.residual)
                if kind is not StepKind.REFUSED:
                    if form.differentiate(trial):
                        if kind is StepKind.FILTER:
                            self._add_to_filter(here, stage.tau)
                        return Accepted(alpha, change, trials, kind, is_corrected)
                    form.differentiate(point)
            self._monitor.check_clock()
            alpha *= BACKTRACK
        return None

    def _lengthen_filter(self) -> None:
        self._filter = np.concatenate((self._filter, self._filter))

    @subroutine
    def _add_to_filter(self, here: Merit, tau: float) -> None:
        if self._filtered == len(self._filter):
            self._lengthen_filter()
        entry = self._filter[self._filtered]
        entry[PLAIN_COST] = here.cost - tau * here.barrier
        entry[RESIDUAL] = here.residual
        entry[BARRIER] = here.barrier
        self._filtered += 1

    @subroutine
    def _passes_filter(self, there: Merit) -> bool:
        tau, passes = self._subproblem.stage.tau, True
        for k in range(self._filtered):
            cost = self._filter[k, PLAIN_COST] + tau * self._filter[k, BARRIER]
            passes &= _improves_on(cost, self._filter[k, RESIDUAL], there)
        return passes

    @kernel
    def _verdict(self, here: Merit, there: Merit, alpha: float, trial: Point) -> StepKind:
        """Why the trial point is acceptable, if it is."""
        allowed = RESIDUAL_GROWTH * max(here.residual, 1.0)
        within_limits = there.residual <= min(allowed, RESIDUAL_RANGE * self._first_residual, self.ceiling)
        # Without an objective phi is the violation itself, and there is nothing to relax.
        if self._form.objective_weight and within_limits and self._passes_filter(there):
            # Near feasibility, a step that promises a lower cost has to deliver it (the switching condition).
            fall = min(max(-self._cost_slope, 0.0), 1.0 / EPSILON)
            nearly_feasible = here.residual <= self._first_residual / RESIDUAL_RANGE
            if nearly_feasible and alpha * fall**2 > here.residual:
                if there.cost <= here.cost - ARMIJO * alpha * fall + ROUNDING * abs(here.cost):
                    return StepKind.LOWER_COST
            elif _improves_on(here.cost, here.residual, there) and _is_worth_it(here, there, trial):
                return StepKind.FILTER
        lower = there.phi <= here.phi + ARMIJO * alpha * min(self._slope, 0.0) + ROUNDING * abs(here.phi)
        return StepKind.LOWER_PHI if lower else StepKind.REFUSED

    @subroutine
    def _correct(self, point: Point, stage: Stage, trial: Point, here: Merit, residual: float) -> StepKind:
        """Take back the constraints' curvature, on the factorisation at hand."""
        form, n, step, corrected = self._form, self._form.n, self._subproblem.direction.step, self._corrected.step
        copy(step, corrected)
        for _ in range(MOST_CORRECTIONS):
            if residual <= here.residual * FILTER_MARGIN:
                break
            for i in range(len(point.c)):
                curvature = trial.c[i] - (point.c[i] + self._change[i])
                self._right[n + i] = stage.penalty[i] * (corrected[n + i] - step[n + i]) - curvature
            if not self._subproblem.solve(self._right, self._correction):
                break
            share = min(1.0, (1.0 - MARGIN) * longest_step(form.bounds, trial.gap, self._correction))
            for j in range(len(corrected)):
                corrected[j] += share * self._correction[j]
            move(form.bounds, point, self._corrected, 1.0, stage.tau, trial)
            if not form.evaluate(trial):
                break
            _fit_slacks(form, stage, trial)
            there = merit(form.bounds, stage, trial)
            kind = self._verdict(here, there, 1.0, trial)
            if kind is not StepKind.REFUSED or there.residual > GAIN * residual:
                return kind
            residual = there.residual
        return StepKind.REFUSED
