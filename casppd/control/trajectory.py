"""Evaluating expressions along the piecewise polynomials of a solution."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.schemes import Scheme
from casppd.control.spaces import Places, in_every_element, locate, positions_of, weights_of
from casppd.control.statement import Quantity, Statement, column


@dataclass(frozen=True)
class Trajectory:
    statement: Statement
    scheme: Scheme
    states: Floats  # coefficients, a row for each component
    inputs: Floats
    constants: Floats

    @property
    def horizon(self) -> float:
        # A free final time is the first constant.
        return float(self.constants[0]) if isinstance(self.statement.horizon, Quantity) else self.statement.horizon

    def functions(self, places: Places) -> Floats:
        scheme = self.scheme
        parts = (
            scheme._state_space.matrix(places) @ self.states.T,
            scheme._control_space.matrix(places) @ self.inputs.T,
        )
        return np.hstack(parts).T

    def _totals(self) -> list[Floats]:
        """The initial values, the final values and the integrals."""
        scheme, statement = self.scheme, self.statement
        ends = self.functions(locate(scheme.mesh, np.array([0.0, 1.0])))
        integrands = column(integrand for _, integrand in statement.integrals)
        values = self.evaluate(integrands, in_every_element(scheme.mesh, scheme._rule.points))
        return [ends[:, 0], ends[:, 1], values @ weights_of(scheme.mesh, scheme._rule) * self.horizon]

    def evaluate(self, expression: ca.MX, places: Places) -> Floats:
        """A row for each entry of the expression, a column for each place."""
        statement, scheme, count = self.statement, self.scheme, len(places.local)
        if not expression.numel() or not count:
            return np.zeros((expression.numel(), count))
        totals = ca.vertcat(*statement.endpoint_inputs()[:-1])
        inputs = [*statement.pointwise_inputs(), totals]
        function = ca.Function("value", inputs, [ca.vec(expression)], {"allow_free": True})
        if function.has_free():
            raise ValueError(
                f"The expression contains {function.get_free()[0]}, which is not part of the solved problem"
            )
        rates = (scheme._state_space.matrix(places, derivative=True) @ self.states.T).T / self.horizon
        times = positions_of(scheme.mesh, places)[None, :] * self.horizon
        known = np.concatenate(self._totals()) if ca.depends_on(expression, totals) else 0.0
        return np.array(function.map(count)(times, self.functions(places), rates, self.constants, known).full())
