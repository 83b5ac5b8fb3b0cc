"""Keeps the record of a solve: counts, times, the iteration history, the limits and the best point."""

import enum
import math
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import FIRST_ROOM, FloatTable, copy
from casppd.compilation import PAUSE_INTERVAL, intrinsic, kernel, record, subroutine
from casppd.solver.state.optimality import CLEAR, Errors
from casppd.solver.state.point import Point
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status, Stop

OBJECTIVE, VIOLATION, STATIONARITY, TAU, CHANGE, SHIFT, ALPHA_PRIMAL, ALPHA_DUAL = HISTORY = range(8)

_let_python_run = intrinsic("let_python_run")


class StepKind(enum.IntEnum):
    """Why a step was taken."""

    START = enum.auto()
    RETRY = enum.auto()
    LOWER_COST = enum.auto()
    FILTER = enum.auto()
    LOWER_PHI = enum.auto()
    TINY = enum.auto()
    QUADRATIC = enum.auto()
    ACTIVE_SET = enum.auto()
    FEASIBILITY = enum.auto()
    NEGATIVE_CURVATURE = enum.auto()
    WATCHDOG = enum.auto()
    EXTRA_NEWTON = enum.auto()
    REFUSED = enum.auto()


class StepReport(NamedTuple):
    change: float = 0.0  # the largest relative change of a variable
    shift: float = 0.0
    alpha_primal: float = 0.0
    alpha_dual: float = 0.0
    trials: int = 0
    kind: StepKind = StepKind.START
    is_corrected: bool = False  # to second order


@subroutine
def jump(kind: StepKind) -> StepReport:
    """The report of a step that no line search has found."""
    return StepReport(0.0, 0.0, 0.0, 0.0, 0, kind, False)


class Record(NamedTuple):
    objective: float
    violation: float
    stationarity: float
    tau: float
    inner_iterations: int
    step: StepReport


class Tally(NamedTuple):
    """What a solve has taken, which stays as it is when the next one begins."""

    history: Any  # a row for each iterate, with the columns of HISTORY
    inner_iterations: int = 0
    factorisations: int = 0
    factorisation_time: float = 0.0
    solve_time: float = 0.0
    projection_time: float = 0.0
    errors: Errors | None = None  # of the point that is returned
    gradient_norm: float | None = None

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)


NOTHING_DONE = Tally(np.zeros((0, len(HISTORY))))

# Given the iteration's number, record and point; returns True to stop the solve.
Observer = Callable[[int, Record, Point], bool]


