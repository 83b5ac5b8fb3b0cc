"""The solution of a control problem."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.plotting import plot_trajectory
from casppd.control.spaces import gauss, in_every_element, locate
from casppd.control.statement import FUNCTION_KINDS, Statement
from casppd.control.trajectory import Trajectory

TIME_ROUNDING = 1e-9


class Solution:
    """Piecewise polynomials in the problem's own units."""

    def __init__(self, trajectory: Trajectory, stats: dict[str, Any]) -> None:
        self._trajectory, self._stats = trajectory, stats
        self.success = bool(stats["success"])
        self.final_time = trajectory.horizon
        self.mesh = trajectory.scheme.mesh * self.final_time

    def __repr__(self) -> str:
        return f"Solution({self._stats['return_status']}, objective {self.objective:.8g})"

    def stats(self) -> dict[str, Any]:
        return self._stats

    @property
    def objective(self) -> float:
        """The cost as stated, without penalty or regulariser."""
        return float(self.value(self._trajectory.statement.objective))

    def value(self, expression: Any, t: Any = None) -> Any:
        """An expression, or the quantity of that name, at the time or times t: by default at `mesh`.

        Time is the last axis. A constant needs no t, and a scalar has no first axis.
        """
        trajectory, statement = self._trajectory, self._trajectory.statement
        if isinstance(expression, str):
            symbols = {quantity.name: quantity.symbol for quantity in statement.quantities}
            if expression not in symbols:
                raise ValueError(f"The problem has nothing named {expression!r}, only {', '.join(symbols)}")
            expression = symbols[expression]
        expression = ca.MX(expression)
        if t is None:
            t = self.mesh if ca.depends_on(expression, ca.vertcat(*statement.pointwise_inputs()[:-1])) else 0.0
        fractions = np.asarray(t, float) / self.final_time
        for outside in np.asarray(t, float)[~(np.abs(fractions - 0.5) <= 0.5 + TIME_ROUNDING)]:
            raise ValueError(f"t = {outside:g} is outside the horizon, from 0 to {self.final_time:g}")
        values = trajectory.evaluate(expression, locate(trajectory.scheme.mesh, fractions.ravel()))
        values = values.reshape(expression.numel(), *fractions.shape)
        return values[0] if expression.numel() == 1 else values

    def residual(self) -> Floats:
        """For each element, the largest residual of the dynamics and path equations between its points.

        Each is relative to its nominal size. Large entries show where the mesh should be finer.
        """
        statement, scheme = self._trajectory.statement, self._trajectory.scheme
        states = statement.of_kind("state")
        equations = [(state.rate - state.dynamics) / state.nominal for state in states if state.dynamics is not None]
        equations += [rows.expression for rows in statement.path if not rows.lower.any()]
        samples = gauss(2 * scheme.degree + 3).points
        values = self._trajectory.evaluate(ca.vertcat(*equations), in_every_element(scheme.mesh, samples))
        return np.array(np.abs(values).max(axis=0).reshape(-1, len(samples)).max(axis=1))

    def plot(self, *names: str, axes: Any = None, **style: Any) -> Any:
        """Draw the named functions of time, by default all, and return the matplotlib axes."""
        return plot_trajectory(self._trajectory, names, axes, style)

    def _lend(self, statement: Statement) -> None:
        """Become the guess of every quantity that has a namesake here, stretched to its horizon."""
        ours = {quantity.name: quantity for quantity in self._trajectory.statement.quantities}

        def stretched(name: str) -> Callable[[Floats, float], Floats]:
            return lambda fractions, _: np.atleast_2d(self.value(name, fractions * self.final_time))

        for quantity in statement.of_kind(*FUNCTION_KINDS, "variable"):
            if quantity.name in ours:
                if ours[quantity.name].size != quantity.size:
                    raise ValueError(
                        f"The {quantity} has size {quantity.size}, but {ours[quantity.name].size} in the solution"
                    )
                quantity.guess = stretched(quantity.name)
