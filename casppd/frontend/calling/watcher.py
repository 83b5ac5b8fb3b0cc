"""What happens at each iteration of a solve that has a log or callbacks."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from casppd.derivatives.functions import Functions
from casppd.engine.engine import Solution
from casppd.frontend.calling.report import LOG_LEVEL, heading
from casppd.frontend.options.reading import Options
from casppd.solver.state.log import print_iteration
from casppd.solver.state.monitor import Record

# Given the iteration's number and point; a true result stops the solve.
IterationHook = Callable[[int, Solution], Any]


class Watcher:
    """For one solve. `oriented` takes a point from the engine's problem to the user's."""

    def __init__(
        self,
        options: Options,
        functions: Functions,
        hook: IterationHook | None,
        oriented: Callable[[Solution], Solution],
    ) -> None:
        self._options, self._functions, self._oriented = options, functions, oriented
        self._hooks = [] if hook is None else [hook]
        if options.general.get("iteration_callback") is not None:
            self._hooks.append(self._call_users_function)
        self.calls = 0
        self.seconds = 0.0

    def listen(self, number: int, record: Record, solution: Callable[[], Solution]) -> bool:
        if self._options.settings.print_level >= LOG_LEVEL:
            self._log(number, record)
        if not self._hooks:
            return False
        started = perf_counter()
        point = self._oriented(solution())
        wishes_to_stop = [hook(number, point) for hook in self._hooks]
        self.calls += 1
        self.seconds += perf_counter() - started
        return any(wishes_to_stop)

    def _log(self, number: int, record: Record) -> None:
        if number == 0:
            print(heading(self._functions, self._options.settings))
        print_iteration(number, record._replace(objective=-record.objective) if self._options.maximises else record)

    def _call_users_function(self, number: int, solution: Solution) -> bool:
        general = self._options.general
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
