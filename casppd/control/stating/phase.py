"""Stating one phase of an optimal control problem."""

import itertools
import math
import numbers
import sys
from typing import Any

import casadi as ca
import numpy as np

from casppd.control.stating.copying import Copyable
from casppd.control.stating.expressions import column, replaced
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import numerical, sized
from casppd.control.stating.quantity import CONSTANT_KINDS, FUNCTION_KINDS, SHARED_KINDS, Quantity
from casppd.control.stating.relations import Rows, read_relation
from casppd.control.stating.statement import Duration, Sampled, Statement
from casppd.control.stating.tables import Table
from casppd.control.stating.times import shown_time, time_tolerance


def read_duration(duration: Any, name: str, where: str = "", start: float = 0.0) -> Duration:
    """From the time at which it ends, if `start` is given."""
    ends = duration if isinstance(duration, tuple | list) else [duration]
    lengths = [float(each) - start for each in ends if isinstance(each, numbers.Real)]
    if isinstance(duration, numbers.Real) and 0.0 < lengths[0] < math.inf:
        return lengths[0]
    if len(ends) == len(lengths) == 3 and lengths[0] >= 0 and lengths[1] > 0:
        lower, guess, upper = lengths
        return Quantity("variable", name, 1, lower, upper, guess, guess)
    wanted = "a positive number" if not start else f"a number above initial_time = {start:g}"
    raise ValueError(
        f"{name}{where} must be {wanted}, or (lower >= {start:g}, guess > {start:g}, upper), not {duration!r}"
    )


def _positive(value: Any, size: int, name: str) -> Any:
    numbers = sized(value, size, f"{name} of the constraint")
    if not ((numbers > 0.0) & (numbers < math.inf)).all():
        raise ValueError(f"{name} of the constraint must be positive and finite, not {value}")
    return numbers


def as_symbolic(expression: Any, what: str) -> ca.MX:
    """A list or an array is stacked."""
    if isinstance(expression, np.ndarray) and expression.dtype == object:
        expression = list(expression.ravel("F"))
    if isinstance(expression, list | tuple):
        return ca.vertcat(ca.MX(0, 1), *(as_symbolic(each, what) for each in expression))
    if isinstance(expression, ca.SX):
        raise ValueError(f"{what} is an SX expression; build it from this problem's MX symbols")
    if not isinstance(expression, ca.MX | ca.DM | numbers.Real | np.ndarray):
        raise ValueError(f"{what} must be an expression or a number, not {expression!r}")
    return ca.MX(expression)


