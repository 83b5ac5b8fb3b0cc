"""A computation on NumPy arrays as a node of CasADi's graphs."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.derivatives.reading.dm_memory import to_matrices

Shape = tuple[int, int]
Ports = list[tuple[str, Shape]]


class NumericalFunction(ca.Callback):
    """It hands the non-zeros of its dense inputs to `compute`. A subclass supplies `derivative`."""

    def __init__(self, name: str, inputs: Ports, outputs: Ports, compute: Callable[[list[Floats]], Any]) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs, self._compute = inputs, outputs, compute
        self._derivatives: list[ca.Function] = []  # CasADi does not keep a Callback alive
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

    def derivative(self, name: str, directions: int, inputs: Ports, outputs: Ports, reverse: bool) -> ca.Function:
        """From the inputs, the outputs and the seeds to the slopes, with the directions side by side."""
        raise NotImplementedError

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(self, directions: int, name: str, inputs: list[str], outputs: list[str], _: Any) -> ca.Function:
        return self._kept_derivative(name, directions, inputs, outputs, reverse=False)

    def get_reverse(self, directions: int, name: str, inputs: list[str], outputs: list[str], _: Any) -> ca.Function:
        return self._kept_derivative(name, directions, inputs, outputs, reverse=True)

    def _kept_derivative(
        self, name: str, directions: int, inputs: list[str], outputs: list[str], reverse: bool
    ) -> ca.Function:
        def repeated(ports: Ports) -> list[Shape]:
            return [(rows, columns * directions) for _, (rows, columns) in ports]

        seeds, slopes = (self._outputs, self._inputs) if reverse else (self._inputs, self._outputs)
        nominal = [shape for _, shape in self._inputs + self._outputs]
        ports_in = list(zip(inputs, nominal + repeated(seeds), strict=True))
        ports_out = list(zip(outputs, repeated(slopes), strict=True))
        self._derivatives.append(self.derivative(name, directions, ports_in, ports_out, reverse))
        return self._derivatives[-1]


def symbols_of(ports: Ports) -> list[ca.MX]:
    return [ca.MX.sym(name, *shape) for name, shape in ports]


def function_with(name: str, inputs: Ports, outputs: Ports, symbols: list[ca.MX], results: list[Any]) -> ca.Function:
    dense = [ca.reshape(ca.densify(result), *shape) for result, (_, shape) in zip(results, outputs, strict=True)]
    return ca.Function(name, symbols, dense, [port for port, _ in inputs], [port for port, _ in outputs])
