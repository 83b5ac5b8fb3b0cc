"""A .nl file's expressions, which are in prefix notation, as the nodes of a scalar graph."""

import math
from typing import Any, NamedTuple

import numpy as np

from casppd.ampl.scanner import INTEGER_BYTES, NO_DEFINITION, NO_EXPRESSION, NO_OPERATOR, NO_STRING, Scanner
from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel, record
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, tidy

OPERATOR, VARIABLE, NUMBER, SHORT, LONG, FUNCTION, STRING = b"ovnslfh"
SHORT_BYTES, LEAST_TOKEN_BYTES = 2, 3
UNDEFINED = -1
LOG_OF_TEN = math.log(10.0)
NO_NUMBER = 0.0  # the argument of a call that has none

# AMPL's operators that are one of ours, by their number. A list's is applied from left to right.
_UNARY = {
    13: ops.FLOOR, 14: ops.CEIL, 15: ops.FABS, 16: ops.NEG, 34: ops.NOT, 37: ops.TANH, 38: ops.TAN, 39: ops.SQRT,
    40: ops.SINH, 41: ops.SIN, 43: ops.LOG, 44: ops.EXP, 45: ops.COSH, 46: ops.COS, 47: ops.ATANH, 49: ops.ATAN,
    50: ops.ASINH, 51: ops.ASIN, 52: ops.ACOSH, 53: ops.ACOS,
}  # fmt: skip
_BINARY = {
    0: ops.ADD, 1: ops.SUB, 2: ops.MUL, 3: ops.DIV, 4: ops.FMOD, 20: ops.OR, 21: ops.AND, 22: ops.LT, 23: ops.LE,
    24: ops.EQ, 30: ops.NE, 48: ops.ATAN2,
    62: ops.LE, 66: ops.EQ, 68: ops.LT, 69: ops.NE,  # these compare a number with a count
}  # fmt: skip
_LISTS = {11: ops.FMIN, 12: ops.FMAX, 54: ops.ADD, 59: ops.ADD, 70: ops.AND, 71: ops.OR}
# And those that are composed of ours.
POWER, LESS, NOT_BELOW, ABOVE, IF, LOG10, QUOTIENT, PRECISION, ROUND, TRUNCATE = 5, 6, 28, 29, 35, 42, 55, 56, 57, 58
PIECEWISE, IMPLIES, EQUIVALENT, LOGISTIC, SIGNED_POWER = 64, 72, 73, 79, 80
AT_MOST, NOT_AT_LEAST = 63, 67
CALL = 254  # of an imported function, among the operators that wait
OPERATORS, COUNTED = 81, 255  # an operator is COUNTED if the next line says how many operands it has

_OURS, _OPERANDS = np.zeros((2, OPERATORS), np.uint8)
for _table, _count in ((_UNARY, 1), (_BINARY, 2), (_LISTS, COUNTED)):
    _OURS[list(_table)], _OPERANDS[list(_table)] = list(_table.values()), _count
_OPERANDS[[POWER, LESS, NOT_BELOW, ABOVE, QUOTIENT, PRECISION, ROUND, TRUNCATE, EQUIVALENT]] = 2
_OPERANDS[[AT_MOST, NOT_AT_LEAST, SIGNED_POWER, LOGISTIC]] = 2, 2, 2, 1
_OPERANDS[[LOG10, IF, IMPLIES, PIECEWISE]] = 1, 3, 3, COUNTED


class Call(NamedTuple):
    """Of an imported function. The calls that differ only in their numbers are the same."""

    name: str
    strings: tuple[bytes | None, ...]  # for each argument, or None if it is a number


