"""A CasADi problem as a Caller, with what nlpsol adds to one: shapes, its callback, and the last statistics."""

import dataclasses
import functools
import sys
import threading
import warnings
from typing import TYPE_CHECKING, Any

import casadi as ca

from casppd.call.caller import PLAIN_REQUEST, Caller, Iteration, Request
from casppd.call.log import SUMMARY_LEVEL
from casppd.call.options.reading import JIT, read_options
from casppd.call.statistics import RAISED, Outcome, timings
from casppd.compilation import load_kernels
from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import Expressions, as_importer, read_with_shape
from casppd.derivatives.functions import Functions
from casppd.derivatives.named import SIGNATURES, NamedFunctions
from casppd.derivatives.reading.dm_memory import to_matrices
from casppd.derivatives.whole import DerivativeOptions
from casppd.engine.engine import Solution
from casppd.problem.arguments import Arguments
from casppd.solver.state.status import Status

if TYPE_CHECKING:
    from casppd.engine.covariance import Covariance


def _compiled_functions(importer: ca.Importer) -> dict[str, ca.Function]:
    return {name: ca.external(name, importer) for name in SIGNATURES if importer.has_function(name)}


class Runner:
    def __init__(self, nlp: Any, given: dict[str, Any], is_redirected: bool = False) -> None:
        load_kernels()
        nlp = as_importer(nlp) if isinstance(nlp, str) else nlp
        self.expressions, g_is_row = read_with_shape(nlp)
        self.is_redirected, self.g_is_row = is_redirected, is_redirected and g_is_row
        self.options = options = read_options(given, self.expressions.x.numel())
        if options.notice:
            warnings.warn(options.notice, stacklevel=4)
        compiled = _compiled_functions(nlp) if isinstance(nlp, ca.Importer) else {}
        self.named = NamedFunctions(self.expressions, options.general, compiled)
        self.caller = Caller(self._functions(options.settings.hessian_approximation == "exact"), options)
        self.engine = self.caller.engine
        x, p, _, _, g, *_ = self.expressions.argument_shapes()
        g = g[::-1] if self.g_is_row else g
        self.shapes, self.output_shapes = [x, p, x, x, g, g, x, g], [x, (1, 1), g, x, g, p]
        self._has_callback = options.general.get("iteration_callback") is not None
        self._prints_time = options.print_time
        self._has_been_called = False
        self._last: Outcome | None = None  # None if the call raised
        self._per_thread = threading.local()

    def _functions(self, exact: bool) -> Functions:
        settings, general, named = self.options.settings, self.options.general, self.named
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
        functions = make_functions(expressions, derivatives, settings.evaluation, exact)
        if functions.no_hessian_because:
            warnings.warn(
                f"{functions.no_hessian_because}, so casppd uses a limited-memory quasi-Newton one", stacklevel=5
            )
        return functions

    @functools.cached_property
    def _blank_outputs(self) -> list[ca.DM]:
        blanks = {shape: ca.DM.ones(*shape) for shape in set(self.output_shapes)}
        return [blanks[shape] for shape in self.output_shapes]

    def as_matrices(self, solution: Solution) -> list[ca.DM]:
        return to_matrices(solution, self._blank_outputs)

    @functools.cached_property
    def _exact_caller(self) -> Caller:
        """One that has the Hessian, if CasADi can form it."""
        if self.options.settings.hessian_approximation == "exact":
            return self.caller
        settings = dataclasses.replace(self.options.settings, hessian_approximation="exact")
        return Caller(self._functions(exact=True), dataclasses.replace(self.options, settings=settings))

    def covariance(self, arguments: Arguments, solution: Solution) -> "Covariance":
        from casppd.engine.covariance import Covariance  # SciPy is slow to import

        with self._exact_caller.lock:
            return Covariance(self._exact_caller.engine, arguments, solution)

    def forget(self) -> None:
        """A call has begun that may raise."""
        self._has_been_called = True
        self._last = self._per_thread.last = None

    def last_outcome(self) -> Outcome | None:
        """Of this thread's last solve or, if it has had none, of the last of any thread. None if that raised."""
        if not self._has_been_called:
            raise RuntimeError("No stats available: the solver has not been called yet")
        last: Outcome | None = getattr(self._per_thread, "last", self._last)
        return last

    def statistics(self, outcome: Outcome) -> dict[str, Any]:
        stats = outcome.statistics()
        if self.options.general.get("detect_simple_bounds"):
            rows, columns = self.engine.simple_bounds.rows, self.engine.simple_bounds.columns
            is_simple = [False] * self.engine.functions.m
            for row in rows:
                is_simple[row] = True
            stats |= {"detect_simple_bounds_is_simple": is_simple, "detect_simple_bounds_target_x": columns.tolist()}
        return stats

    def stats(self) -> dict[str, Any]:
        outcome = self.last_outcome()
        return RAISED.copy() if outcome is None else self.statistics(outcome)

    def _call_users_function(self, iteration: Iteration) -> bool:
        general = self.options.general
        callback = general["iteration_callback"]
        if iteration.number % general.get("iteration_callback_step", 1):
            return False
        inputs: list[Any] = [value if callback.numel_in(k) else [] for k, value in enumerate(iteration.solution())]
        try:
            return bool(float(callback.call(inputs)[0]))
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi leaves no other trace of it
                raise KeyboardInterrupt from None
            if not general.get("iteration_callback_ignore_errors"):
                raise
            return False

    def run(self, arguments: Arguments, request: Request = PLAIN_REQUEST) -> Outcome:
        if self._has_callback:
            request = request._replace(hooks=(*request.hooks, self._call_users_function))
        self.forget()
        outcome = self._last = self._per_thread.last = self.caller.solve(arguments, request)
        if outcome.result.status is Status.INVALID_NUMBER:
            self._show_failed_evaluation()
        if self._prints_time:
            print(timings(outcome.statistics()))
        return outcome

    def _show_failed_evaluation(self) -> None:
        """As CasADi does, where no summary has shown it."""
        options = self.options
        if options.settings.print_level < SUMMARY_LEVEL and options.general.get("show_eval_warnings", True):
            print(self.engine.functions.values.failure, end="", file=sys.stderr)

    def solve(self, arguments: Arguments) -> Outcome:
        """As nlpsol does it, which may be asked to raise for a failure."""
        outcome = self.run(arguments)
        status = outcome.result.status
        if self.options.general.get("error_on_fail") and not status.success:
            raise RuntimeError(f"nlpsol process failed: {status.value}. {outcome.message}")
        return outcome
