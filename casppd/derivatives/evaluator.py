"""Computing into NumPy arrays, without conversion or allocation."""

from collections.abc import Callable
from time import perf_counter

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.compilation import intrinsic, kernel, record

_try_to_run = intrinsic("try_to_run")


@record
class Buffered:
    """A CasADi function that reads `inputs`, which the caller updates in place, and fills `outputs` with non-zeros."""

    _evaluate: Callable[[], None]
    _status: Callable[[], int]
    _may_fail: bool

    def __init__(self, function: ca.Function, inputs: list[Floats] | None = None) -> None:
        self.function = function
        self.inputs = inputs or [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        self._may_fail = not function.is_a("SXFunction") or function.sz_arg() > function.n_in()  # it calls another
        self._buffer, self._evaluate = function.buffer()  # which holds raw pointers to the arrays
        self._status = self._buffer.ret
        for k, array in enumerate(self.inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, array.data)

    def _raise_failure(self) -> None:
        raise RuntimeError(f"Evaluation of {self.function.name()} failed")

    @kernel
    def run(self) -> None:
        self._evaluate()
        if self._may_fail and self._status():
            self._raise_failure()


@record
class Evaluator:
    """Counts and times a computation, and skips it while its outputs are current."""

    current: bool  # whether the outputs belong to the inputs
    calls: int
    seconds: float
    _has_failed: bool
    _now: Callable[[], float]

    def __init__(
        self, run: Callable[[], None], outputs: list[Floats], undefined: type[Exception] = RuntimeError
    ) -> None:
        """`undefined` is what `run` raises where the model has no value, as CasADi does if an integrator fails."""
        self.run, self.outputs = run, outputs
        self._undefined = undefined
        self._now = perf_counter
        self.reset()

    @kernel
    def reset(self) -> None:
        self.calls = 0
        self.seconds = 0.0
        self.current = self._has_failed = False

    @property
    def failure(self) -> str:
        """What was said of the last one since the reset."""
        return self._message if self._has_failed else ""

    def fail(self, error: BaseException) -> None:
        """Where the model has no value, the outputs are NaN. Any other error passes through."""
        if not isinstance(error, self._undefined):
            raise error
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        self._message: str = str(error)
        self._has_failed = True
        for output in self.outputs:
            output.fill(np.nan)

    @kernel
    def update(self) -> None:
        if not self.current:
            self.compute()

    @kernel
    def compute(self) -> None:
        started = self._now()
        _try_to_run(self)
        self.current = True
        self.calls += 1
        self.seconds += self._now() - started


def evaluator_of(function: ca.Function, inputs: list[Floats]) -> Evaluator:
    buffered = Buffered(function, inputs)
    return Evaluator(buffered.run, buffered.outputs)
