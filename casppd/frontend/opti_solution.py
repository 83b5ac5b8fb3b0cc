"""Views of an Opti that casppd has solved. CasADi's own need one of its solvers behind them."""

from typing import Any

import casadi as ca
import numpy as np


class OptiDebug(ca.OptiAdvanced):
    """What `opti.debug` gives: the latest values, whether or not the solve succeeded."""

    def __init__(self, snapshot: ca.Opti, stats: dict[str, Any]) -> None:
        super().__init__(snapshot)
        self._stats = stats

    @property
    def debug(self) -> "OptiDebug":
        return self

    def stats(self) -> dict[str, Any]:
        return self._stats

    def return_status(self) -> str:
        return str(self._stats.get("return_status", "unknown"))

    def show_infeasibilities(self, tol: float = 0.0, options: Any = None) -> None:
        lower, value, upper = (np.ravel(self.value(side)) for side in (self.lbg, self.g, self.ubg))
        violation = np.maximum(lower - value, value - upper)
        print(f"Violated constraints (tol {tol:g}), in order of declaration:")
        for row in np.flatnonzero(~(violation <= tol)):
            print(f"------- i = {row + 1}/{len(value)} ------")
            print(f"{lower[row]:g} <= {value[row]:g} <= {upper[row]:g} (viol {violation[row]:g})")
            print(self.g_describe(int(row)))


class OptiSol:
    """What `opti.solve()` gives; later changes to the Opti do not reach it."""

    def __init__(self, snapshot: ca.Opti, stats: dict[str, Any]) -> None:
        self.opti = OptiDebug(snapshot, stats)

    def value(self, *arguments: Any) -> Any:
        return self.opti.value(*arguments)

    def value_variables(self) -> list[ca.MX]:
        return list(self.opti.value_variables())

    def value_parameters(self) -> list[ca.MX]:
        return list(self.opti.value_parameters())

    def stats(self) -> dict[str, Any]:
        return self.opti.stats()

    def __repr__(self) -> str:
        return f"OptiSol({self.opti.return_status()})"
