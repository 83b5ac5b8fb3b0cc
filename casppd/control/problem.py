"""Stating an optimal control problem."""

import math
import numbers
from typing import Any

import casadi as ca

from casppd.control.relations import Rows, read_relation
from casppd.control.schemes import Radau, Scheme
from casppd.control.simulation import simulate
from casppd.control.solution import Solution
from casppd.control.statement import FUNCTION_KINDS, Quantity, Statement, sized
from casppd.control.transcription import Transcription


def _outside(expression: ca.MX, inputs: list[ca.MX]) -> list[str]:
    """The names of the symbols in an expression that are not among the inputs."""
    known = {hash(symbol) for symbol in ca.symvar(ca.vertcat(*inputs))}
    return [symbol.name() for symbol in ca.symvar(expression) if hash(symbol) not in known]


class Problem:
    """A problem on the time interval from 0 to `final_time`.

    `final_time` is a number, or (lower, guess, upper) if it is free. Expressions are CasADi's MX.
    """

    def __init__(self, final_time: float | tuple[float, float, float] = 1.0) -> None:
        self.t = ca.MX.sym("t")
        self._statement: Statement
        if isinstance(final_time, numbers.Real) and 0.0 < float(final_time) < math.inf:
            self._statement = Statement(self.t, float(final_time))
        elif isinstance(final_time, tuple | list) and len(final_time) == 3 and final_time[0] >= 0 and final_time[1] > 0:
            lower, guess, upper = final_time
            horizon = Quantity("variable", "final_time", 1, lower, upper, guess, guess)
            self._statement = Statement(self.t, horizon, [horizon])
        else:
            raise ValueError(
                f"final_time must be a positive number, or (lower >= 0, guess > 0, upper), not {final_time!r}"
            )
        self.final_time = self._statement.horizon_expression()

    def _declare(self, kind: str, name: str, *details: Any) -> ca.MX:
        if not isinstance(name, str) or name in ("t", *(quantity.name for quantity in self._statement.quantities)):
            raise ValueError(f"Each {kind} needs a name of its own, but {name!r} is taken or no string")
        quantity = Quantity(kind, name, *details)
        self._statement.quantities.append(quantity)
        return quantity.symbol

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        nominal: Any = 1.0,
        guess: Any = 0.0,
    ) -> ca.MX:
        """A function of time whose derivative the dynamics give."""
        return self._declare("state", name, size, lower, upper, nominal, guess)

    def control(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        nominal: Any = 1.0,
        guess: Any = 0.0,
    ) -> ca.MX:
        """A function of time that the solver chooses."""
        return self._declare("control", name, size, lower, upper, nominal, guess)

    def algebraic(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        nominal: Any = 1.0,
        guess: Any = 0.0,
    ) -> ca.MX:
        """A function of time that algebraic equations determine."""
        return self._declare("algebraic", name, size, lower, upper, nominal, guess)

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        nominal: Any = 1.0,
        guess: Any = 0.0,
    ) -> ca.MX:
        """A free parameter: a constant that the solver chooses."""
        return self._declare("variable", name, size, lower, upper, nominal, guess)

    def parameter(self, name: str, size: int = 1, *, value: Any) -> ca.MX:
        """A given constant, which `set_value` changes between solves."""
        return self._declare("parameter", name, size, -math.inf, math.inf, 1.0, value)

    def _find(self, symbol: Any, method: str, *kinds: str) -> Quantity:
        for quantity in self._statement.of_kind(*kinds):
            if isinstance(symbol, ca.MX) and ca.is_equal(symbol, quantity.symbol):
                return quantity
        raise ValueError(f"{method} takes a whole {' or '.join(kinds)} of this problem, not {symbol}")

    def _pointwise(self, expression: Any, what: str) -> ca.MX:
        if isinstance(expression, ca.SX):
            raise ValueError(f"{what} is an SX expression; build it from this problem's MX symbols")
        expression = ca.MX(ca.vertcat(*expression) if isinstance(expression, list | tuple) else expression)
        for name in _outside(expression, self._statement.pointwise_inputs()):
            raise ValueError(f"{what} must be a function of time in this problem's symbols, but contains {name}")
        return expression

    def der(self, state: ca.MX) -> ca.MX:
        """The time derivative of a state, or of an expression in states and t, for implicit dynamics."""
        statement, expression = self._statement, self._pointwise(state, "The argument of der")
        states, constants = statement.stack("symbol", "state"), statement.stack("symbol", "variable", "parameter")
        for name in _outside(expression, [self.t, states, constants]):
            raise ValueError(f"der applies to states, but {name} is none")
        return ca.jtimes(expression, ca.vertcat(self.t, states), ca.vertcat(1, statement.stack("rate", "state")))

    def set_der(self, state: ca.MX, derivative: Any) -> None:
        """Explicit dynamics."""
        quantity = self._find(state, "set_der", "state")
        derivative = self._pointwise(derivative, f"The derivative of {quantity}")
        if derivative.numel() != quantity.size:
            raise ValueError(
                f"The {quantity} has size {quantity.size}, but its derivative has {derivative.numel()} entries"
            )
        quantity.dynamics = ca.vec(derivative)

    def _at(self, expression: Any, end: str, time: Any, what: str) -> ca.MX:
        statement, expression = self._statement, self._pointwise(expression, f"The argument of {what}")
        if ca.depends_on(expression, statement.stack("rate", "state")):
            raise ValueError(f"{what} does not apply to der(...); make the derivative a state of its own")
        functions = statement.of_kind(*FUNCTION_KINDS)
        old, new = [self.t, *(f.symbol for f in functions)], [ca.MX(time), *(getattr(f, end) for f in functions)]
        return ca.substitute([expression], old, new)[0]

    def initial(self, expression: Any) -> ca.MX:
        """The value at t = 0."""
        return self._at(expression, "start", 0.0, "initial")

    def final(self, expression: Any) -> ca.MX:
        """The value at the final time."""
        return self._at(expression, "end", self.final_time, "final")

    def integral(self, integrand: Any) -> ca.MX:
        """The integral over the horizon."""
        integrand = self._pointwise(integrand, "The integrand")
        if integrand.numel() != 1:
            raise ValueError(f"The integrand must be a scalar, but has shape {integrand.shape}")
        symbol = ca.MX.sym("integral(...)")
        self._statement.integrals.append((symbol, integrand))
        return symbol

    def minimize(self, objective: Any, *, nominal: float = 1.0) -> None:
        """The cost, in terms of `integral`, `initial`, `final` and constants."""
        objective = ca.MX(objective)
        if objective.numel() != 1:
            raise ValueError(f"The objective must be a scalar, but has shape {objective.shape}")
        for name in _outside(objective, self._statement.endpoint_inputs()):
            raise ValueError(f"The objective must be one number, but contains {name}; use integral(...) or final(...)")
        if not 0.0 < nominal < math.inf:
            raise ValueError(f"nominal of the objective must be positive and finite, not {nominal}")
        self._statement.objective, self._statement.objective_nominal = objective, nominal

    def subject_to(self, constraint: Any, *, nominal: Any = 1.0) -> None:
        """A constraint or a list of them. One that depends on time holds at every time."""
        if isinstance(constraint, list | tuple):
            for each in constraint:
                self.subject_to(each, nominal=nominal)
            return
        statement = self._statement
        for expression, lower, upper in read_relation(constraint):
            scale = sized(nominal, len(lower), "nominal of the constraint")
            if not ((scale > 0.0) & (scale < math.inf)).all():
                raise ValueError(f"nominal of the constraint must be positive and finite, not {nominal}")
            if _outside(expression, statement.endpoint_inputs()):
                statement.path.append(Rows(self._pointwise(expression, "A path constraint") / scale, lower, upper))
            else:
                statement.points.append(Rows(expression / scale, lower, upper))

    def set_value(self, parameter: ca.MX, value: Any) -> None:
        self._find(parameter, "set_value", "parameter").set_guess(value)

    def set_initial(self, target: ca.MX | Solution, guess: Any = None) -> None:
        """The guess for one symbol, a constant or a function of t; or all guesses from an earlier solution."""
        if isinstance(target, Solution):
            target._lend(self._statement)
        else:
            self._find(target, "set_initial", *FUNCTION_KINDS, "variable").set_guess(guess)

    def simulate_guess(self) -> None:
        """Guess the states by integrating from the initial conditions under the guess for the controls."""
        simulate(self._statement)

    def transcribe(self, scheme: Scheme | None = None) -> Transcription:
        """The nonlinear program. It follows later guesses and parameter values, but no other changes."""
        if scheme is not None and not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be control.Radau(...) or control.FiniteElements(...), not {scheme!r}")
        return Transcription(self._statement, scheme or Radau())

    def solve(self, scheme: Scheme | None = None, solver: str = "ppd", opts: dict[str, Any] | None = None) -> Solution:
        """Transcribe and solve; `solver` and `opts` are as for nlpsol."""
        return self.transcribe(scheme).solve(solver, opts)
