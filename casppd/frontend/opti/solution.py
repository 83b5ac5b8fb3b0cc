"""Views of an Opti that casppd solves. CasADi's own need one of its solvers behind them."""

from typing import Any, NoReturn

import casadi as ca
import numpy as np

from casppd.frontend.opti.spread import Spread


class AdvancedMembers:
    """The members of OptiAdvanced that would ask CasADi's solver."""

    def show_infeasibilities(self: Any, tol: float = 0.0, options: Any = None) -> None:
        lower, value, upper = (np.ravel(self.value(side)) for side in (self.lbg, self.g, self.ubg))
        violation = np.maximum(lower - value, value - upper)
        print(f"Violated constraints (tol {tol:g}), in order of declaration:")
        for row in np.flatnonzero(~(violation <= tol)):
            print(f"------- i = {row + 1}/{len(value)} ------")
            print(f"{lower[row]:g} <= {value[row]:g} <= {upper[row]:g} (viol {violation[row]:g})")
            print(self.g_describe(int(row)))

    def solve_actual(self: Any, arguments: dict[str, Any]) -> dict[str, ca.DM]:
        return dict(self.casadi_solver.call(dict(arguments)))

    def g_index_reduce_g(self, row: int) -> NoReturn:
        raise RuntimeError("casppd keeps no reduced numbering of the rows: use the row's number in opti.g as it is")

    g_index_reduce_x = g_index_unreduce_g = g_index_reduce_g


class OptiSol:
    """What `opti.solve()` gives; later changes to the Opti do not reach it."""

    def __init__(self, snapshot: ca.OptiAdvanced, spread: Spread) -> None:
        self.opti = self.debug = snapshot
        self._spread = spread

    def covariance(self, expression: Any) -> Any:
        """Of an expression's entries, or of those of a list, if the objective is a negative log-likelihood.

        It is a matrix, but a number for a scalar. Limits that are active count as equalities.
        """
        matrix = self._spread.of(expression)
        return matrix.item() if matrix.size == 1 else matrix

    def value(self, *arguments: Any) -> Any:
        return self.opti.value(*arguments)

    def value_variables(self) -> list[ca.MX]:
        return list(self.opti.value_variables())

    def value_parameters(self) -> list[ca.MX]:
        return list(self.opti.value_parameters())

    def stats(self) -> dict[str, Any]:
        return dict(self.opti.stats())

    def type_name(self) -> str:
        return "OptiSol"

    def disp(self, more: bool = False) -> None:
        print(self.str(more), end="")

    def repr(self) -> Any:
        return self.__repr__()

    def __repr__(self) -> str:
        return f"OptiSol({self.opti.return_status()})"

    def __str__(self) -> str:
        return f"{self.opti}\n{self!r}"

    def str(self, more: bool = False) -> Any:
        return self.__str__()
