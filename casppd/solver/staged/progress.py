"""Judging a run of iterates. `record` takes in each one, and the predicates only read."""

import math
from typing import NamedTuple

from casppd.arrays import NOISE
from casppd.compilation import kernel, record, subroutine
from casppd.solver.inner.barrier import GAIN
from casppd.solver.staged.penalty import BLOCKED
from casppd.solver.state.monitor import StepReport
from casppd.solver.state.optimality import USERS_TOLERANCE, Errors
from casppd.solver.state.settings import Settings

PATIENCE = 15  # steps without progress near a solution; Ipopt's default for acceptable_iter
WINDOW = 50  # steps, over which a slow trend shows
WINDOW_GAIN = 0.1  # a run creeps if its error does not fall to this share within a window
VALLEY_STEP = 0.25  # a Newton step that lowers f counts only this much of a step, since a retry would repeat it
SLIGHT_FALL = 1e-6  # of the objective, relative to its size

FUTILE_STEPS = 7  # away from the rows, after which a run turns to feasibility alone
EXPLODED = 1e3  # Ipopt's s_d, where the multipliers are far larger than any gradient


class _Gains(NamedTuple):
    """What an iterate has clearly lowered."""

    error: bool
    scaled_error: bool
    rows: bool
    objective: bool


@subroutine
def has_huge_multipliers(errors: Errors) -> bool:
    return errors.scaled.multiplier_scaling > EXPLODED


@record
class Progress:
    _tol: float
    _acceptable_iter: int
    _is_first_run: bool
    _is_solution: bool
    _is_polished: bool
    _was_acceptable: bool  # at some iterate, and the objective has not gained since
    # The values at the last gain in each.
    _error: float
    _scaled_error: float
    _primal: float
    _objective: float
    _window_error: float  # this one at its last fall by WINDOW_GAIN
    # Counts of steps.
    _acceptable: int  # in a row
    _polishing: int  # at a solution, since it last gained on the rows
    _idle: int  # near a solution or tiny, and without gain
    _futile: int  # with huge multipliers or hardly any promise for the rows, less the others
    _stale: int  # feasible, but with huge multipliers that balance nothing
    _without_gain: int  # in any error or in the objective
    in_window: float  # since the window's error was set

    def __init__(self, settings: Settings) -> None:
        self._tol = settings.tol
        self._acceptable_iter = settings.acceptable_iter or 0

    @kernel
    def reset(self, is_first_run: bool) -> None:
        self._is_first_run = is_first_run
        self._is_solution = self._is_polished = self._was_acceptable = False
        self._error = self._scaled_error = self._primal = self._objective = self._window_error = math.inf
        self._acceptable = self._polishing = self._idle = self._futile = self._stale = self._without_gain = 0
        self.in_window = 0.0

    @kernel
    def record(self, errors: Errors, objective: float, step: StepReport, promised: float) -> None:
        """The step has `promised` to remove this share of the violation."""
        gains = self._note_gains(errors, objective)
        self._count_near_solution(errors, step, gains)
        self._count_jams(errors, gains, promised)
        self._count_window(errors, step, gains)
        has_gained = gains.error or gains.scaled_error or gains.rows or gains.objective
        self._without_gain = 0 if has_gained else self._without_gain + 1

    @subroutine
    def _note_gains(self, errors: Errors, objective: float) -> _Gains:
        scaled = errors.scaled
        gains = _Gains(
            error=errors.error < self._error / 2,
            scaled_error=scaled.error < GAIN * self._scaled_error,
            rows=scaled.primal < (0.5 if errors.is_feasible else GAIN) * self._primal,
            objective=objective < self._objective - SLIGHT_FALL * errors.size / errors.units.objective,
        )
        if gains.error:
            self._error = errors.error
        if gains.scaled_error:
            self._scaled_error = scaled.error
        if gains.rows:
            self._primal = scaled.primal
        if gains.objective:
            self._objective = objective
        return gains

    @subroutine
    def _count_near_solution(self, errors: Errors, step: StepReport, gains: _Gains) -> None:
        tol = self._tol
        is_refining = gains.rows and errors.own_error > tol
        converges = gains.error or is_refining
        is_tiny = step.trials > 0 and step.change <= NOISE
        has_settled = is_tiny and not converges and errors.users_gradient <= USERS_TOLERANCE * tol
        if errors.is_acceptable:
            self._was_acceptable = True
        elif gains.objective:
            self._was_acceptable = False
        stays_idle = self._idle > 0 and errors.is_feasible and not gains.objective
        is_near = self._was_acceptable or stays_idle
        self._is_solution = errors.error <= tol
        self._is_polished = errors.own_error <= tol or has_settled
        self._acceptable = self._acceptable + 1 if errors.is_acceptable else 0
        self._polishing = self._polishing + 1 if self._is_solution and not is_refining else 0
        self._idle = self._idle + 1 if (is_near or is_tiny) and not converges else 0

    @subroutine
    def _count_jams(self, errors: Errors, gains: _Gains, promised: float) -> None:
        is_futile = (promised < BLOCKED or has_huge_multipliers(errors)) and not errors.is_feasible
        if gains.rows:
            self._futile = 0
        else:
            self._futile = self._futile + 1 if is_futile else max(0, self._futile - 1)
        is_stale = has_huge_multipliers(errors) and errors.is_feasible and errors.stationarity > 0.5
        self._stale = self._stale + 1 if is_stale else 0

    @subroutine
    def _count_window(self, errors: Errors, step: StepReport, gains: _Gains) -> None:
        if errors.scaled.error < WINDOW_GAIN * self._window_error:
            self._window_error = errors.scaled.error
            self.in_window = 0.0
        elif self._is_first_run and gains.objective and step.shift == 0.0:
            self.in_window += VALLEY_STEP
        else:
            self.in_window += 1.0

    def continue_window(self, steps: float, errors: Errors) -> None:
        """After a reset for another scaling, which changes the errors but is no progress."""
        self._window_error = errors.scaled.error
        self.in_window = steps

    @kernel
    def has_converged(self) -> bool:
        """A solution is polished for a while, if its residuals are large beside their present terms."""
        if 0 < self._acceptable_iter <= self._acceptable:
            return True
        return self._is_solution and (self._is_polished or self._polishing > PATIENCE)

    @kernel
    def has_stalled(self) -> bool:
        return self._idle >= PATIENCE or self._futile >= FUTILE_STEPS

    @kernel
    def has_passed_its_best(self) -> bool:
        """An acceptable iterate is not improved on. Chasing rows that hold only nearly leads away from it."""
        return self._was_acceptable and self._idle >= PATIENCE

    @kernel
    def has_stale_multipliers(self) -> bool:
        return self._stale >= PATIENCE

    @kernel
    def is_creeping(self) -> bool:
        return self.in_window >= WINDOW

    @kernel
    def is_going_nowhere(self) -> bool:
        return self._without_gain > WINDOW


@record
class Fall:
    """The objective over a whole run, as far as it shows whether the run is heading for minus infinity."""

    first: float
    _earlier: float  # between a quarter and half of the way
    _later: float
    _steps: int
    _next_mark: int

    @kernel
    def reset(self, objective: float) -> None:
        self.first = self._earlier = self._later = objective
        self._steps = 0
        self._next_mark = 1

    @kernel
    def record(self, objective: float) -> None:
        self._steps += 1
        if self._steps == self._next_mark:
            self._earlier = self._later
            self._later = objective
            self._next_mark *= 2

    def is_sustained(self, objective: float) -> bool:
        """An objective that is bounded below has had most of its fall early on."""
        return self._earlier - objective > (self.first - self._earlier) / 2
