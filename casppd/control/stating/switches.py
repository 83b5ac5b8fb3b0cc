"""Switches that are written in the time, such as `if_else(t < 5, a, b)` or `floor(t)`, read from a given side.

A switch is tied at a moment if it changes within the moment's margin. The side then decides it, as it decides which
piece of a signal is read. Everything else sees the time as it is.
"""

import casadi as ca

from casppd.control.stating.expressions import column, scalar_function, symbols_in
from casppd.control.stating.quantity import FUNCTION_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import CLOCK_ROUNDING, RESOLUTION
from casppd.derivatives.reading.tables import INTERPOLANTS
from casppd.derivatives.rewriting import Operation, has_operation, rebuilt

CLOCK, UNKNOWN, CONSTANT = range(3)  # the groups of an expression's symbols

_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_SWITCHES = (*_COMPARISONS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)
# These have no value or no derivative where the operand of this number is zero.
_SINGULAR = {ca.OP_DIV: 1, ca.OP_INV: 0, ca.OP_LOG: 0, ca.OP_SQRT: 0, ca.OP_POW: 0, ca.OP_CONSTPOW: 0}


class _Sided:
    """A rule. The `clock` is the time and the continuous signals, and `travel` how far they move within the margin."""

    def __init__(self, clock: ca.SX, travel: ca.SX) -> None:
        self._clock, self._travel = clock, travel
        self.has_switch = False
        self.has_black_box = False
        self.singularities: list[ca.SX] = []  # each says whether there is one at the moment

    def _tie(self, gap: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Whether the gap is zero within the margin, and a number that has its sign on the moment's side."""
        change = ca.jtimes(gap, self._clock, self._travel)
        return ca.fabs(gap) < ca.fabs(change), change

    def _signed(self, gap: ca.SX) -> ca.SX:
        is_tied, change = self._tie(gap)
        return ca.if_else(is_tied, change, gap)

    def _floor(self, value: ca.SX) -> ca.SX:
        nearest = ca.floor(value + 0.5)
        return nearest - (self._signed(value - nearest) < 0)

    def _switch(self, code: int, a: ca.SX, b: ca.SX) -> ca.SX:
        if code in _COMPARISONS:
            return ca.SX.binary(code, self._signed(a - b), ca.SX(0))
        if code == ca.OP_SIGN:
            return ca.sign(self._signed(a))
        if code == ca.OP_COPYSIGN:
            return ca.copysign(a, self._signed(b))
        if code == ca.OP_FLOOR:
            return self._floor(a)
        if code == ca.OP_CEIL:
            return -self._floor(-a)
        if code == ca.OP_REMAINDER:
            return a - b * self._floor(a / b + 0.5)
        whole = self._floor(a / b)  # fmod rounds the quotient towards zero
        return a - b * (whole + (whole < 0))

    def __call__(self, operation: Operation) -> ca.SX | None:
        code, operands, callee = operation
        is_data = [CLOCK in each.inputs and UNKNOWN not in each.inputs for each in operands]
        if not any(is_data):
            return None
        if callee is not None:
            self.has_black_box |= callee.class_name() not in INTERPOLANTS
        elif code in _SINGULAR and is_data[_SINGULAR[code]]:
            gap = operands[_SINGULAR[code]].value
            self.singularities.append(ca.logic_and(gap <= 0, self._tie(gap)[0]))
        elif code in _SWITCHES and all(UNKNOWN not in each.inputs for each in operands):
            self.has_switch = True
            return self._switch(code, operands[0].value, operands[-1].value)
        return None


def _rounding_share(time: ca.SX | ca.MX, margin: ca.SX | ca.MX, horizon: float) -> ca.SX | ca.MX:
    """The share of the margin that is mere rounding of the time."""
    return ca.fmin(1, (CLOCK_ROUNDING * ca.fabs(time) + RESOLUTION * horizon) / ca.fabs(margin))


def _clock_and_travel(statement: Statement) -> tuple[ca.MX, ca.MX]:
    margin, slopes = statement.sides[0], statement.sides[1:]
    continuous = [each for each in statement.of_kind("signal") if each.table.kind != "hold"]
    clock = column([statement.time, *(each.symbol for each in continuous)])
    return clock, margin * column([1, *(slopes[statement.rows_of(each, "signal")] for each in continuous)])


def sided(statement: Statement, expression: ca.MX) -> ca.MX:
    """The expression as it is read from the side that `statement.sides` names; itself, if both sides are alike.

    Where that cannot be decided, because the time goes into a function that CasADi cannot show or the expression is
    singular like 1 / t, the limit from that side is approximated by the value just beside the moment.
    """
    clock, travel = statement.once(_clock_and_travel)
    symbols = ca.symvar(expression)
    on_clock = symbols_in(clock)
    if on_clock.isdisjoint(map(hash, symbols)):
        return expression
    unknowns = symbols_in(ca.vertcat(statement.stack("symbol", *FUNCTION_KINDS), statement.stack("rate", "state")))
    others = [symbol for symbol in symbols if hash(symbol) not in on_clock]
    groups = [
        clock,
        column(symbol for symbol in others if hash(symbol) in unknowns),
        column(symbol for symbol in others if hash(symbol) not in unknowns),
    ]
    function = scalar_function("data", groups, [expression])
    if not function.is_a("SXFunction"):
        beside = clock + _rounding_share(clock[0], travel[0], statement.length) * travel
        return function(beside, *groups[1:])
    if not has_operation(function, {*_SWITCHES, *_SINGULAR, ca.OP_CALL}):
        return expression

    inputs, way = function.sx_in(), ca.SX.sym("travel", clock.numel())
    rule = _Sided(inputs[CLOCK], way)
    result = rebuilt(function, inputs, rule)
    shares = rule.singularities
    if rule.has_black_box:
        shares = [*shares, _rounding_share(inputs[CLOCK][0], way[0], statement.length)]
    if shares:
        result = ca.substitute(result, inputs[CLOCK], inputs[CLOCK] + ca.mmax(ca.vertcat(*shares)) * way)
    elif not rule.has_switch:
        return expression
    return ca.Function("sided", [*inputs, way], [result])(*groups, travel)


def sided_statement(statement: Statement) -> Statement:
    return statement.rewritten(lambda expression: sided(statement, expression))
