"""A solver on NumPy arrays, with what nlpsol adds to the engine: a lock, printing, callbacks, statistics."""

import functools
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.compilation import load_kernels
from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import Expressions, as_importer, read_with_shape
from casppd.derivatives.functions import Functions
from casppd.derivatives.named import SIGNATURES, NamedFunctions
from casppd.derivatives.reading.dm_memory import to_matrices
from casppd.derivatives.whole import DerivativeOptions
from casppd.engine.diagnosis import Diagnosis
from casppd.engine.engine import Engine, Result, Solution
from casppd.frontend.calling import report
from casppd.frontend.calling.report import LOG_LEVEL, SUMMARY_LEVEL
from casppd.frontend.calling.watcher import IterationHook, Watcher
from casppd.frontend.options.reading import JIT, read_options
from casppd.problem.arguments import Arguments
from casppd.solver.state.status import Status


class _Record(NamedTuple):
    result: Result | None  # None if the call raised
    callbacks: tuple[int, float]
    process_time: float


_NO_CALLBACKS = (0, 0.0)
_UNFINISHED = _Record(None, _NO_CALLBACKS, 0.0)


def _compiled_functions(importer: ca.Importer) -> dict[str, ca.Function]:
    return {name: ca.external(name, importer) for name in SIGNATURES if importer.has_function(name)}


