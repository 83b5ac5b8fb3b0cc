"""The line search of Section 4.1, with the relaxed conditions of Section 4.2."""

import numpy as np

from casppd.arrays import Floats, largest
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind, StepReport
from casppd.solver.state.point import Direction, Point, longest_step, move, new_point
from casppd.solver.state.stage import ROUNDING, Stage, merit, slopes

GAMMA = 0.1
BETA = 0.8
SMALLEST_ALPHA = 1e-12
LARGEST_ALPHA = 1e6
VIOLATION_GROWTH = 10.0  # Condition 2
VIOLATION_FLOOR = 0.01


class LineSearch:
    """Owns the iterate, `point`."""

    def __init__(self, form: Form, monitor: Monitor, stage: Stage, extends: bool) -> None:
        self._form, self._monitor, self._stage, self._extends = form, monitor, stage, extends
        self.point, self.trial = (new_point(form.n, form.m, len(form.bounds.variable)) for _ in range(2))
        self._change = np.zeros(form.m)

    def phi(self, point: Point) -> float:
        return merit(self._form.bounds, self._stage, point).phi

    def noise(self, phi: float) -> float:
        return ROUNDING * (abs(phi) + abs(float(self.point.f[0])))

    def slope(self, step: Floats) -> float:
        form = self._form
        return slopes(form.bounds, self._stage, self.point, form.gradient, form.kkt.matrix, step, self._change)[0]

    def search(self, direction: Direction, relaxed: bool) -> StepReport:
        """Section 4.1: backtrack, and after a full step go on with twice the length."""
        alpha, longest, change, trials = 0.0, 1.0, 0.0, 0
        while longest <= LARGEST_ALPHA:
            phi, slope = self.phi(self.point), self.slope(direction.step)
            if alpha and not slope < -self.noise(phi):
                break
            length, inside = longest, longest_step(self._form.bounds, self.point.gap, direction.step)
            while length >= SMALLEST_ALPHA * longest:
                if length < inside:
                    trials += 1
                    moved = move(self._form.bounds, self.point, direction, length, self._stage.tau, self.trial)
                    if self.accept(phi + GAMMA * length * slope + self.noise(phi), relaxed and not alpha):
                        alpha, change = alpha + length, change + moved
                        break
                self._monitor.check_clock()
                length *= BETA
            if length < longest or not self._extends:
                break
            longest *= 2.0
        return StepReport(change, 0.0, alpha, 1.0, trials, StepKind.WATCHDOG if relaxed else StepKind.LOWER_PHI)

    def accept(self, ceiling: float, relaxed: bool = False) -> bool:
        """Move to the trial point if phi is below the ceiling, or if a condition of Section 4.2 holds."""
        form, point, trial = self._form, self.point, self.trial
        if not form.evaluate(trial):
            return False
        phi = self.phi(trial)
        good = phi <= ceiling
        if relaxed and not good:
            allowed = VIOLATION_GROWTH * max(largest(point.c), VIOLATION_FLOOR)
            good = phi < self.phi(point) or trial.f[0] < point.f[0] and largest(trial.c) <= allowed
        if good and form.differentiate(trial):
            self.point, self.trial = trial, point
            return True
        if good:
            form.differentiate(point)
        return False