class Phase(Copyable):
    """An interval of time with its own functions, dynamics and path constraints. `Problem.phase` makes one."""

    def __init__(self, model: Model, name: str, duration: Duration, after: "Phase | None") -> None:
        self._attach(model, model.add_phase(name, duration, after._statement if after else None), after)

    def _attach(self, model: Model, statement: Statement, after: "Phase | None") -> None:
        self.name, self.t, self._model, self._statement = statement.name, statement.time, model, statement
        self.initial_time: ca.MX = ca.MX(model.initial_time) if after is None else after.final_time
        self.final_time: ca.MX = self.initial_time + statement.horizon_expression()

    def _contents(self) -> str:
        kinds = {kind: self._statement.of_kind(kind) for kind in (*FUNCTION_KINDS, *SHARED_KINDS)}
        names = {kind: [each.name for each in own if not each.is_hidden] for kind, own in kinds.items()}
        return "; ".join(f"{kind}s {', '.join(own)}" for kind, own in names.items() if own) or "empty"

    def __repr__(self) -> str:
        return f"Phase({self.name!r}: {self._contents()})"

    def _declare(self, kind: str, name: str, *details: Any) -> Quantity:
        if not isinstance(name, str) or name == "t" or self._statement.named(name):
            raise ValueError(f"Each {kind} needs a name of its own, but {name!r} is taken or no string")
        quantity = Quantity(kind, name, *details)
        self._model.predecessor(self._statement, quantity)
        self._model.add_quantity(self._statement, quantity)
        return quantity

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
        return self._declare("state", name, size, lower, upper, nominal, guess).symbol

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
        return self._declare("control", name, size, lower, upper, nominal, guess).symbol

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
        return self._declare("algebraic", name, size, lower, upper, nominal, guess).symbol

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
        return self._declare("variable", name, size, lower, upper, nominal, guess).symbol

    def parameter(self, name: str, size: int | tuple[int, int] = 1, *, value: Any) -> ca.MX:
        """A given constant, which `set_value` changes between solves. A pair as its size makes it a matrix."""
        given = numerical(value, f"The value of parameter {name!r}")
        size = given.shape if size == 1 and given.ndim == 2 and min(given.shape) > 1 else size  # type: ignore[assignment]
        is_matrix = isinstance(size, tuple | list) and len(size) == 2
        is_matrix = is_matrix and all(isinstance(each, numbers.Integral) and int(each) > 0 for each in size)  # type: ignore[union-attr]
        shape: Any = tuple(size) if is_matrix else (size, 1)  # type: ignore[arg-type]
        if is_matrix and given.ndim == 2 and given.size > 1 and given.shape != shape:
            raise ValueError(f"The value of parameter {name!r} has shape {given.shape}, but must have {shape}")
        count = shape[0] * shape[1] if is_matrix else size
        quantity = self._declare("parameter", name, count, -math.inf, math.inf, 1.0, value)
        quantity.shape = shape
        return ca.reshape(quantity.symbol, *shape)

    def signal(self, name: str, times: Any, values: Any, kind: str = "linear") -> ca.MX:
        """A given function of time, with a column of `values` for each of the times. `set_value` changes those.

        Between the times it is "linear", "cubic", or will "hold" the last value.
        """
        table = Table(times, values, kind, f"signal {name!r}")
        quantity = self._declare("signal", name, len(table.values), -math.inf, math.inf, 1.0, 0.0)
        quantity.given.table = table
        return quantity.symbol

    def _lookup(self, symbol: Any, *kinds: str, anywhere: bool = False) -> Quantity | None:
        """By its symbol or its name; this phase comes first."""
        if isinstance(symbol, str):
            others = self._model.phases if anywhere else []
            found = (phase.named(symbol, *kinds) for phase in itertools.chain([self._statement], others))
            return next(filter(None, found), None)
        parts = ca.symvar(symbol) if isinstance(symbol, ca.MX) and symbol.is_valid_input() else []
        if len(parts) != 1 or not anywhere and self._model.not_pointwise(parts[0], self._statement):
            return None
        return self._model.quantity(parts[0], *kinds)

    def _find(self, symbol: Any, method: str, *kinds: str, anywhere: bool = False) -> Quantity:
        if quantity := self._lookup(symbol, *kinds, anywhere=anywhere):
            return quantity
        owner = "this problem" if anywhere or len(self._model.phases) == 1 else self._statement
        given = self._model.describe(symbol) if isinstance(symbol, ca.MX) else repr(symbol)
        shown = " or ".join(kind for kind in kinds if kind != "auxiliary")
        raise ValueError(f"{method} takes a whole {shown} of {owner}, not {given}")

    def _pointwise(self, expression: Any, what: str) -> ca.MX:
        expression = as_symbolic(expression, what)
        for symbol in self._model.not_pointwise(expression, self._statement):
            ours = "this problem's symbols" if len(self._model.phases) == 1 else f"the symbols of {self._statement}"
            raise ValueError(
                f"{what} must be a function of time in {ours}, but contains {self._model.describe(symbol)}"
            )
        return expression

    def _rate(self, control: Quantity) -> ca.MX:
        rates = self._statement.rates
        if control.name not in rates:
            limits = -math.inf, math.inf
            rates[control.name] = self._declare(
                "auxiliary", f"der({control.name})", control.size, *limits, control.nominal, 0.0
            )
        return rates[control.name].symbol

    def der(self, state: ca.MX) -> ca.MX:
        """The time derivative of a state or a control, or of an expression in those and t."""
        expression = self._pointwise(state, "The argument of der")
        model = self._model
        symbols = ca.symvar(expression)
        for symbol in symbols:
            if model.meaning(symbol).kind not in ("time", "state", "control", *CONSTANT_KINDS):
                raise ValueError(f"der applies to states and controls, but {symbol} is none")
        moving = [quantity for symbol in symbols if (quantity := model.quantity(symbol, "state", "control"))]
        rates = [each.rate if each.kind == "state" else self._rate(each) for each in moving]
        return ca.jtimes(expression, column([self.t, *(each.symbol for each in moving)]), ca.vertcat(1, *rates))

    def _set_dynamics(self, method: str, state: Any, expression: Any, what: str) -> None:
        statement, quantity, is_discrete = self._statement, self._find(state, method, "state"), method == "set_next"
        expression = self._pointwise(expression, f"The {what} of {quantity}")
        if expression.numel() != quantity.size:
            raise ValueError(
                f"The {quantity} has size {quantity.size}, but its {what} has {expression.numel()} entries"
            )
        for other in statement.of_kind("state") if is_discrete != statement.is_discrete else ():
            if other is not quantity and other.dynamics is not None:
                raise ValueError(
                    f"set_der and set_next do not mix, but {other} has one and {quantity} would have the other"
                )
        quantity.dynamics, statement.is_discrete = ca.vec(expression), is_discrete

    def set_der(self, state: ca.MX, derivative: Any) -> None:
        """Explicit dynamics."""
        self._set_dynamics("set_der", state, derivative, "derivative")

    def set_next(self, state: ca.MX, expression: Any) -> None:
        """Dynamics in discrete time: the state one interval of `Shooting` later."""
        self._set_dynamics("set_next", state, expression, "next value")

    def _without_rates(self, expression: Any, what: str) -> ca.MX:
        expression = self._pointwise(expression, f"The argument of {what}")
        if any(self._model.meaning(symbol).kind == "rate" for symbol in ca.symvar(expression)):
            raise ValueError(f"{what} does not apply to der(...); make the derivative a state of its own")
        return expression

    def _sample(self, name: str, expression: ca.MX, fractions: Any) -> ca.MX:
        symbol = ca.MX.sym(name, expression.numel(), len(fractions))
        self._statement.samples.append(Sampled(symbol, ca.vec(ca.densify(expression)), np.array(fractions, float)))
        self._model.add_total(self._statement, symbol)
        return symbol

    def _at_end(self, expression: Any, end: str, what: str) -> ca.MX:
        def value_at_end(symbol: ca.MX) -> ca.MX:
            if quantity := self._model.quantity(symbol, *FUNCTION_KINDS):
                return getattr(quantity, end)
            if self._model.meaning(symbol).kind in CONSTANT_KINDS:
                return symbol
            # A controller moves its horizon, so the time is read as a signal is.
            name = f"{what}({symbol})"
            known = [each.symbol for each in self._statement.samples if each.symbol.name() == name]
            return known[0] if known else self._sample(name, symbol, [float(end == "end")])

        return replaced(self._without_rates(expression, what), value_at_end)

    def initial(self, expression: Any) -> ca.MX:
        """The value at the initial time."""
        return self._at_end(expression, "start", "initial")

    def final(self, expression: Any) -> ca.MX:
        """The value at the final time."""
        return self._at_end(expression, "end", "final")

    def at(self, expression: Any, times: Any) -> ca.MX:
        """The values at these times, with a column for each."""
        expression, times = self._without_rates(expression, "at"), numerical(times, "times of at").ravel()
        if not self._statement.is_fixed:
            raise ValueError(
                f"at needs a fixed start and length, which {self._statement} lacks; end a phase at that time"
            )
        start, horizon = self._statement.guessed_span()
        fractions = (times - start) / horizon
        beyond = (np.abs(fractions - 0.5) - 0.5) * horizon
        if not len(times) or beyond.max() > time_tolerance(start, horizon):
            first, last = (shown_time(each, horizon) for each in (start, start + horizon))
            found = f"{times[beyond.argmax()]:.15g}" if len(times) else "none"
            raise ValueError(f"times of at must lie from {first} to {last}, but have {found}")
        names = ", ".join(map(str, ca.symvar(expression)))
        return self._sample(f"at({names})", expression, np.clip(fractions, 0.0, 1.0))

    def integral(self, integrand: Any) -> ca.MX:
        """The integral over the phase."""
        integrand = self._pointwise(integrand, "The integrand")
        if integrand.numel() != 1:
            raise ValueError(f"The integrand must be a scalar, but has shape {integrand.shape}")
        symbol = ca.MX.sym("integral(...)")
        self._statement.integrals.append((symbol, integrand))
        self._model.add_total(self._statement, symbol)
        return symbol

    def _softened(self, rows: Rows, scale: Any, weight: Any, is_path: bool) -> list[Rows]:
        """With a slack, which costs its weight."""
        name, count = f"the slack of {rows.origins[0]}, {len(self._statement.quantities)}", len(rows.lower)
        slack = self._declare("auxiliary" if is_path else "variable", name, count, 0.0, math.inf, scale, 0.0)
        slack.is_hidden, cost = True, ca.dot(ca.DM(weight), slack.symbol)
        self._model.penalties = self._model.penalties + (self.integral(cost) if is_path else cost)
        signs = (1.0,) if rows.lower.any() else (1.0, -1.0)
        return [Rows(sign * rows.expression - slack.symbol, np.full(count, -np.inf), rows.origins) for sign in signs]

    def _constrain(self, constraint: Any, nominal: Any, penalty: Any, place: str) -> None:
        if isinstance(constraint, list | tuple):
            for each in constraint:
                self._constrain(each, nominal, penalty, place)
            return
        for rows, has_limit in read_relation(constraint, place, lambda side: bool(self._lookup(side, "parameter"))):
            scale, weight = (
                _positive(value, len(has_limit), name)[has_limit]
                for name, value in (("nominal", nominal), ("penalty", 1.0 if penalty is None else penalty))
            )
            if not has_limit.any():
                continue
            rows = rows.chosen(has_limit)
            if is_path := bool(self._model.not_constant(rows.expression)):
                self._pointwise(rows.expression, "A path constraint")
            for each in [rows] if penalty is None else self._softened(rows, scale, weight, is_path):
                home = self._statement.path if is_path else self._model.points
                home.append(each._replace(expression=each.expression / scale))

    def subject_to(self, constraint: Any, *, nominal: Any = 1.0, penalty: Any = None) -> None:
        """A constraint or a list of them. One that depends on time holds at every time.

        With a `penalty` it is soft: that weight times its violation, or the integral of that, is added to the cost.
        """
        caller = sys._getframe(1)
        self._constrain(constraint, nominal, penalty, f"{caller.f_code.co_filename}:{caller.f_lineno}")

    def jump(self, state: ca.MX, by: Any) -> None:
        """Add `by` to a state at the link from the phase before. States in `by` have their value before the link."""
        model, statement, quantity = self._model, self._statement, self._find(state, "jump", "state")
        what = f"The jump of {quantity} in {statement}"
        if statement.parent is None or model.predecessor(statement, quantity) is None:
            raise ValueError(f"{what} needs a state of that name in the phase before")
        parent = model.phases[statement.parent]

        def value_before_link(symbol: ca.MX) -> ca.MX:
            owner = model.owner(symbol)
            function = model.quantity(symbol, *FUNCTION_KINDS)
            if owner in (statement, parent) and model.meaning(symbol).kind == "time":
                return self.initial_time
            if function and owner is parent:
                return function.end
            if function and owner is statement and (earlier := model.predecessor(statement, function)):
                return earlier.end
            return symbol

        by = replaced(as_symbolic(by, what), value_before_link)
        for symbol in model.not_constant(by):
            raise ValueError(f"{what} contains {model.describe(symbol)}, which has no value before the link")
        if by.numel() not in (1, quantity.size):
            raise ValueError(f"{what} has {by.numel()} entries, but the state has size {quantity.size}")
        statement.jumps[quantity.name] = statement.jumps.get(quantity.name, 0) + ca.vec(by)

    def set_value(self, parameter: ca.MX | str, value: Any) -> None:
        """Of a parameter, or at the times of a signal."""
        quantity = self._find(parameter, "set_value", "parameter", "signal", anywhere=True)
        if quantity.kind == "signal":
            quantity.given.table = Table(quantity.table.times, value, quantity.table.kind, str(quantity), quantity.size)
        else:
            quantity.set_guess(value)

    def set_initial(self, target: ca.MX | str, guess: Any = None, *, times: Any = None) -> None:
        """The guess for one symbol: a constant, a `ramp`, a function of t, or a column for each of the `times`."""
        kinds = FUNCTION_KINDS if times is not None else (*FUNCTION_KINDS, "variable")
        quantity = self._find(target, "set_initial", *kinds, anywhere=True)
        if times is None:
            is_final_time = quantity is self._model.phases[0].horizon
            quantity.set_guess(numerical(guess, "final_time") - self._model.initial_time if is_final_time else guess)
        else:
            table = Table(times, guess, "linear", f"the guess for {quantity}", quantity.size)
            quantity.guess = lambda _, at: table(at)
