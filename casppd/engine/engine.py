"""From a call's arguments to its result in the user's units, keeping structure between calls."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.derivatives.functions import Functions
from casppd.engine.diagnosis import Diagnosis, diagnose, out_of_memory
from casppd.linalg.symbolic import FactorTooLarge
from casppd.problem.arguments import Arguments, check_arguments
from casppd.problem.layout import Layout, classify
from casppd.problem.simple_bounds import Limits, SimpleBounds
from casppd.problem.standard_form import StandardForm
from casppd.solver.paper.algorithm import PaperMethod
from casppd.solver.staged.attempts import solve_staged
from casppd.solver.state.monitor import Monitor, Record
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
    monitor: Monitor
    evaluations: list[tuple[int, float]]  # calls and seconds for values, first and second derivatives
    analysis_time: float
    total_time: float


# Given the iteration's number, its record, and a way to get its point; returns True to stop the solve.
Listener = Callable[[int, Record, Callable[[], Solution]], bool]


class Engine:
    """Not for use by two threads at once."""

    def __init__(self, functions: Functions, settings: Settings, calculate_lam_p: bool = True) -> None:
        self.functions, self.settings = functions, settings
        self.simple_bounds = SimpleBounds(functions)
        self._parameter_gradient = functions.parameter_gradient() if calculate_lam_p and len(functions.p) else None
        self._layouts: dict[bytes, Layout] = {}
        self.regulariser = self._regulariser()

    def _regulariser(self) -> Any:
        """rho S, or None."""
        if self.settings.rho == 0.0:
            return None
        import scipy.sparse  # slow to import, and seldom needed

        given = self.settings.S
        return self.settings.rho * (scipy.sparse.identity(self.functions.n, format="csr") if given is None else given)

    def layout(self, limits: Limits) -> Layout:
        kinds = classify(limits.lower, limits.upper)
        layout = self._layouts.pop(kinds, None) or Layout(self.functions, kinds, self.settings, self.regulariser)
        if len(self._layouts) == LAYOUTS_KEPT:
            del self._layouts[next(iter(self._layouts))]
        self._layouts[kinds] = layout
        return layout

    def limits(self, arguments: Arguments) -> Limits:
        """Begin a solve. Under a penalty an equality is a term of phi, however simple it is."""
        self.functions.begin(arguments.p)
        return self.simple_bounds.limits(arguments, self.settings.omega > 0.0)

    def typical_sizes(self, arguments: Arguments) -> Floats:
        """The scales that a solve with these arguments gives the variables."""
        with np.errstate(all="ignore"):
            limits = self.limits(arguments)
            layout, sizes = self.layout(limits), np.ones(self.functions.n)
            form = StandardForm(
                self.functions, layout, limits, arguments, self.settings, self.regulariser, lambda: None
            )
        sizes[layout.selection.free] = form.units.variable[: len(layout.selection.free)]
        return sizes

    def solve(self, arguments: Arguments, listener: Listener | None = None) -> Result:
        started = perf_counter()
        check_arguments(arguments)
        functions, threads = self.functions, self.settings.threads
        with ThreadPoolExecutor(threads - 1) if threads > 1 else nullcontext() as helpers, np.errstate(all="ignore"):
            functions.helpers, functions.threads = helpers, threads
            try:
                return self._solve(arguments, self.limits(arguments), listener, started)
            finally:
                functions.helpers = None

    def _solve(self, arguments: Arguments, limits: Limits, listener: Listener | None, started: float) -> Result:
        functions, settings = self.functions, self.settings

        def observe(number: int, record: Record, point: Point) -> bool:
            assert listener is not None
            return listener(number, record, lambda: self._solution(limits, *form.to_user(point), final=False))

        monitor = Monitor(settings, started, observe if listener else None)
        analysis_time = needed = 0.0
        try:
            layout = self.layout(limits)
            analysis_time = perf_counter() - started
            form = StandardForm(functions, layout, limits, arguments, settings, self.regulariser, monitor.check_clock)
            if not form.is_valid:
                status = Status.INVALID_NUMBER
            elif settings.method == "paper":
                status = PaperMethod(form, monitor).run()
            else:
                status = solve_staged(form, monitor)
        except Stop as stop:
            status = stop.status
        except MemoryError as error:
            status, needed = Status.OUT_OF_MEMORY, error.needed if isinstance(error, FactorTooLarge) else 0.0

        if monitor.best is not None and monitor.best_errors is not None:
            form.set_units(monitor.best_errors.units)
            solution = self._solution(limits, *form.to_user(monitor.best))
        else:
            if status is not Status.INVALID_NUMBER:
                np.clip(arguments.x0, limits.lower[: functions.n], limits.upper[: functions.n], out=functions.x)
                functions.moved()
            functions.values.update()
            solution = self._solution(limits, np.zeros(functions.n), np.zeros(functions.m))
        status = final_status(status, monitor.best_errors, settings)
        if status is Status.OUT_OF_MEMORY:
            diagnosis = out_of_memory(needed, settings)
        else:
            diagnosis = diagnose(status, functions, arguments, solution.lam_x, solution.lam_g, settings)
        evaluators = (functions.values, functions.first, functions.second)
        evaluations = [(each.calls, each.seconds) if each else (0, 0.0) for each in evaluators]
        return Result(solution, status, diagnosis, monitor, evaluations, analysis_time, perf_counter() - started)

    def _solution(self, limits: Limits, lam_x: Floats, lam_g: Floats, final: bool = True) -> Solution:
        functions = self.functions
        self.simple_bounds.return_multipliers(limits, lam_x, lam_g)
        lam_p = np.zeros(len(functions.p))
        if final and (gradient := self._parameter_gradient) is not None:
            functions.lam_g[:] = lam_g
            gradient.reset()
            gradient.update()
            lam_p -= gradient.outputs[0]
        return Solution(functions.x.copy(), functions.f.copy(), functions.g.copy(), lam_x, lam_g, lam_p)