@record
class Monitor:
    """Call `begin` before each solve."""

    now: Callable[[], float]
    records: int
    history: FloatTable  # its first `records` rows are in use
    inner_iterations: int
    factorisations: int
    factorisation_time: float
    solve_time: float
    projection_time: float
    best: Point
    best_errors: Errors | None  # None until there is a best point
    _tol: float
    _most_records: int
    _keeps_latest: bool
    _max_iter: int
    _inner_reported: int
    _deadline: float
    _next_pause: float
    _is_observed: bool

    def __init__(self, settings: Settings, best: Point) -> None:
        self.settings, self.best = settings, best
        self.now = perf_counter
        self.observer: Observer | None = None
        self.gradient_norm: float | None = None  # of phi, under the paper's method
        self.history = np.empty((FIRST_ROOM, len(HISTORY)))
        self._tol = settings.tol
        self._max_iter = min(settings.max_iter, sys.maxsize - 1)

    @kernel
    def begin(self, started: float, seconds: float, is_observed: bool) -> None:
        self._most_records = self._max_iter + 1
        self._keeps_latest = False
        self.records = self.inner_iterations = self._inner_reported = self.factorisations = 0
        self.factorisation_time = self.solve_time = self.projection_time = 0.0
        self.best_errors = None
        self._deadline = started + seconds
        self._next_pause = started + PAUSE_INTERVAL
        self._is_observed = is_observed

    @kernel
    def set_budget(self, iterations: int) -> None:
        """For a solve that has begun, and that a later one will carry on: it returns its last iterate, not its best."""
        self._most_records = min(self._max_iter, iterations) + 1
        self._keeps_latest = True

    def tally(self) -> Tally:
        counts = self.inner_iterations, self.factorisations
        times = self.factorisation_time, self.solve_time, self.projection_time
        return Tally(self.history[: self.records].copy(), *counts, *times, self.best_errors, self.gradient_norm)

    @kernel
    def check_clock(self) -> float:
        """Return the time. Compiled code that runs for long has to call this now and then."""
        now = self.now()
        if now > self._deadline:
            self._stop_at_deadline()
        if now > self._next_pause:
            _let_python_run()
            now = self.now()
            self._next_pause = now + PAUSE_INTERVAL
        return now

    def _stop_at_deadline(self) -> None:
        raise Stop(Status.TIME_LIMIT)

    def _stop_at_limit(self) -> None:
        raise Stop(Status.ITERATION_LIMIT)

    def _lengthen_history(self) -> None:
        self.history = np.concatenate((self.history, np.empty_like(self.history)))

    def _publish(self, entry: Record, point: Point) -> None:
        assert self.observer is not None
        if self.observer(self.records - 1, entry, point):
            raise Stop(Status.USER_STOP)

    @subroutine
    def _add_to_history(self, entry: Record) -> None:
        if self.records == len(self.history):
            self._lengthen_history()
        row = self.history[self.records]
        row[OBJECTIVE] = entry.objective
        row[VIOLATION] = entry.violation
        row[STATIONARITY] = entry.stationarity
        row[TAU] = entry.tau
        row[CHANGE] = entry.step.change
        row[SHIFT] = entry.step.shift
        row[ALPHA_PRIMAL] = entry.step.alpha_primal
        row[ALPHA_DUAL] = entry.step.alpha_dual
        self.records += 1

    @kernel
    def record(self, point: Point, errors: Errors, tau: float, step: StepReport) -> None:
        if self.records >= self._most_records:
            self._stop_at_limit()
        if self._keeps_latest or self._improves(point, errors):
            self.keep(point, errors)
        inner = self.inner_iterations - self._inner_reported
        self._inner_reported = self.inner_iterations
        entry = Record(point.f[1], errors.violation, errors.stationarity, tau, inner, step)
        self._add_to_history(entry)
        if self._is_observed:
            self._publish(entry, point)

    @kernel
    def begin_iteration(self) -> None:
        if self.records >= self._most_records:
            self._stop_at_limit()
        self.check_clock()

    @kernel
    def keep(self, point: Point, errors: Errors) -> None:
        """Make this the point that the solve returns, unless a better one follows."""
        copy(point.data, self.best.data)
        self.best_errors = errors

    def disprove_best(self) -> None:
        """The solver has found evidence that the point which it kept is no solution, such as a way down from it."""
        if self.best_errors is not None:
            self.best_errors = self.best_errors._replace(error=math.inf, is_acceptable=False)

    @subroutine
    def _improves(self, point: Point, errors: Errors) -> bool:
        """The one rule for the point to return: acceptable, or else feasible and low, or else least infeasible."""
        kept, best, tol = self.best, self.best_errors, self._tol
        if best is None:
            return True
        if not best.is_acceptable:
            if best.is_feasible:
                return errors.is_acceptable or errors.is_feasible and point.f[1] <= kept.f[1]
            return errors.violation <= best.violation
        # An acceptable point is no solution if a feasible one is clearly lower.
        fall = (kept.f[1] - point.f[1]) * best.units.objective / best.size
        if fall > CLEAR and errors.violation <= max(best.violation, tol):
            return True
        if max(errors.error, best.error) <= tol:  # both are solutions
            return errors.own_error <= max(best.own_error, tol)
        return errors.is_acceptable and errors.error <= best.error
