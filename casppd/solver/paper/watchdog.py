"""The watchdog of Section 4.2."""

import numpy as np

from casppd.solver.paper.line_search import LineSearch
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import StepReport
from casppd.solver.state.point import Direction, Point, new_point

WATCHDOG_STEPS = 5
WATCHDOG_DECREASE = 1e-4


class Watchdog:
    def __init__(self, form: Form, line_search: LineSearch, may_relax: bool) -> None:
        self._form, self._line_search, self._may_relax = form, line_search, may_relax
        self._best = new_point(form.n, form.m, len(form.bounds.variable))
        self._relaxed_steps = 0
        self._goal = np.inf  # the value of phi that ends a run of relaxed steps

    def step(self, primal: Point, direction: Direction) -> StepReport:
        """Take relaxed steps; if they do not beat the point that they left, return there for an Armijo step."""
        form, line = self._form, self._line_search
        if self._relaxed_steps == 0 or line.phi(line.point) <= self._goal:
            self._relaxed_steps = 0
            self._best.data[:] = primal.data
            self._best_direction = Direction(direction.step.copy(), direction.mu.copy())
        relaxed = self._may_relax and self._relaxed_steps < WATCHDOG_STEPS
        if relaxed or not self._relaxed_steps:
            line.point.data[:] = primal.data
        else:
            line.point.data[:], direction = self._best.data, self._best_direction
            form.differentiate(line.point)
        phi, slope, y = line.phi(line.point), line.slope(direction.step), line.point.y.copy()
        report = line.search(direction, relaxed)
        if self._relaxed_steps == 0:
            self._goal = phi + WATCHDOG_DECREASE * min(report.alpha_primal, 1.0) * slope
        self._relaxed_steps = self._relaxed_steps + 1 if relaxed and report.trials else 0
        # The subproblem's multipliers are what the primal-dual test judges.
        line.point.y[:] = y + direction.step[form.n : form.n + form.m]
        line.point.mu[:] = direction.mu
        return report
