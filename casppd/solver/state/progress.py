"""Judging a run of iterates: has it converged, diverged or stalled?"""

import math

from casppd.solver.state.monitor import StepReport
from casppd.solver.state.optimality import Errors
from casppd.solver.state.settings import Settings

# Once the optimality test is passed, a few more steps are taken if the user's units may be hiding an error.
UNITLESS_FACTOR = 10.0  # of tol
SETTLED_CHANGE = 1e-7
POLISHING_STEPS = 10

DIVERGED = 1e20
FAR_OUT, STILL_FALLING = 1e13, 1e-3
RUNAWAY = 1e8  # growth of the violation that shows the penalty to be too weak

# A run has stalled after so many steps without this gain: acceptable ones, tiny ones, or blocked ones.
GAIN = 0.9
ACCEPTABLE_STEPS = 15
TINY_STEPS, TINY_CHANGE = 10, 1e-9
BLOCKED_STEPS, BLOCKED_ALPHA, HUGE_MULTIPLIER = 10, 0.05, 1e10


class Progress:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._polishing = self._acceptable = self._tiny = self._blocked = 0
        self._least_primal = self._least_error = math.inf
        self._first_primal = self._first_size = 0.0

    def has_converged(self, errors: Errors, step: StepReport | None) -> bool:
        tol = self._settings.tol
        if not errors.error <= tol:
            return False
        self._polishing += 1
        settled = step is None or (step.trials > 0 and step.change <= SETTLED_CHANGE)
        return errors.unitless <= UNITLESS_FACTOR * tol or settled or self._polishing > POLISHING_STEPS

    def has_diverged(self, errors: Errors, objective: float) -> bool:
        self._first_primal = self._first_primal or max(1.0, errors.primal)
        self._first_size = self._first_size or max(1.0, errors.largest_z)
        # An objective like -log(x) passes the test far out, though doubling x still lowers it as much as ever.
        flat = errors.error <= self._settings.tol and errors.unitless > STILL_FALLING
        if flat and errors.largest_z > FAR_OUT * self._first_size:
            return True
        return errors.largest_z > DIVERGED or objective < -DIVERGED or errors.primal > RUNAWAY * self._first_primal

    def has_stalled(self, errors: Errors, step: StepReport) -> bool:
        idle = not errors.error < GAIN * self._least_error
        self._least_error = min(self._least_error, errors.error)
        self._acceptable = self._acceptable + 1 if idle and errors.error <= self._settings.acceptable_tol else 0
        self._tiny = self._tiny + 1 if idle and step.trials and step.change < TINY_CHANGE else 0
        if errors.primal < GAIN * self._least_primal or errors.violation <= self._settings.tol or self._settings.omega:
            self._least_primal, self._blocked = errors.primal, 0
        else:
            is_blocked = step.alpha_primal < BLOCKED_ALPHA or errors.largest_y > HUGE_MULTIPLIER
            self._blocked = self._blocked + 1 if is_blocked else 0
        return self._acceptable >= ACCEPTABLE_STEPS or self._tiny >= TINY_STEPS or self._blocked >= BLOCKED_STEPS