@record
class Nodes:
    """The first are the variables. AMPL numbers its defined variables after those."""

    scanner: Scanner
    named: Integers  # the node of each variable and defined variable
    size: int
    op: Flags
    a: Indices
    b: Indices
    value: Floats
    ours: Flags
    operand_counts: Flags
    # The operands that have been read, and for each operator that waits: its number, and where its operands lie.
    operands: Indices
    waiting: Flags
    first_operand: Integers
    end_of_operands: Integers

    def __init__(self, scanner: Scanner, variables: int, defined: int) -> None:
        self.scanner, self.ours, self.operand_counts = scanner, _OURS, _OPERANDS
        self.named = np.concatenate((np.arange(variables, dtype=np.int64), np.full(defined, UNDEFINED, np.int64)))
        self._variables = self.size = variables
        self.op, self.value = np.full(variables, ops.INPUT, np.uint8), np.zeros(variables)
        self.a, self.b = np.zeros((2, variables), np.uint32)
        tokens = len(scanner.data) // LEAST_TOKEN_BYTES + 1  # of which only the deepest expression's are touched
        self.operands, self.waiting = np.empty(tokens, np.uint32), np.empty(tokens, np.uint8)
        self.first_operand, self.end_of_operands = np.empty((2, tokens), np.int64)
        self.function_names: dict[int, str] = {}
        self.calls: dict[Call, int] = {}  # each with its number
        self._open_calls: list[str] = []
        self._strings: dict[int, bytes] = {}  # by the node that stands in

    def _begin_call(self) -> int:
        """Return how many arguments follow."""
        number = self.scanner.integer(INTEGER_BYTES)
        if number not in self.function_names:
            raise self.scanner.error(f"function {number} has not been declared")
        self._open_calls.append(self.function_names[number])
        return self.scanner.index(len(self.operands))

    def _string(self) -> int:
        node = self.constant(0.0)
        self._strings[node] = self.scanner.string()
        return node

    def _end_call(self, first: int, end: int) -> int:
        arguments = self.operands[first:end].tolist()
        call = Call(self._open_calls.pop(), tuple(map(self._strings.get, arguments)))
        numbers = [node for node in arguments if node not in self._strings] or [self.constant(NO_NUMBER)]
        listed = numbers[0]
        for node in numbers:
            listed = self.apply(ops.ARGUMENT, listed, node)
        node = self._add(ops.CALL, listed, listed, float(self.calls.setdefault(call, len(self.calls))))
        return self._add(ops.RESULT, node, node, 0.0)

    def _grow(self) -> None:
        parts: Any = (self.op, self.a, self.b, self.value)
        self.op, self.a, self.b, self.value = (np.concatenate((each, each, np.zeros(1, each.dtype))) for each in parts)

    @kernel
    def _add(self, op: int, a: int, b: int, value: float) -> int:
        node = self.size
        if node == len(self.op):
            self._grow()
        self.op[node], self.a[node], self.b[node], self.value[node] = op, a, b, value
        self.size = node + 1
        return node

    @kernel
    def constant(self, value: float) -> int:
        return self._add(ops.CONSTANT, 0, 0, value)

    @kernel
    def apply(self, op: int, a: int, b: int) -> int:
        return self._add(op, a, b, 0.0)

    @kernel
    def _unary(self, op: int, a: int) -> int:
        return self._add(op, a, a, 0.0)

    @kernel
    def _exact(self, node: int) -> int:
        """For an operation that jumps. At a power of ten, a quotient of logarithms may miss the whole number."""
        logarithm, divisor = self.a[node], self.b[node]
        if self.op[node] != ops.DIV or self.op[logarithm] != ops.LOG or self.value[divisor] != LOG_OF_TEN:
            return node
        whole = self._unary(ops.FLOOR, self.apply(ops.ADD, node, self.constant(0.5)))
        is_power = self.apply(ops.EQ, self.apply(ops.POW, self.constant(10.0), whole), self.a[logarithm])
        return self.apply(ops.ADD, node, self.apply(ops.MUL, is_power, self.apply(ops.SUB, whole, node)))

    @kernel
    def _rounded(self, x: int, decimals: int, offset: float) -> int:
        """Its magnitude, down to so many decimals after adding the offset to the last."""
        x = self._exact(x)
        scale = self.apply(ops.POW, self.constant(10.0), decimals)
        shifted = self.apply(ops.ADD, self.apply(ops.MUL, self._unary(ops.FABS, x), scale), self.constant(offset))
        return self.apply(
            ops.DIV, self.apply(ops.MUL, self._unary(ops.SIGN, x), self._unary(ops.FLOOR, shifted)), scale
        )

    @kernel
    def _log10(self, x: int) -> int:
        quotient = self.apply(ops.DIV, self._unary(ops.LOG, x), self.constant(LOG_OF_TEN))
        return self._exact(quotient) if self.op[x] == ops.CONSTANT else quotient

    @kernel
    def _piecewise(self, first: int, end: int) -> int:
        """The integral from 0 of slopes that alternate with break points. The argument comes last."""
        given, zero = self.operands, self.constant(0.0)
        x = given[end - 1]
        total = self.apply(ops.MUL, given[first], x)
        for k in range(first + 1, end - 1, 2):
            beyond = self.apply(ops.SUB, self.apply(ops.FMAX, x, given[k]), self.apply(ops.FMAX, zero, given[k]))
            bend = self.apply(ops.SUB, given[k + 1], given[k - 1])
            total = self.apply(ops.ADD, total, self.apply(ops.MUL, bend, beyond))
        return total

    @kernel
    def _combined(self, code: int, first: int, end: int) -> int:
        if code == CALL:
            return self._end_call(first, end)
        given, op = self.operands, self.ours[code]
        x, y = int(given[first]), int(given[end - 1])
        if ops.LT <= op <= ops.FMOD or code in (NOT_BELOW, ABOVE):
            x, y = self._exact(x), self._exact(y)
        if op and self.operand_counts[code] != COUNTED:
            return self.apply(op, x, y)
        if op:
            for k in range(first + 1, end):
                x = self.apply(op, x, given[k])
            return x
        if code == POWER:
            exponent = self.value[y] if self.op[y] == ops.CONSTANT else 0.0
            return self._unary(ops.SQ, x) if exponent == 2.0 else x if exponent == 1.0 else self.apply(ops.POW, x, y)
        if code in (IF, IMPLIES):
            otherwise = self.apply(ops.IF_ELSE_ZERO, self._unary(ops.NOT, x), y)
            return self.apply(ops.ADD, self.apply(ops.IF_ELSE_ZERO, x, given[first + 1]), otherwise)
        if code in (NOT_BELOW, AT_MOST):
            return self.apply(ops.LE, y, x)
        if code in (ABOVE, NOT_AT_LEAST):
            return self.apply(ops.LT, y, x)
        if code == LOGISTIC:
            falling = self._unary(ops.EXP, self._unary(ops.NEG, x))
            return self._unary(ops.INV, self.apply(ops.ADD, self.constant(1.0), falling))
        if code == SIGNED_POWER:
            return self.apply(ops.MUL, self._unary(ops.SIGN, x), self.apply(ops.POW, self._unary(ops.FABS, x), y))
        if code == LOG10:
            return self._log10(x)
        if code == LESS:
            return self.apply(ops.FMAX, self.apply(ops.SUB, x, y), self.constant(0.0))
        if code == EQUIVALENT:
            return self.apply(ops.EQ, self._unary(ops.NOT, x), self._unary(ops.NOT, y))
        if code == PIECEWISE:
            return self._piecewise(first, end)
        if code == QUOTIENT:
            x, y = self.apply(ops.DIV, x, y), self.constant(0.0)
        elif code == PRECISION:
            size = self.apply(ops.ADD, self._unary(ops.FABS, x), self._unary(ops.NOT, x))
            y = self.apply(
                ops.SUB,
                y,
                self.apply(ops.ADD, self._unary(ops.FLOOR, self._exact(self._log10(size))), self.constant(1.0)),
            )
        return self._rounded(x, y, 0.5 if code in (ROUND, PRECISION) else 0.0)

    @kernel
    def _variable(self) -> int:
        node = self.named[self.scanner.index(len(self.named))]
        if node == UNDEFINED:
            self.scanner.fail(NO_DEFINITION)
        return node

    @kernel
    def _leaf(self, letter: int) -> int:
        scanner = self.scanner
        if letter == VARIABLE:
            return self._variable()
        if letter == NUMBER:
            return self.constant(scanner.number())
        if letter != SHORT and letter != LONG:
            scanner.fail(NO_EXPRESSION)
        return self.constant(float(scanner.integer(SHORT_BYTES if letter == SHORT else INTEGER_BYTES)))

    @kernel
    def _operand_count(self, code: int) -> int:
        scanner = self.scanner
        count = self.operand_counts[code] if 0 <= code < OPERATORS else 0
        if count == 0:
            scanner.fail(NO_OPERATOR)
        if count == COUNTED:
            scanner.next_line()
            count = scanner.index(len(self.operands)) * (2 if code == PIECEWISE else 1)
            if count == 0:
                scanner.fail(NO_EXPRESSION)
        return count

    @kernel
    def expression(self) -> int:
        scanner, depth, top = self.scanner, 0, 0
        while True:
            letter = scanner.letter()
            if letter in (OPERATOR, FUNCTION):
                code = CALL if letter == FUNCTION else scanner.integer(INTEGER_BYTES)
                end = top + (self._begin_call() if letter == FUNCTION else self._operand_count(code))
                self.waiting[depth], self.first_operand[depth], self.end_of_operands[depth] = code, top, end
                depth += 1
            elif letter == STRING:
                if not depth or self.waiting[depth - 1] != CALL:
                    scanner.fail(NO_STRING)
                self.operands[top] = self._string()
                top += 1
            else:
                self.operands[top] = self._leaf(letter)
                top += 1
            while depth and top == self.end_of_operands[depth - 1]:
                depth -= 1
                first = self.first_operand[depth]
                self.operands[first] = self._combined(self.waiting[depth], first, top)
                top = first + 1
            if not depth:
                return self.operands[0]

    @kernel
    def linear(self, total: int, columns: Integers, coefficients: Floats) -> int:
        """Add lines of a variable and its coefficient to a node, as many as fill the two arrays."""
        for k in range(len(columns)):
            self.scanner.next_line()
            variable, coefficient = self._variable(), self.scanner.number()
            columns[k], coefficients[k] = variable, coefficient
            if coefficient != 0.0:
                total = self.apply(ops.ADD, total, self.apply(ops.MUL, self.constant(coefficient), variable))
        return total

    def graph(self, outputs: list[int]) -> Graph:
        used = slice(self.size)
        return tidy(
            Graph(self.op[used], self.a[used], self.b[used], self.value[used], as_indices(outputs), self._variables)
        )
