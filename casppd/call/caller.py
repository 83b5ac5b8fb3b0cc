"""The one way from a front end to the engine.

It owns the objective's sign, infinite bounds, the user's scaling, the limits, the log, and the wording of a diagnosis.
All that goes in and comes out is in the user's units, with CasADi's signs: grad f + J' lam_g + lam_x = 0.
"""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TextIO

import numpy as np

from casppd.arrays import Floats
from casppd.call import log
from casppd.call.log import LOG_LEVEL, SUMMARY_LEVEL, Log
from casppd.call.options.reading import Options
from casppd.call.residuals import residuals_at
from casppd.call.statistics import Outcome
from casppd.derivatives.functions import Functions
from casppd.engine.diagnosis import Diagnosis
from casppd.engine.engine import Engine, Result, Solution
from casppd.problem.arguments import Arguments
from casppd.problem.conventions import Conventions
from casppd.problem.wording import worded
from casppd.solver.state.monitor import Record
from casppd.solver.state.status import Status


class Iteration(NamedTuple):
    number: int
    record: Record
    solution: Callable[[], Solution]  # which costs an evaluation


Hook = Callable[[Iteration], Any]  # a true result stops the solve


class Scaling(NamedTuple):
    """The user's factors, which bring each variable and row near 1. One that is not given is zero."""

    variables: Floats
    rows: Floats


def by_numbers(diagnosis: Diagnosis) -> str:
    return worded(diagnosis.text)


class Request(NamedTuple):
    """What a front end adds to the arguments of one call."""

    hooks: tuple[Hook, ...] = ()
    describe: Callable[[Diagnosis], str] = by_numbers
    scaling: Scaling | None = None  # which counts only if the options ask for it
    console: TextIO | None = None  # in place of stdout


PLAIN_REQUEST = Request()
_NO_HOOKS = (0, 0.0)


class _Watcher:
    """What happens at each iteration of one solve."""

    def __init__(self, output: Log, hooks: tuple[Hook, ...], sign: float) -> None:
        self._output, self._hooks, self._sign = output, hooks, sign
        self.calls = 0
        self.seconds = 0.0

    def listen(self, number: int, record: Record, solution: Callable[[], Solution]) -> bool:
        record = record._replace(objective=self._sign * record.objective)
        if self._output.level >= LOG_LEVEL:
            self._output.write(LOG_LEVEL, log.iteration_line(number, record))
        if not self._hooks:
            return False
        started = time.perf_counter()
        wishes_to_stop = [hook(Iteration(number, record, solution)) for hook in self._hooks]
        self.calls += 1
        self.seconds += time.perf_counter() - started
        return any(wishes_to_stop)


def _usable(factors: Floats) -> Floats:
    return np.where(np.isfinite(factors) & (factors != 0.0), np.abs(factors), 1.0)


class Caller:
    """Threads that call it take turns."""

    def __init__(self, functions: Functions, options: Options, maximises: bool = False) -> None:
        """A negative obj_scaling_factor turns the model's own sense round."""
        self.options, self._maximises = options, maximises
        sign = -1.0 if maximises != options.maximises else 1.0
        conventions = Conventions(functions.n, functions.m, sign, *options.infinite_bounds)
        self.engine = Engine(functions, options.settings, conventions, bool(options.general.get("calc_lam_p", True)))
        self.lock = threading.RLock()
        self._is_busy = False
        self._is_silent = options.settings.print_level < SUMMARY_LEVEL and options.log_file is None

    def serves(self, options: Options, maximises: bool) -> bool:
        """Whether it was built with these, so that a front end can keep it."""
        return options.settings.S is self.options.settings.S and (options, maximises) == (self.options, self._maximises)

    def limit(self, seconds: float, iterations: int | None = None) -> None:
        """For the following solves, where that is less than the options allow.

        A solve with a limit on its `iterations` returns its last iterate, from which the next one can go on.
        """
        self.engine.seconds = min(seconds, self.options.settings.max_wall_time)
        self.engine.budget = iterations

    def solve(self, arguments: Arguments, request: Request = PLAIN_REQUEST) -> Outcome:
        if not self.options.use_multipliers:
            arguments = arguments._replace(lam_x0=np.zeros(len(arguments.x0)), lam_g0=np.zeros(len(arguments.lbg)))
        with self.lock:
            if self._is_busy:
                raise RuntimeError("A solver cannot be called from its own callback; build a second one")
            self._is_busy = True
            try:
                if self.options.uses_scaling:
                    self._set_scaling(request.scaling)
                started = time.process_time()
                if self._is_silent and not request.hooks:
                    return self._outcome(self.engine.solve(arguments), request, _NO_HOOKS, started)
                with log.opened_log(self.options, request.console) as output:
                    return self._solve_watched(arguments, request, output, started)
            finally:
                self._is_busy = False

    def _set_scaling(self, scaling: Scaling | None) -> None:
        conventions = self.engine.conventions
        conventions.is_scaled = scaling is not None
        if scaling is not None:
            conventions.variable_size[:] = 1.0 / _usable(scaling.variables)
            conventions.row_factor[:] = _usable(scaling.rows)

    def _outcome(self, result: Result, request: Request, hooks: tuple[int, float], started: float) -> Outcome:
        message = "" if result.status is Status.SOLVED else request.describe(result.diagnosis)
        engine = self.engine
        return Outcome(result, message, engine.functions, engine.conventions.sign, hooks, time.process_time() - started)

    def _solve_watched(self, arguments: Arguments, request: Request, output: Log, started: float) -> Outcome:
        engine = self.engine
        output.write(LOG_LEVEL, log.heading(engine.functions, engine.settings))
        watcher = _Watcher(output, request.hooks, engine.conventions.sign)
        is_watched = output.level >= LOG_LEVEL or request.hooks
        result = engine.solve(arguments, watcher.listen if is_watched else None)
        outcome = self._outcome(result, request, (watcher.calls, watcher.seconds), started)
        if output.level >= SUMMARY_LEVEL:
            residuals = None if result.tally.errors is None else residuals_at(engine, arguments, result.solution)
            output.write(SUMMARY_LEVEL, log.summary(result, residuals, outcome.message))
        return outcome
