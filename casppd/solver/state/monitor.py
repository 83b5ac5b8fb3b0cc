"""Keeps the record of a solve: counts, times, the iteration history, the limits and the best point."""

import enum
import math
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from casppd.arrays import copy
from casppd.compilation import kernel, record, subroutine
from casppd.solver.state.optimality import CLEAR, Errors
from casppd.solver.state.point import Point, new_point
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status, Stop


class StepKind(enum.IntEnum):
    """Why a step was taken."""

    START = enum.auto()
    RETRY = enum.auto()
    LOWER_COST = enum.auto()
    FILTER = enum.auto()
    LOWER_PHI = enum.auto()
    TINY = enum.auto()
    QUADRATIC = enum.auto()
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


# Given the iteration's number, record and point; returns True to stop the solve.
Observer = Callable[[int, Record, Point], bool]


@record
class Monitor:
    inner_iterations: int
    factorisations: int
    factorisation_time: float
    solve_time: float
    projection_time: float
    best: Point | None
    best_errors: Errors | None
    _tol: float
    _records_left: int
    _inner_reported: int

    def __init__(self, settings: Settings, started: float, observer: Observer | None = None) -> None:
        self.settings, self._observer = settings, observer
        self._deadline = started + settings.max_wall_time
        self.history: list[Record] = []
        self.inner_iterations = self.factorisations = 0
        self.factorisation_time = self.solve_time = self.projection_time = 0.0
        self.best = self.best_errors = None
        self.gradient_norm: float | None = None  # of phi, under the paper's method
        self._tol, self._records_left, self._inner_reported = settings.tol, settings.max_iter + 1, 0

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def now(self) -> float:
        return perf_counter()

    def check_clock(self) -> float:
        now = perf_counter()
        if now > self._deadline:
            raise Stop(Status.TIME_LIMIT)
        return now

    def _stop_at_limit(self) -> None:
        raise Stop(Status.ITERATION_LIMIT)

    def _publish(self, entry: Record, point: Point) -> None:
        self.history.append(entry)
        if self._observer is not None and self._observer(self.iterations, entry, point):
            raise Stop(Status.USER_STOP)

    @kernel
    def record(self, point: Point, errors: Errors, tau: float, step: StepReport) -> None:
        if self._records_left <= 0:
            self._stop_at_limit()
        inner, self._inner_reported = self.inner_iterations - self._inner_reported, self.inner_iterations
        self._records_left -= 1
        if self._improves(point, errors):
            self.keep(point, errors)
        self._publish(Record(point.f[1], errors.violation, errors.stationarity, tau, inner, step), point)

    def begin_iteration(self) -> None:
        if self._records_left <= 0:
            self._stop_at_limit()
        self.check_clock()

    def _make_room(self, like: Point) -> None:
        self.best = new_point(len(like.z), len(like.y), len(like.gap))

    @kernel
    def keep(self, point: Point, errors: Errors) -> None:
        """Make this the point that the solve returns, unless a better one follows."""
        if self.best is None:
            self._make_room(point)
        if self.best is not None:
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
        if kept is None or best is None:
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
