"""The solver and its derivatives as nodes of CasADi graphs."""

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.derivatives.reading.dm_memory import to_matrices
from casppd.engine.engine import Solution
from casppd.frontend.calling.runner import Runner
from casppd.problem.arguments import Arguments

INPUTS, OUTPUTS = len(Arguments._fields), len(Solution._fields)
Shape = tuple[int, int]
Ports = list[tuple[str, Shape]]


class _NumericalFunction(ca.Callback):
    """A Function that hands the non-zeros of its dense inputs to `compute`."""

    def __init__(self, name: str, inputs: Ports, outputs: Ports, compute: Callable[[list[Floats]], Any]) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs, self._compute = inputs, outputs, compute
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, k: int) -> str:
        return self._inputs[k][0]

    def get_name_out(self, k: int) -> str:
        return self._outputs[k][0]

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._inputs[k][1])

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._outputs[k][1])

    def eval(self, inputs: list[ca.DM]) -> list[ca.DM]:
        results = self._compute([np.array(value.nonzeros(), float) for value in inputs])
        vectors = [np.ravel(result, "F").astype(float, copy=False) for result in results]
        return to_matrices(vectors, [ca.DM.ones(*shape) for _, shape in self._outputs])


class SolverNode(_NumericalFunction):
    def __init__(self, name: str, runner: Runner) -> None:
        self.inputs, self.outputs = runner.shapes, runner.output_shapes
        self._runner = runner
        self._derivatives: list[_NumericalFunction] = []  # CasADi does not keep a Callback alive
        super().__init__(
            name,
            list(zip(Arguments._fields, self.inputs, strict=True)),
            list(zip(Solution._fields, self.outputs, strict=True)),
            lambda values: runner.solve(Arguments(*values)),
        )

    @functools.cached_property
    def _sensitivity(self) -> Any:
        from casppd.engine.sensitivity import Sensitivity  # brings in SciPy, which is slow to import

        return Sensitivity(self._runner.engine)

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(
        self, directions: int, name: str, inputs: list[str], outputs: list[str], options: Any
    ) -> ca.Function:
        return self._derivative(directions, name, inputs, outputs, reverse=False)

    def get_reverse(
        self, directions: int, name: str, inputs: list[str], outputs: list[str], options: Any
    ) -> ca.Function:
        return self._derivative(directions, name, inputs, outputs, reverse=True)

    def _derivative(
        self, directions: int, name: str, inputs: list[str], outputs: list[str], reverse: bool
    ) -> ca.Function:
        sensitivity, runner = self._sensitivity, self._runner
        seeds, slopes = (self.outputs, self.inputs) if reverse else (self.inputs, self.outputs)

        def repeated(shapes: list[Shape]) -> list[Shape]:
            return [(rows, columns * directions) for rows, columns in shapes]

        def compute(values: list[Floats]) -> list[Floats]:
            arguments, solution = Arguments(*values[:INPUTS]), Solution(*values[INPUTS : INPUTS + OUTPUTS])
            columns = [seed.reshape((-1, directions), order="F") for seed in values[INPUTS + OUTPUTS :]]
            if reverse:
                columns = list(runner.oriented(Solution(*columns)))
            with runner.lock:
                results = sensitivity.apply(runner.for_engine(arguments), runner.oriented(solution), columns, reverse)
            return list(results if reverse else runner.oriented(Solution(*results)))

        ports_in = list(zip(inputs, [*self.inputs, *self.outputs, *repeated(seeds)], strict=True))
        derivative = _NumericalFunction(name, ports_in, list(zip(outputs, repeated(slopes), strict=True)), compute)
        self._derivatives.append(derivative)
        return derivative
