"""From a call's arguments to its result in the user's units, keeping structure between calls."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, copy, fill
from casppd.compilation import kernel, record
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.functions import Functions
from casppd.engine.diagnosis import NOTHING_WRONG, Diagnosis, Ending, diagnose, out_of_memory
from casppd.engine.workspace import Workspace
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.kkt import KKTSystem
from casppd.linalg.symbolic import FactorTooLarge
from casppd.problem.arguments import Arguments, are_plain, check_arguments
from casppd.problem.conventions import Conventions
from casppd.problem.layout import Layout, classify
from casppd.problem.simple_bounds import Limits, SimpleBounds, load_limits
from casppd.problem.standard_form import StandardForm
from casppd.solver.state.form import Units
from casppd.solver.state.monitor import NOTHING_DONE, Record, Tally
from casppd.solver.state.point import Point
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status, Stop
from casppd.solver.state.verdict import final_status

LAYOUTS_KEPT = 4


class Solution(NamedTuple):
    """nlpsol's outputs, in their order."""

    x: Floats
    f: Floats
    g: Floats
    lam_x: Floats
    lam_g: Floats
    lam_p: Floats


class Result(NamedTuple):
    solution: Solution
    status: Status
    diagnosis: Diagnosis
    tally: Tally
    evaluations: tuple[tuple[int, float], ...]  # calls and seconds for values, first and second derivatives
    analysis_time: float
    total_time: float


# Given the iteration's number, its record, and a way to get its point; returns True to stop the solve.
Listener = Callable[[int, Record, Callable[[], Solution]], bool]


