"""Calling a CasADi function on NumPy buffers, without conversion or allocation."""

from time import perf_counter

import casadi as ca
import numpy as np

from casppd.arrays import Floats


class Evaluator:
    """Reads `inputs`, which the caller updates in place, and fills `outputs` with the non-zeros."""

    def __init__(self, function: ca.Function, inputs: list[Floats]) -> None:
        self.function, self._inputs = function, inputs  # CasADi holds raw pointers to these arrays
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        self._buffer, self._run = function.buffer()
        for k, array in enumerate(inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, array.data)
        self.reset()

    def reset(self) -> None:
        self.calls, self.seconds = 0, 0.0
        self.current = False  # whether the outputs belong to the inputs
        self.failure = ""

    def update(self) -> None:
        """Evaluate unless current. A failure, of an integrator for one, gives NaN."""
        if self.current:
            return
        started = perf_counter()
        try:
            self._run()
            failed = self._buffer.ret()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            failed, self.failure = True, str(error)
        if failed:
            for output in self.outputs:
                output.fill(np.nan)
        self.current = True
        self.calls += 1
        self.seconds += perf_counter() - started
