"""Keeps the record of a solve: counts, times, the iteration history, the limits and the best point."""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from casppd.solver.state.optimality import Errors
from casppd.solver.state.point import Point, new_point
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status, Stop


class StepReport(NamedTuple):
    change: float = 0.0  # the largest relative change of a variable
    shift: float = 0.0
    alpha_primal: float = 0.0
    alpha_dual: float = 0.0
    trials: int = 0
    kind: str = " "  # a letter for the log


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

    def _improves(self, point: Point, errors: Errors) -> bool:
        """Nearer to optimal; or, while no point is acceptable, no less feasible and lower."""
        if self.best is None or self.best_errors is None or errors.error <= self.best_errors.error:
            return True
        acceptable = self.settings.acceptable_tol
        feasible = errors.violation <= max(self.best_errors.violation, acceptable)
        return self.best_errors.error > acceptable and feasible and bool(point.f[1] < self.best.f[1])

    def final_status(self, status: Status) -> Status:
        """A solve that could go no further has succeeded all the same if its best point is good enough."""
        if self.best_errors is None or status in (Status.SOLVED, Status.USER_STOP, Status.DIVERGING):
            return status
        if self.best_errors.error <= self.settings.tol:
            return Status.SOLVED
        stuck = status.unified != "SOLVER_RET_LIMITED"
        return Status.ACCEPTABLE if stuck and self.best_errors.error <= self.settings.acceptable_tol else status