@record
class Engine:
    """Not for use by two threads at once."""

    functions: Functions
    conventions: Conventions
    simple_bounds: SimpleBounds
    _parameter_gradient: Evaluator | None
    _gradient_in_p: Floats  # its output
    _kinds: Flags  # of the present bounds
    _workspace: Workspace | None  # for those, once it has been looked up

    def __init__(
        self, functions: Functions, settings: Settings, conventions: Conventions, calculate_lam_p: bool
    ) -> None:
        self.conventions = conventions
        self.functions, self.settings = functions, settings
        self.seconds = settings.max_wall_time
        self.budget: int | None = None  # of iterations, for solves that each carry on where the last one ended
        # Under a penalty an equality is a term of phi, however simple it is.
        self.simple_bounds = SimpleBounds(functions, keeps_equalities=settings.omega > 0.0)
        self._parameter_gradient = functions.parameter_gradient() if calculate_lam_p and len(functions.p) else None
        if self._parameter_gradient is not None:
            self._gradient_in_p = self._parameter_gradient.outputs[0]
        self.regulariser = self._regulariser()
        n, m = functions.n, functions.m
        self._output_sizes = (n, 1, m, n, m, len(functions.p))
        self._kinds = np.zeros(n + m, np.uint8)
        self._workspace = None
        self._workspaces: dict[bytes, Workspace] = {}

    def _regulariser(self) -> Any:
        """rho S, or None."""
        if self.settings.rho == 0.0:
            return None
        import scipy.sparse  # slow to import, and seldom needed

        given = self.settings.S
        return self.settings.rho * (scipy.sparse.identity(self.functions.n, format="csr") if given is None else given)

    def _check(self, arguments: Arguments) -> None:
        check_arguments(arguments)

    @kernel
    def _begin(self, arguments: Arguments) -> None:
        """Take in the parameters and the bounds."""
        if not are_plain(arguments):
            self._check(arguments)
        self.functions.begin(arguments.p)
        self.simple_bounds.load(arguments, self.conventions)
        if classify(self.simple_bounds.limits.lower, self.simple_bounds.limits.upper, self._kinds):
            self._workspace = None

    def _change_layout(self) -> Workspace:
        """To that of the present bounds."""
        functions, settings, key = self.functions, self.settings, self._kinds.tobytes()
        workspace = self._workspaces.pop(key, None)
        if workspace is None:
            layout = Layout(functions, self._kinds, settings, self.regulariser)
            workspace = Workspace(
                functions, layout, self.simple_bounds.limits, self.conventions, settings, self.regulariser
            )
        if len(self._workspaces) == LAYOUTS_KEPT:
            del self._workspaces[next(iter(self._workspaces))]
        self._workspace = self._workspaces[key] = workspace
        return workspace

    def prepared(self, arguments: Arguments) -> Workspace:
        """With the problem scaled, as a solve with these arguments would begin."""
        with np.errstate(all="ignore"):
            self._begin(arguments)
            workspace = self._workspace or self._change_layout()
            workspace.monitor.begin(perf_counter(), math.inf, False)
            workspace.prepare(arguments)
        return workspace

    def stated_limits(self, arguments: Arguments) -> Limits:
        """In which no row has become a bound."""
        limits = Limits(*np.empty((2, len(self._kinds))))
        load_limits(arguments, self.conventions, limits)
        return limits

    def last_matrix(self) -> KKTSystem:
        assert self._workspace is not None
        return self._workspace.form.kkt

    def typical_sizes(self, arguments: Arguments) -> Floats:
        """The scales that a solve with these arguments gives the variables."""
        form = self.prepared(arguments).form
        free, sizes = form.layout.selection.free, np.ones(self.functions.n)
        sizes[free] = form.units.variable[: len(free)]
        return sizes

    def solve(self, arguments: Arguments, listener: Listener | None = None) -> Result:
        threads = self.settings.threads
        with np.errstate(all="ignore"):
            if threads == 1:
                return self._solve(arguments, listener, ALONE)
            with ThreadPoolExecutor(threads - 1) as helpers:
                self.functions.helpers, self.functions.threads = helpers, threads
                try:
                    return self._solve(arguments, listener, Crew(helpers, threads))
                finally:
                    self.functions.helpers = None

    def _solve(self, arguments: Arguments, listener: Listener | None, crew: Crew) -> Result:
        started, functions = perf_counter(), self.functions
        self._begin(arguments)
        workspace, analysis_time, needed = self._workspace, 0.0, 0.0
        try:
            workspace = workspace or self._change_layout()
            analysis_time = perf_counter() - started
            workspace.form.kkt.factorisation.crew = crew
            monitor = workspace.monitor
            monitor.observer = listener and functools.partial(self._observe, listener, workspace.form)
            monitor.begin(started, self.seconds, listener is not None)
            if self.budget is not None:
                monitor.set_budget(self.budget)
            status = Status.SOLVED if workspace.succeeds_at_once(arguments) else workspace.go_on()
        except Stop as stop:
            status = stop.status
        except MemoryError as error:
            status, needed = Status.OUT_OF_MEMORY, error.needed if isinstance(error, FactorTooLarge) else 0.0

        solution = Solution._make(map(np.empty, self._output_sizes))
        tally = NOTHING_DONE if workspace is None else workspace.monitor.tally()
        if workspace is not None and tally.errors is not None:
            self._write_point(workspace.form, workspace.monitor.best, tally.errors.units, solution)
        else:
            self._write_guess(arguments, status, solution)
        self._write_parameter_multipliers(solution)
        status = final_status(status, tally.errors, self.settings)
        is_expected = status is Status.SOLVED or status is Status.ITERATION_LIMIT and self.budget is not None
        diagnosis = NOTHING_WRONG if is_expected else self._diagnose(status, arguments, solution, needed)
        return Result(solution, status, diagnosis, tally, functions.effort(), analysis_time, perf_counter() - started)

    def _diagnose(self, status: Status, arguments: Arguments, solution: Solution, needed_memory: float) -> Diagnosis:
        if status is Status.OUT_OF_MEMORY:
            return out_of_memory(needed_memory, self.settings)
        settings = dataclasses.replace(self.settings, max_wall_time=self.seconds)
        lower, upper = (side[self.functions.n :] for side in self.stated_limits(arguments))
        ending = Ending(arguments.x0, lower, upper, solution.lam_x, solution.lam_g, self.conventions.sign)
        return diagnose(status, self.functions, ending, settings)

    def _observe(self, listener: Listener, form: StandardForm, number: int, record: Record, point: Point) -> bool:
        def solution() -> Solution:
            outputs = Solution._make(map(np.zeros, self._output_sizes))
            self._write_point(form, point, form.units, outputs)
            return outputs

        return listener(number, record, solution)

    @kernel
    def _write_values(self, solution: Solution) -> None:
        functions = self.functions
        copy(functions.x, solution.x)
        copy(functions.f, solution.f)
        copy(functions.g, solution.g)

    @kernel
    def _write_point(self, form: StandardForm, point: Point, units: Units, solution: Solution) -> None:
        """All but lam_p."""
        form.to_user(point, units, solution.lam_x, solution.lam_g)
        self.simple_bounds.return_multipliers(solution.lam_x, solution.lam_g)
        if self.conventions.sign < 0.0:
            for multipliers in (solution.lam_x, solution.lam_g):
                for k in range(len(multipliers)):
                    multipliers[k] = -multipliers[k]
        self._write_values(solution)

    def _write_guess(self, arguments: Arguments, status: Status, solution: Solution) -> None:
        """For a solve that has no iterate. If the model is undefined, the functions hold what the diagnosis needs."""
        functions, limits = self.functions, self.simple_bounds.limits
        if status is not Status.INVALID_NUMBER:
            np.clip(arguments.x0, limits.lower[: functions.n], limits.upper[: functions.n], out=functions.x)
            functions.moved()
        functions.values.update()
        solution.lam_x[:] = solution.lam_g[:] = 0.0
        self._write_values(solution)

    @kernel
    def _write_parameter_multipliers(self, solution: Solution) -> None:
        fill(solution.lam_p, 0.0)
        gradient = self._parameter_gradient
        if gradient is not None:
            copy(solution.lam_g, self.functions.lam_g)
            gradient.compute()
            for k in range(len(solution.lam_p)):
                solution.lam_p[k] -= self._gradient_in_p[k]
