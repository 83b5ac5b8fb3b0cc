"""Judging a run of iterates: has it converged, diverged or stalled?"""

import math
from typing import NamedTuple

from casppd.compilation import record, subroutine
from casppd.solver.state.form import Units
from casppd.solver.state.monitor import StepReport
from casppd.solver.state.optimality import NOTICEABLE_GRADIENT, Errors
from casppd.solver.state.point import Point
from casppd.solver.state.settings import Settings

# Once the optimality test is passed, steps go on while the rows' own terms or the user's units show an error.
OWN_VIOLATION = 1e4  # times tol
SETTLED_CHANGE = 1e-7
POLISHING_STEPS = 15

DIVERGED = 1e20
FAR_OUT = 1e12  # times its start, where rounding rather than a minimum stops a falling objective

# A run has stalled after so many steps without this gain: acceptable ones, tiny ones, or blocked ones.
GAIN = 0.9
ACCEPTABLE_STEPS = 15
TINY_STEPS, TINY_CHANGE = 10, 1e-9
BLOCKED_STEPS, BLOCKED_ALPHA, HUGE_MULTIPLIER = 10, 0.05, 1e10
FUTILE_GROWTH, STANDING = 1e5, 1e-3  # of the multipliers, as the penalty tightens and the point changes this little

# Slow trends show from one window of steps to the next.
WINDOW = 60
LOWER = 1e-6  # relative, of the objective
FLIGHT_WINDOWS, FLIGHT_GROWTH, FLIGHT_DEPTH = 3, 1.2, 1e4


@subroutine
def has_settled(step: StepReport | None) -> bool:
    return step is None or (step.trials > 0 and step.change <= SETTLED_CHANGE)


class _Lows(NamedTuple):
    primal: float
    error: float
    objective: float


_NO_LOWS = _Lows(math.inf, math.inf, math.inf)


@record
class Progress:
    _tol: float
    _has_penalty: bool
    _level: float  # below which the objective has left the acceptable point behind
    # The lowest so far.
    _violation: float
    _least_error: float
    _least_primal: float
    _multiplier: float  # the largest one there
    _finest: float
    _lows: _Lows  # in this window
    _earlier_lows: _Lows
    # Counts of steps.
    _steps: int
    _polishing: int
    _acceptable: int
    _tiny: int
    _blocked: int

    def __init__(self, settings: Settings) -> None:
        self._tol, self._has_penalty = settings.tol, settings.omega > 0.0
        self._steps = self._polishing = self._acceptable = self._tiny = self._blocked = 0
        self._least_primal = self._least_error = self._violation = self._finest = self._multiplier = math.inf
        self._lows = self._earlier_lows = _NO_LOWS

    @subroutine
    def has_converged(self, errors: Errors, step: StepReport | None) -> bool:
        tol = self._tol
        if not errors.error <= tol:
            return False
        gains = errors.own_violation > OWN_VIOLATION * tol and errors.violation < GAIN * self._violation
        self._polishing, self._violation = 1 if gains else self._polishing + 1, min(self._violation, errors.violation)
        is_clean = errors.own_violation <= OWN_VIOLATION * tol and errors.plain_gradient <= max(
            10 * tol, NOTICEABLE_GRADIENT / 100
        )
        is_still = step is None or step.trials > 0 and step.change <= TINY_CHANGE and self._polishing > 2
        return is_clean or is_still or self._polishing > POLISHING_STEPS

    @subroutine
    def has_stalled(self, errors: Errors, objective: float, step: StepReport) -> bool:
        is_refining = errors.own_violation > OWN_VIOLATION * self._tol and errors.primal < GAIN * self._finest
        idle = not (errors.error < GAIN * self._least_error or is_refining)
        self._least_error, self._finest = min(self._least_error, errors.error), min(self._finest, errors.primal)
        if not self._acceptable:
            self._level = objective - (1.0 - GAIN) * abs(objective)
        is_still_acceptable = self._acceptable > 0 and errors.is_feasible and objective >= self._level
        self._acceptable = self._acceptable + 1 if idle and (errors.is_acceptable or is_still_acceptable) else 0
        self._tiny = self._tiny + 1 if idle and step.trials > 0 and step.change < TINY_CHANGE else 0
        is_futile = errors.largest_y > FUTILE_GROWTH * max(self._multiplier, 1.0) and step.change < STANDING
        if errors.primal < GAIN * self._least_primal or errors.violation <= self._tol or self._has_penalty:
            self._least_primal, self._multiplier, self._blocked = errors.primal, errors.largest_y, 0
        elif is_futile and not errors.is_feasible:
            return True
        else:
            is_blocked = step.alpha_primal < BLOCKED_ALPHA or errors.largest_y > HUGE_MULTIPLIER
            self._blocked = self._blocked + 1 if is_blocked else 0
        return self._acceptable >= ACCEPTABLE_STEPS or self._tiny >= TINY_STEPS or self._blocked >= BLOCKED_STEPS

    @subroutine
    def is_going_nowhere(self, errors: Errors, objective: float) -> bool:
        """Whether a whole window of steps has set no record in the violation, the error or the objective.

        The first window's objectives do not count, as they may be far from feasible.
        """
        lows, earlier = self._lows, self._earlier_lows
        lows = _Lows(min(lows.primal, errors.primal), min(lows.error, errors.scaled), min(lows.objective, objective))
        self._steps += 1
        self._lows = lows if self._steps % WINDOW else _NO_LOWS
        if self._steps % WINDOW:
            return False
        lowest = lows.objective if self._steps > WINDOW else math.inf
        self._earlier_lows = _Lows(min(earlier.primal, lows.primal), min(earlier.error, lows.error), lowest)
        is_level = lows.objective >= earlier.objective - LOWER * abs(earlier.objective)
        return lows.primal >= GAIN * earlier.primal and lows.error >= GAIN * earlier.error and is_level


@record
class Flight:
    """Watches for an objective that falls without end, in the units of the start."""

    is_far_out: bool
    is_deep: bool
    _units: Units
    _start: float
    _unit: float
    _depth: float
    _steps: int
    _windows: int

    def __init__(self, units: Units, objective: float) -> None:
        self._units, self._start = units, objective * units.objective
        self._unit = max(1.0, abs(self._start))
        self._steps, self._windows, self._depth = 0, 0, 0.0
        self.is_far_out = self.is_deep = False

    @subroutine
    def has_diverged(self, point: Point, errors: Errors) -> bool:
        depth, size = self._start - point.f[1] * self._units.objective, errors.largest_z
        if errors.units is not self._units:
            size = 0.0
            for j in range(len(point.z)):
                size = max(size, abs(point.z[j]) * errors.units.variable[j] / self._units.variable[j])
        self.is_deep, self.is_far_out = depth > FLIGHT_DEPTH * self._unit, depth > FAR_OUT * self._unit
        self._steps += 1
        if self._steps % WINDOW == 0:
            is_flying = self.is_deep and depth > FLIGHT_GROWTH * self._depth
            self._windows, self._depth = self._windows + 1 if is_flying else 0, depth
        return size > DIVERGED or depth > DIVERGED * self._unit or self._windows == FLIGHT_WINDOWS
