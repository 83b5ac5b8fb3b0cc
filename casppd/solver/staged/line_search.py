"""The staged method's line search: Armijo's rule on phi, relaxed by a filter, with second-order corrections.

With a small penalty, phi alone admits only short steps along a curved constraint. The paper relaxes it
under a watchdog (Section 4.2). Here a filter (Waechter and Biegler 2006) guards the relaxed steps, so
that none has to be taken back.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, largest
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind
from casppd.solver.state.point import Direction, Point, longest_step, move
from casppd.solver.state.stage import ROUNDING, Merit, Stage, merit, refit_singletons, slopes

ARMIJO = 1e-4
BACKTRACK = 0.5
MOST_TRIALS = 30
NEGLIGIBLE_CHANGE = 1e-14

MOST_CORRECTIONS = 3
SLOWEST_CORRECTION = 0.9
CORRECTION_FRACTION = 0.99

RESIDUAL_GROWTH, RESIDUAL_FLOOR = 3.0, 0.01  # in one relaxed step, and for each row; after the paper's Condition 2
PRICE = 100.0  # times the largest multiplier, at most, for each unit of residual
FILTER_MARGIN = 1e-5
RESIDUAL_RANGE = 1e4  # above and below the first residual: too infeasible, and nearly feasible
SWITCH_COST_POWER, SWITCH_RESIDUAL_POWER = 2.3, 1.1


class Accepted(NamedTuple):
    alpha: float
    change: float
    trials: int
    kind: StepKind
    is_corrected: bool


class LineSearch:
    def __init__(self, form: Form, subproblem: Subproblem, monitor: Monitor) -> None:
        self._form, self._subproblem, self._monitor = form, subproblem, monitor
        self._change = np.zeros(form.m)
        self._right, self._correction, corrected = np.zeros((3, form.kkt.size))
        self._corrected = Direction(corrected, subproblem.direction.mu)
        self._filter: list[Merit] = []
        self._first_residual = 0.0
        self.ceiling = np.inf  # of the residual after a relaxed step

    def forget(self) -> None:
        """The stage has changed, and earlier values no longer compare."""
        self._filter.clear()

    def descends(self, point: Point, stage: Stage) -> bool:
        """Measure the slopes along the subproblem's direction, which `search` then uses."""
        form, step = self._form, self._subproblem.direction.step
        self._slope, self._cost_slope = slopes(
            form.bounds, stage, point, form.gradient, form.kkt.matrix, step, self._change
        )
        return self._slope < 0.0

    def search(self, point: Point, stage: Stage, trial: Point) -> Accepted | None:
        """Leave an acceptable point in `trial`, with the form differentiated there."""
        form, direction = self._form, self._subproblem.direction
        self._here = here = merit(form.bounds, stage, point)
        self._first_residual = self._first_residual or max(1.0, here.residual)
        alpha = 1.0
        for trials in range(1, MOST_TRIALS + 1):
            change = move(form.bounds, point, direction, alpha, stage.tau, trial)
            if change <= NEGLIGIBLE_CHANGE and trials > 1:
                break
            if form.evaluate(trial):
                if not form.objective_weight:
                    refit_singletons(form.bounds, stage, form.kkt.matrix, trial)
                there = merit(form.bounds, stage, trial)
                kind = StepKind.TINY if change <= NEGLIGIBLE_CHANGE else self._verdict(there, alpha, trial)
                if is_corrected := not kind and trials == 1 and form.m > 0 and self._subproblem.is_convex:
                    kind = self._correct(point, stage, trial, there.residual)
                if kind:
                    if form.differentiate(trial):
                        if kind is StepKind.FILTER:
                            self._filter.append(here)
                        return Accepted(alpha, change, trials, kind, is_corrected)
                    form.differentiate(point)
            self._monitor.check_clock()
            alpha *= BACKTRACK
        return None

    def _verdict(self, there: Merit, alpha: float, trial: Point) -> StepKind | None:
        """Why the trial point is acceptable, if it is."""
        here = self._here
        allowed = RESIDUAL_GROWTH * max(here.residual, 1.0, RESIDUAL_FLOOR * self._form.m)
        within_limits = there.residual <= min(allowed, RESIDUAL_RANGE * self._first_residual, self.ceiling)
        # Without an objective phi is the violation itself, and there is nothing to relax.
        if self._form.objective_weight and within_limits and all(self._improves_on(old, there) for old in self._filter):
            # Near feasibility, a step that promises a lower cost has to deliver it (the switching condition).
            fall = min(max(-self._cost_slope, 0.0), 1.0 / EPSILON)
            nearly_feasible = here.residual <= self._first_residual / RESIDUAL_RANGE
            if nearly_feasible and alpha * fall**SWITCH_COST_POWER > here.residual**SWITCH_RESIDUAL_POWER:
                if there.cost <= here.cost - ARMIJO * alpha * fall + ROUNDING * abs(here.cost):
                    return StepKind.LOWER_COST
            elif self._improves_on(here, there) and self._is_worth_it(there, trial):
                return StepKind.FILTER
        lower = there.phi <= here.phi + ARMIJO * alpha * min(self._slope, 0.0) + ROUNDING * abs(here.phi)
        return StepKind.LOWER_PHI if lower else None

    def _is_worth_it(self, there: Merit, trial: Point) -> bool:
        """A lower residual justifies a rise of the cost by about the multipliers times that residual, and no other."""
        rise = there.cost - self._here.cost - ROUNDING * abs(there.cost)
        return rise <= PRICE * self._here.residual or rise <= PRICE * self._here.residual * largest(trial.y)

    @staticmethod
    def _improves_on(old: Merit, new: Merit) -> bool:
        margin = FILTER_MARGIN * old.residual
        return new.residual < old.residual - margin or new.cost <= old.cost - margin + ROUNDING * abs(old.cost)

    def _correct(self, point: Point, stage: Stage, trial: Point, residual: float) -> StepKind | None:
        """Take back the constraints' curvature, on the factorisation at hand."""
        form, step, corrected = self._form, self._subproblem.direction.step, self._corrected.step
        rows = slice(form.n, form.n + form.m)
        predicted = point.c + self._change
        corrected[:] = step
        for _ in range(MOST_CORRECTIONS):
            if residual <= self._here.residual * FILTER_MARGIN:
                break
            self._right[rows] = predicted - trial.c + stage.penalty * (corrected[rows] - step[rows])
            if not self._subproblem.solve(self._right, self._correction):
                break
            reach = CORRECTION_FRACTION * longest_step(form.bounds, trial.gap, self._correction)
            corrected += min(1.0, reach) * self._correction
            move(form.bounds, point, self._corrected, 1.0, stage.tau, trial)
            if not form.evaluate(trial):
                break
            there = merit(form.bounds, stage, trial)
            if kind := self._verdict(there, 1.0, trial):
                return kind
            if there.residual > SLOWEST_CORRECTION * residual:
                break
            residual = there.residual
        return None
