"""The solver and its derivatives as nodes of CasADi graphs."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.engine.engine import Solution
from casppd.frontend.calling.numerical import NumericalFunction, Ports, function_with, symbols_of
from casppd.frontend.calling.runner import Runner
from casppd.problem.arguments import Arguments

INPUTS, OUTPUTS = len(Arguments._fields), len(Solution._fields)


def _split(values: list[Floats]) -> tuple[Arguments, Solution]:
    return Arguments(*values[:INPUTS]), Solution(*values[INPUTS : INPUTS + OUTPUTS])


class _Differentiator:
    """What all derivatives of one solver share. SciPy is slow to import, so its users are imported on demand."""

    def __init__(self, runner: Runner) -> None:
        from casppd.engine.sensitivity import Sensitivity

        self._runner = runner
        self._sensitivity = Sensitivity(runner.engine)
        self._ends = np.cumsum([rows * columns for rows, columns in runner.shapes + runner.output_shapes])

    def apply(self, directions: int, reverse: bool, values: list[Floats]) -> list[Floats]:
        seeds = [seed.reshape((-1, directions), order="F") for seed in values[INPUTS + OUTPUTS :]]
        with self._runner.caller.lock:
            return self._sensitivity.apply(*_split(values), seeds, reverse)

    def _system_at(self, point: Floats) -> Any:
        with self._runner.caller.lock:
            return self._sensitivity.at(*_split(np.split(point, self._ends[:-1])))[0]

    @functools.cached_property
    def implicit(self) -> Any:
        from casppd.frontend.calling.implicit import ImplicitDerivative

        return ImplicitDerivative(self._runner.engine, int(self._ends[-1]), self._system_at)


class _FirstDerivative(NumericalFunction):
    """It is evaluated on matrices, and differentiated as the expressions that compute the same."""

    def __init__(
        self, name: str, inputs: Ports, outputs: Ports, shared: _Differentiator, directions: int, reverse: bool
    ) -> None:
        self._as_expressions = lambda: shared.implicit.function(directions, inputs, outputs, reverse)
        super().__init__(name, inputs, outputs, functools.partial(shared.apply, directions, reverse))

    def derivative(self, name: str, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        twin = self._as_expressions()
        symbols = symbols_of(inputs)
        results = (twin.reverse(directions) if reverse else twin.forward(directions)).call(symbols)
        return function_with(name, inputs, outputs, symbols, results)


class SolverNode(NumericalFunction):
    def __init__(self, name: str, runner: Runner) -> None:
        self._runner = runner
        super().__init__(
            name,
            list(zip(Arguments._fields, runner.shapes, strict=True)),
            list(zip(Solution._fields, runner.output_shapes, strict=True)),
            lambda values: runner.solve(Arguments(*values)).result.solution,
        )

    @functools.cached_property
    def _differentiator(self) -> _Differentiator:
        return _Differentiator(self._runner)

    def derivative(self, name: str, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        return _FirstDerivative(name, inputs, outputs, self._differentiator, directions, reverse)
