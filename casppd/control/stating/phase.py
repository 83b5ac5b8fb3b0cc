"""Stating one phase of an optimal control problem."""

import math
import numbers
from typing import Any

import casadi as ca

from casppd.control.stating.model import Model
from casppd.control.stating.relations import Rows, read_relation
from casppd.control.stating.statement import (
    CONSTANT_KINDS,
    FUNCTION_KINDS,
    Duration,
    Quantity,
    Statement,
    outside,
    sized,
)


def read_duration(duration: Any, name: str, where: str = "") -> Duration:
    if isinstance(duration, numbers.Real) and 0.0 < float(duration) < math.inf:
        return float(duration)
    if isinstance(duration, tuple | list) and len(duration) == 3 and duration[0] >= 0 and duration[1] > 0:
        lower, guess, upper = duration
        return Quantity("variable", name, 1, lower, upper, guess, guess)
    raise ValueError(f"{name}{where} must be a positive number, or (lower >= 0, guess > 0, upper), not {duration!r}")


class Phase:
    """An interval of time with its own functions, dynamics and path constraints. `Problem.phase` makes one."""

    def __init__(self, model: Model, name: str, duration: Duration, after: "Phase | None") -> None:
        self.name, self.t = name, ca.MX.sym("t")
        self._model = model
        self._statement: Statement = model.add_phase(name, self.t, duration, after._statement if after else None)
        self.initial_time = self._statement.start_expression()
        self.final_time = self.initial_time + self._statement.horizon_expression()

    def _declare(self, kind: str, name: str, *details: Any) -> ca.MX:
        if not isinstance(name, str) or name == "t" or self._statement.named(name):
            raise ValueError(f"Each {kind} needs a name of its own, but {name!r} is taken or no string")
        quantity = Quantity(kind, name, *details)
        self._model.predecessor(self._statement, quantity)
        self._statement.quantities.append(quantity)
        if kind in CONSTANT_KINDS:
            self._statement.shared.append(quantity)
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

    def _find(self, symbol: Any, method: str, *kinds: str, anywhere: bool = False) -> Quantity:
        for statement in self._model.phases if anywhere else [self._statement]:
            for quantity in statement.of_kind(*kinds):
                if isinstance(symbol, ca.MX) and ca.is_equal(symbol, quantity.symbol):
                    return quantity
        owner = "this problem" if anywhere or len(self._model.phases) == 1 else self._statement
        given = self._model.describe(symbol) if isinstance(symbol, ca.MX) else symbol
        raise ValueError(f"{method} takes a whole {' or '.join(kinds)} of {owner}, not {given}")

    def _symbolic(self, expression: Any, what: str) -> ca.MX:
        if isinstance(expression, ca.SX):
            raise ValueError(f"{what} is an SX expression; build it from this problem's MX symbols")
        return ca.MX(ca.vertcat(*expression) if isinstance(expression, list | tuple) else expression)

    def _pointwise(self, expression: Any, what: str) -> ca.MX:
        expression = self._symbolic(expression, what)
        for symbol in outside(expression, self._statement.pointwise_inputs()):
            ours = "this problem's symbols" if len(self._model.phases) == 1 else f"the symbols of {self._statement}"
            raise ValueError(
                f"{what} must be a function of time in {ours}, but contains {self._model.describe(symbol)}"
            )
        return expression

    def der(self, state: ca.MX) -> ca.MX:
        """The time derivative of a state, or of an expression in states and t, for implicit dynamics."""
        statement, expression = self._statement, self._pointwise(state, "The argument of der")
        states, constants = statement.stack("symbol", "state"), statement.stack("symbol", "variable", "parameter")
        for symbol in outside(expression, [self.t, states, constants]):
            raise ValueError(f"der applies to states, but {symbol} is none")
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
        """The value at the initial time."""
        return self._at(expression, "start", self.initial_time, "initial")

    def final(self, expression: Any) -> ca.MX:
        """The value at the final time."""
        return self._at(expression, "end", self.final_time, "final")

    def integral(self, integrand: Any) -> ca.MX:
        """The integral over the phase."""
        integrand = self._pointwise(integrand, "The integrand")
        if integrand.numel() != 1:
            raise ValueError(f"The integrand must be a scalar, but has shape {integrand.shape}")
        symbol = ca.MX.sym("integral(...)")
        self._statement.integrals.append((symbol, integrand))
        return symbol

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
            if outside(expression, self._model.endpoint_inputs()):
                statement.path.append(Rows(self._pointwise(expression, "A path constraint") / scale, lower, upper))
            else:
                self._model.points.append(Rows(expression / scale, lower, upper))

    def jump(self, state: ca.MX, by: Any) -> None:
        """Add `by` to a state at the link from the phase before. States in `by` have their value before the link."""
        model, statement, quantity = self._model, self._statement, self._find(state, "jump", "state")
        what = f"The jump of {quantity} in {statement}"
        if statement.parent is None or model.predecessor(statement, quantity) is None:
            raise ValueError(f"{what} needs a state of that name in the phase before")
        parent, by = model.phases[statement.parent], self._symbolic(by, what)
        pairs = [(self.t, self.initial_time), (parent.time, self.initial_time)]
        pairs += [(each.symbol, each.end) for each in parent.of_kind(*FUNCTION_KINDS)]
        pairs += [(own.symbol, earlier.end) for own, earlier in model.linked_states(statement)]
        by = ca.substitute([by], *map(list, zip(*pairs, strict=True)))[0]
        for symbol in outside(by, model.endpoint_inputs()):
            raise ValueError(f"{what} contains {model.describe(symbol)}, which has no value before the link")
        if by.numel() not in (1, quantity.size):
            raise ValueError(f"{what} has {by.numel()} entries, but the state has size {quantity.size}")
        statement.jumps[quantity.name] = statement.jumps.get(quantity.name, 0) + ca.vec(by)

    def set_value(self, parameter: ca.MX, value: Any) -> None:
        self._find(parameter, "set_value", "parameter", anywhere=True).set_guess(value)

    def set_initial(self, target: ca.MX, guess: Any = None) -> None:
        """The guess for one symbol: a constant, or a function of t."""
        self._find(target, "set_initial", *FUNCTION_KINDS, "variable", anywhere=True).set_guess(guess)
