"""Keeps the record of a solve: counts, times, the iteration history, the limits and the best point."""

import enum
import math
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from casppd.solver.state.optimality import NOTICEABLE_GRADIENT, Errors
from casppd.solver.state.point import Point, new_point
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status, Stop

CLEAR_GAIN = 0.5
OTHER_OBJECTIVE = 1e-4  # relative


class StepKind(enum.Enum):
    """Why a step was taken, and its letter in the log."""

    START = " "
    RETRY = "s"
    LOWER_COST = "f"
    FILTER = "h"
    LOWER_PHI = "p"
    TINY = "t"
    QUADRATIC = "q"
    FEASIBILITY = "r"
    NEGATIVE_CURVATURE = "n"
    WATCHDOG = "w"
    EXTRA_NEWTON = "N"


class StepReport(NamedTuple):
    change: float = 0.0  # the largest relative change of a variable
    shift: float = 0.0
    alpha_primal: float = 0.0
    alpha_dual: float = 0.0
    trials: int = 0
    kind: StepKind = StepKind.START
    is_corrected: bool = False  # to second order


class Record(NamedTuple):
    objective: float
    violation: float
    stationarity: float
    tau: float
    inner_iterations: int
    step: StepReport


# Given the iteration's number, record and point; returns True to stop the solve.
Observer = Callable[[int, Record, Point], bool]


class Monitor:
    def __init__(self, settings: Settings, started: float, observer: Observer | None = None) -> None:
        self.settings, self._observer = settings, observer
        self._deadline = started + settings.max_wall_time
        self.history: list[Record] = []
        self.inner_iterations = self.factorisations = 0
        self.factorisation_time = self.solve_time = self.projection_time = 0.0
        self.best: Point | None = None
        self.best_errors: Errors | None = None
        self.gradient_norm: float | None = None  # of phi, under the paper's method
        self._inner_reported = 0

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def check_clock(self) -> float:
        now = perf_counter()
        if now > self._deadline:
            raise Stop(Status.TIME_LIMIT)
        return now

    def record(self, point: Point, errors: Errors, tau: float, step: StepReport) -> None:
        if len(self.history) > self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        inner, self._inner_reported = self.inner_iterations - self._inner_reported, self.inner_iterations
        record = Record(point.f[1], errors.violation, errors.stationarity, tau, inner, step)
        self.history.append(record)
        if self._improves(point, errors):
            self.keep(point, errors)
        if self._observer is not None and self._observer(self.iterations, record, point):
            raise Stop(Status.USER_STOP)

    def begin_iteration(self) -> None:
        if self.iterations >= self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self.check_clock()

    def keep(self, point: Point, errors: Errors) -> None:
        """Make this the point that the solve returns, unless a better one follows."""
        if self.best is None:
            self.best = new_point(len(point.z), len(point.y), len(point.gap))
        self.best.data[:] = point.data
        self.best_errors = errors

    def disprove_best(self) -> None:
        """The solver has found a way down from the point that it kept, which is therefore no solution."""
        if self.best_errors is not None:
            self.best_errors = self.best_errors._replace(error=math.inf, is_acceptable=False)

    def _improves(self, point: Point, errors: Errors) -> bool:
        """The one rule for the point to return: acceptable, or else feasible and low, or else least infeasible."""
        if self.best is None or (best := self.best_errors) is None:
            return True
        if not best.is_acceptable:
            if best.is_feasible:
                return errors.is_acceptable or errors.is_feasible and bool(point.f[1] <= self.best.f[1])
            return errors.violation <= best.violation
        if errors.is_acceptable and errors.error <= max(CLEAR_GAIN * best.error, self.settings.tol):
            return True
        # It is no solution if a feasible point is clearly lower, or if its objective was owed to its violation.
        rise = (point.f[1] - self.best.f[1]) / max(abs(self.best.f[1]), best.size / best.units.objective)
        if errors.is_acceptable and abs(rise) <= self.settings.tol and errors.stationarity < best.stationarity:
            return errors.error <= (1.0 + OTHER_OBJECTIVE) * best.error
        if abs(rise) <= OTHER_OBJECTIVE or best.error <= self.settings.tol and rise > 0.0:
            return False
        if rise < 0.0:
            return errors.violation <= max(best.violation, self.settings.tol)
        return (
            self.settings.tol < best.violation
            and errors.violation <= CLEAR_GAIN * best.violation
            and best.violation >= best.error
        )

    def final_status(self, status: Status) -> Status:
        """What is claimed for that point. A solve that could go no further may have succeeded all the same."""
        best = self.best_errors
        if best is None or status in (Status.USER_STOP, Status.DIVERGING):
            return status
        if best.error <= self.settings.tol:
            is_plain = best.plain_gradient <= NOTICEABLE_GRADIENT * max(1.0, self.settings.tol / Settings.tol)
            return Status.SOLVED if is_plain else Status.ACCEPTABLE
        return Status.ACCEPTABLE if best.is_acceptable and status.unified != "SOLVER_RET_LIMITED" else status
