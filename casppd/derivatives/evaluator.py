"""Computing into NumPy arrays, without conversion or allocation."""

from collections.abc import Callable
from time import perf_counter

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, record


class Buffered:
    """A CasADi function that reads `inputs`, which the caller updates in place, and fills `outputs` with non-zeros."""

    def __init__(self, function: ca.Function, inputs: list[Floats] | None = None) -> None:
        self.function = function
        self.inputs = inputs or [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        self._may_fail = not function.is_a("SXFunction") or function.sz_arg() > function.n_in()  # it calls another
        self._buffer, self._run = function.buffer()  # which holds raw pointers to the arrays
        for k, array in enumerate(self.inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, array.data)

    def run(self) -> None:
        self._run()
        if self._may_fail and self._buffer.ret():
            raise RuntimeError(f"Evaluation of {self.function.name()} failed")


@record
class Evaluator:
    """Counts and times a computation, and skips it while its outputs are current."""

    current: bool  # whether the outputs belong to the inputs

    def __init__(self, run: Callable[[], None], outputs: list[Floats]) -> None:
        self._run, self.outputs = run, outputs
        self.reset()

    def reset(self) -> None:
        self.calls, self.seconds, self.current, self.failure = 0, 0.0, False, ""

    @kernel
    def update(self) -> None:
        if not self.current:
            self.compute()

    def compute(self) -> None:
        """A failure, of an integrator for one, gives NaN."""
        started = perf_counter()
        try:
            self._run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            self.failure = str(error)
            for output in self.outputs:
                output.fill(np.nan)
        self.current = True
        self.calls += 1
        self.seconds += perf_counter() - started


def evaluator_of(function: ca.Function, inputs: list[Floats]) -> Evaluator:
    buffered = Buffered(function, inputs)
    return Evaluator(buffered.run, buffered.outputs)