class Runner:
    def __init__(self, nlp: Any, given: dict[str, Any], is_redirected: bool = False) -> None:
        load_kernels()
        nlp = as_importer(nlp) if isinstance(nlp, str) else nlp
        self.expressions, g_is_row = read_with_shape(nlp)
        self.is_redirected, self.g_is_row = is_redirected, is_redirected and g_is_row
        self.options = options = read_options(given, self.expressions.x.numel())
        compiled = _compiled_functions(nlp) if isinstance(nlp, ca.Importer) else {}
        self.named = NamedFunctions(self.expressions, options.general, compiled)
        self.engine = Engine(self._functions(), options.settings, bool(options.general.get("calc_lam_p", True)))
        x, p, _, _, g, *_ = self.expressions.argument_shapes()
        g = g[::-1] if self.g_is_row else g
        self.shapes, self.output_shapes = [x, p, x, x, g, g, x, g], [x, (1, 1), g, x, g, p]
        level = options.settings.print_level
        self._is_watched = level >= LOG_LEVEL or options.general.get("iteration_callback") is not None
        self._prints = level >= SUMMARY_LEVEL or options.print_time
        self.lock = threading.RLock()
        self._busy = False
        self._last: _Record | None = None
        self._per_thread = threading.local()

    def _functions(self) -> Functions:
        """Of the problem as a minimisation."""
        settings, general, named = self.options.settings, self.options.general, self.named
        exact = settings.hessian_approximation == "exact"
        derivatives = DerivativeOptions(
            named.to_use("nlp_grad_f"),
            named.to_use("nlp_jac_g"),
            named.to_use("nlp_hess_l") if exact else None,
            named.given.get("nlp_grad"),
            bool(general.get("expand")),
            {name: general[name] for name in JIT if name in general},
        )
        expressions = self.expressions
        if named.to_use("nlp_f") is not None or named.to_use("nlp_g") is not None:
            x, p = ca.MX.sym("x", *expressions.x.shape), ca.MX.sym("p", *expressions.p.shape)
            expressions = Expressions(x, p, named.get("nlp_f")(x, p), named.get("nlp_g")(x, p))
        if self.options.maximises:
            expressions, derivatives = expressions._replace(f=-expressions.f), derivatives.negated()
        functions = make_functions(expressions, derivatives, settings.evaluation, exact)
        if functions.no_hessian_because:
            warnings.warn(
                f"{functions.no_hessian_because}, so casppd uses a limited-memory quasi-Newton one", stacklevel=5
            )
        return functions

    def for_engine(self, arguments: Arguments) -> Arguments:
        """With the options applied that change what the arguments mean."""
        options = self.options
        if not options.use_multipliers or options.maximises:
            sign = -1.0 if options.use_multipliers else 0.0
            arguments = arguments._replace(lam_x0=sign * arguments.lam_x0, lam_g0=sign * arguments.lam_g0)
        if options.infinite_bounds is not None:
            lowest, highest = options.infinite_bounds
            lbx, lbg = (np.where(bound <= lowest, -np.inf, bound) for bound in (arguments.lbx, arguments.lbg))
            ubx, ubg = (np.where(bound >= highest, np.inf, bound) for bound in (arguments.ubx, arguments.ubg))
            arguments = arguments._replace(lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        return arguments

    def oriented(self, solution: Solution) -> Solution:
        """From the engine's problem to the user's, or back."""
        x, f, g, lam_x, lam_g, lam_p = solution
        return Solution(x, -f, g, -lam_x, -lam_g, -lam_p) if self.options.maximises else solution

    @functools.cached_property
    def _blank_outputs(self) -> list[ca.DM]:
        blanks = {shape: ca.DM.ones(*shape) for shape in set(self.output_shapes)}
        return [blanks[shape] for shape in self.output_shapes]

    def as_matrices(self, solution: Solution) -> list[ca.DM]:
        return to_matrices(solution, self._blank_outputs)

    def limit(self, seconds: float, iterations: int | None = None) -> None:
        """For the following solves, where that is less than the options allow.

        A solve with a limit on its `iterations` returns its last iterate, from which the next one can go on.
        """
        self.engine.seconds = min(seconds, self.options.settings.max_wall_time)
        self.engine.budget = iterations

    def forget(self) -> None:
        """A call has begun that may raise."""
        self._last = self._per_thread.last = _UNFINISHED

    def _record(self) -> _Record:
        """Of this thread's last solve or, if it has had none, of the last of any thread."""
        last: _Record | None = getattr(self._per_thread, "last", self._last)
        if last is None:
            raise RuntimeError("No stats available: the solver has not been called yet")
        return last

    def _statistics(self, record: _Record) -> dict[str, Any]:
        if record.result is None:
            return report.RAISED.copy()
        stats = report.statistics(self.engine.functions, record.result, record.callbacks, record.process_time)
        if self.options.maximises:
            stats["iterations"]["obj"] = [-value for value in stats["iterations"]["obj"]]
        return stats

    def stats(self) -> dict[str, Any]:
        return self._statistics(self._record())

    def outcome(self) -> tuple[Status, str, Callable[[], dict[str, Any]]]:
        """The status and the diagnosis of the solve that has just returned, and a way to its statistics."""
        record = self._record()
        assert record.result is not None
        return record.result.status, record.result.diagnosis.message, functools.partial(self._statistics, record)

    def _solve_watched(self, arguments: Arguments, hook: IterationHook | None) -> tuple[Result, tuple[int, float]]:
        """With a log or callbacks. Also return their calls and seconds."""
        watcher = Watcher(self.options, self.engine.functions, hook, self.oriented)
        return self.engine.solve(arguments, watcher.listen), (watcher.calls, watcher.seconds)

    def solve(
        self, arguments: Arguments, hook: IterationHook | None = None, locate: Callable[[Diagnosis], str] | None = None
    ) -> Solution:
        """`locate` adds to a diagnosis where its rows and variables were written."""
        arguments = self.for_engine(arguments)
        with self.lock:
            if self._busy:
                raise RuntimeError("A solver cannot be called from its own callback; build a second one")
            self.forget()
            self._busy = True
            started = time.process_time()
            try:
                if hook is not None or self._is_watched:
                    result, callbacks = self._solve_watched(arguments, hook)
                else:
                    result, callbacks = self.engine.solve(arguments), _NO_CALLBACKS
            finally:
                self._busy = False
            diagnosis = result.diagnosis
            if locate is not None and diagnosis.message:
                result = result._replace(diagnosis=diagnosis._replace(message=diagnosis.message + locate(diagnosis)))
            if self.options.maximises:
                result = result._replace(solution=self.oriented(result.solution))
            self._last = self._per_thread.last = _Record(result, callbacks, time.process_time() - started)
        if self._prints or result.status is not Status.SOLVED:
            self._report(result, may_raise=locate is None)
        return result.solution

    def _report(self, result: Result, may_raise: bool) -> None:
        options = self.options
        if options.settings.print_level >= SUMMARY_LEVEL:
            print(report.summary(result))
        elif result.status is Status.INVALID_NUMBER and options.general.get("show_eval_warnings", True):
            print(self.engine.functions.values.failure, end="", file=sys.stderr)  # as CasADi shows it
        if options.print_time:
            print(report.timings(self.stats()))
        if may_raise and not result.status.success and options.general.get("error_on_fail"):
            raise RuntimeError(f"nlpsol process failed: {result.status.value}. {result.diagnosis.message}")
