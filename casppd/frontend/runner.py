"""A solver on NumPy arrays, with what nlpsol adds to the engine: a lock, printing, callbacks, statistics."""

import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import read_expressions
from casppd.engine.diagnosis import Diagnosis
from casppd.engine.engine import Engine, Result, Solution
from casppd.frontend import report
from casppd.frontend.options import read_options
from casppd.problem.arguments import Arguments
from casppd.solver.state.log import print_iteration
from casppd.solver.state.monitor import Record

SUMMARY_LEVEL, LOG_LEVEL = 1, 5

# Given the iteration's number and point; a true result stops the solve.
IterationHook = Callable[[int, Solution], Any]


class Runner:
    def __init__(self, nlp: Any, given: dict[str, Any]) -> None:
        self.expressions = read_expressions(nlp)
        self.options = options = read_options(given, self.expressions.x.numel())
        exact = options.settings.hessian_approximation == "exact"
        functions = make_functions(self.expressions, options.derivatives, options.settings.evaluation, exact)
        if functions.no_hessian_because:
            message = f"{functions.no_hessian_because}, so casppd uses a limited-memory quasi-Newton one"
            warnings.warn(message, stacklevel=4)
        self.engine = Engine(functions, options.settings, bool(options.general.get("calc_lam_p", True)))
        self.shapes = self.expressions.argument_shapes()
        x, p, _, _, g, *_ = self.shapes
        self.output_shapes = [x, (1, 1), g, x, g, p]
        self.lock = threading.RLock()
        self._busy = False
        self._last: tuple[Result, tuple[int, float], float] | None = None
        self._per_thread = threading.local()

    def stats(self) -> dict[str, Any]:
        """Of this thread's last solve or, if it has had none, of the last of any thread."""
        last = getattr(self._per_thread, "last", self._last)
        if last is None:
            raise RuntimeError("No stats available: the solver has not been called yet")
        return report.statistics(self.engine.functions, *last)

    def _user_callback(self, number: int, solution: Solution) -> bool:
        general = self.options.general
        callback = general["iteration_callback"]
        if number % general.get("iteration_callback_step", 1):
            return False
        try:
            inputs: list[Any] = [value if callback.numel_in(k) else [] for k, value in enumerate(solution)]
            return bool(float(callback.call(inputs)[0]))
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            if not general.get("iteration_callback_ignore_errors"):
                raise
            return False

    def solve(
        self, arguments: Arguments, hook: IterationHook | None = None, locate: Callable[[Diagnosis], str] | None = None
    ) -> Solution:
        """`locate` adds to a diagnosis where its rows and variables were written."""
        options, level = self.options, self.options.settings.print_level
        hooks = [hook] if hook else []
        if options.general.get("iteration_callback") is not None:
            hooks.append(self._user_callback)
        hook_times: list[float] = []

        def listen(number: int, record: Record, solution: Callable[[], Solution]) -> bool:
            if level >= LOG_LEVEL:
                if number == 0:
                    print(report.heading(self.engine.functions, options.settings))
                print_iteration(number, record)
            if not hooks:
                return False
            started, point = time.perf_counter(), solution()
            stop = [each(number, point) for each in hooks]
            hook_times.append(time.perf_counter() - started)
            return any(stop)

        if not options.use_multipliers:
            arguments = arguments._replace(
                lam_x0=np.zeros_like(arguments.lam_x0), lam_g0=np.zeros_like(arguments.lam_g0)
            )
        with self.lock:
            if self._busy:
                raise RuntimeError("A solver cannot be called from its own callback; build a second one")
            self._busy, started = True, time.process_time()
            try:
                result = self.engine.solve(arguments, listen if hooks or level >= LOG_LEVEL else None)
            finally:
                self._busy = False
            diagnosis = result.diagnosis
            if locate is not None and diagnosis.message:
                result = result._replace(diagnosis=diagnosis._replace(message=diagnosis.message + locate(diagnosis)))
            last = (result, (len(hook_times), sum(hook_times)), time.process_time() - started)
            self._last = self._per_thread.last = last
        if level >= SUMMARY_LEVEL:
            print(report.summary(result))
        if options.print_time:
            print(report.timings(self.stats()))
        if not result.status.success and options.general.get("error_on_fail") and locate is None:
            raise RuntimeError(f"nlpsol process failed: {result.status.value}. {result.diagnosis.message}")
        return result.solution
