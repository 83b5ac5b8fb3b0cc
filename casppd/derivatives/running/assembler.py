"""From a pattern's graph to instructions on few registers.

All sums, products and constants become one instruction, s a b + t c, which the processor need not mispredict.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, FloatTable, Indices, IntegerTable
from casppd.compilation import kernel, subroutine
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph

FUSED = ops.UNKNOWN + 1
INSTRUCTION, NUMBERS = 5, 2  # an instruction has its operation, its result and three operands; and then s and t
OP, A, B, C = range(4)  # the columns of a plan
ONE, NONE = 0, -1  # as operands. Node k of the graph is row 2k + 1 of the plan, and its reciprocal the next.
LARGEST_FACTOR = 1e30  # that constants are multiplied up to; and the smallest is its reciprocal


class Tape(NamedTuple):
    code: Indices
    numbers: Floats
    registers: int


class _Plan(NamedTuple):
    rows: IntegerTable
    numbers: FloatTable
    uses: Indices
    divisions: Indices  # that may use a row's reciprocal
    is_literal: Flags  # it feeds a function such as floor or sqrt, where one rounding can matter, and is not regrouped


class _Term(NamedTuple):
    """factor * a * b"""

    factor: float
    a: int
    b: int


@subroutine
def _count_uses(graph: Graph, plan: _Plan) -> None:
    for node in graph.outputs:
        plan.uses[2 * node + 1] += 2
    for node in range(len(graph.op) - 1, -1, -1):
        op, row = graph.op[node], 2 * node + 1
        if plan.uses[row] and op > ops.CONSTANT:
            is_literal = plan.is_literal[row] or op > ops.INV
            plan.uses[2 * graph.a[node] + 1] += op != ops.NEG and op != ops.TWICE
            plan.uses[2 * graph.b[node] + 1] += 1
            plan.is_literal[2 * graph.a[node] + 1] |= is_literal
            plan.is_literal[2 * graph.b[node] + 1] |= is_literal
            plan.divisions[2 * graph.b[node] + 1] += op == ops.DIV and not is_literal


@subroutine
def _term(plan: _Plan, row: int, may_be_product: bool) -> _Term:
    """The row, or what it is made of if that repeats no work."""
    is_term = plan.rows[row, OP] == FUSED and plan.rows[row, C] == ONE and plan.numbers[row, 1] == 0.0
    if is_term and (plan.rows[row, B] == ONE or may_be_product and plan.uses[row] == 1):
        return _Term(plan.numbers[row, 0], plan.rows[row, A], plan.rows[row, B])
    return _Term(1.0, row, ONE)


@subroutine
def _product(plan: _Plan, left: int, right: int, is_literal: bool) -> _Term:
    left, right = (right, left) if _term(plan, left, False).a == ONE else (left, right)
    other = _term(plan, right, False)
    own = _term(plan, left, other.a == ONE)
    factor = own.factor * other.factor
    if not is_literal and 1.0 / LARGEST_FACTOR < abs(factor) < LARGEST_FACTOR:
        return _Term(factor, own.a, own.b if other.a == ONE else other.a)
    if other.a != ONE:
        return _Term(1.0, left, right)
    return _Term(other.factor, own.a, own.b) if own.factor == 1.0 else _Term(other.factor, left, ONE)


@subroutine
def _write(plan: _Plan, row: int, op: int, a: int, b: int, c: int, s: float, t: float) -> None:
    plan.rows[row, OP], plan.rows[row, A], plan.rows[row, B], plan.rows[row, C] = op, a, b, c
    plan.numbers[row, 0], plan.numbers[row, 1] = s, t


@subroutine
def _write_term(plan: _Plan, row: int, term: _Term) -> None:
    """Adding -0 changes nothing, not even the sign of a zero."""
    _write(plan, row, FUSED, term.a, term.b, ONE, term.factor, -0.0)


@subroutine
def _write_sum(plan: _Plan, row: int, left: int, right: int, sign: float) -> None:
    own, other = _term(plan, left, True), _term(plan, right, True)
    if other.b != ONE:
        own = _term(plan, left, False)
        _write(plan, row, FUSED, other.a, other.b, own.a, sign * other.factor, own.factor)
    else:
        _write(plan, row, FUSED, own.a, own.b, other.a, own.factor, sign * other.factor)


@kernel
def _select(graph: Graph, plan: _Plan) -> None:
    _count_uses(graph, plan)
    _write(plan, ONE, ops.CONSTANT, NONE, NONE, NONE, 1.0, 0.0)
    for node in range(len(graph.op)):
        op, value, row = graph.op[node], graph.value[node], 2 * node + 1
        a, b, is_literal = 2 * graph.a[node] + 1, 2 * graph.b[node] + 1, plan.is_literal[row] != 0
        if op < ops.CONSTANT:
            _write(plan, row, op, NONE, NONE, NONE, 0.0, 0.0)
        elif op == ops.CONSTANT:
            _write_term(plan, row, _Term(value, ONE, ONE))
        elif op == ops.ADD or op == ops.SUB:
            _write_sum(plan, row, a, b, 1.0 if op == ops.ADD else -1.0)
        elif op == ops.NEG or op == ops.TWICE:
            term = _term(plan, a, True)
            _write_term(plan, row, _Term(term.factor * (-1.0 if op == ops.NEG else 2.0), term.a, term.b))
        elif op == ops.MUL or op == ops.SQ:
            _write_term(plan, row, _product(plan, a, b, is_literal))
        elif op == ops.DIV and not is_literal and plan.divisions[b] > 1:
            _write_term(plan, row, _product(plan, a, b + 1, False))
        else:
            _write(plan, row, op, a, b, NONE, value, 0.0)
        if op == ops.CONSTANT:
            _write_term(plan, row + 1, _Term(1.0 / value, ONE, ONE))
        else:
            _write(plan, row + 1, ops.INV, row, row, NONE, 0.0, 0.0)


@kernel
def _allocate(plan: _Plan, outputs: IntegerTable, work: IntegerTable, tape: Tape) -> tuple[int, int]:
    """Write the instructions that the outputs need; return how many there are, and how many registers.

    `outputs` has their rows in ascending order, and their numbers.
    """
    rows, last_use, register, free = plan.rows, work[0], work[1], work[2]
    for row in outputs[0]:
        last_use[row] = row
    for row in range(len(rows) - 1, -1, -1):
        for k in range(A, C + 1 if last_use[row] != NONE else A):
            if rows[row, k] != NONE:
                last_use[rows[row, k]] = max(last_use[rows[row, k]], row)
    count = registers = spare = output = 0
    for row in range(len(rows)):
        if last_use[row] == NONE:
            continue
        at = INSTRUCTION * count
        tape.code[at], tape.code[at + 2] = rows[row, OP], row // 2  # an input's number
        tape.numbers[NUMBERS * count], tape.numbers[NUMBERS * count + 1] = plan.numbers[row, 0], plan.numbers[row, 1]
        for k in range(A, C + 1):
            operand = rows[row, k]
            if operand != NONE:
                tape.code[at + 1 + k] = register[operand]
                if last_use[operand] == row:
                    free[spare], last_use[operand] = register[operand], NONE
                    spare += 1
        if spare:
            spare -= 1
            register[row] = free[spare]
        else:
            register[row] = registers
            registers += 1
        tape.code[at + 1] = register[row]
        count += 1
        while output < outputs.shape[1] and outputs[0, output] == row:
            at = INSTRUCTION * count
            tape.code[at], tape.code[at + 1], tape.code[at + 2] = ops.OUTPUT, outputs[1, output], register[row]
            count, output = count + 1, output + 1
        if last_use[row] == row:
            free[spare] = register[row]
            spare += 1
    return count, registers


def assemble(graph: Graph) -> Tape:
    size, order = 2 * len(graph.op) + 1, np.argsort(graph.outputs)
    uses, divisions = np.zeros((2, size), np.uint32)
    plan = _Plan(np.empty((size, 4), np.int64), np.empty((size, NUMBERS)), uses, divisions, np.zeros(size, np.uint8))
    _select(graph, plan)
    room = size + len(order)
    tape = Tape(np.zeros(INSTRUCTION * room, np.uint32), np.zeros(NUMBERS * room), 0)
    outputs = np.stack((2 * graph.outputs[order].astype(np.int64) + 1, order))
    count, registers = _allocate(plan, outputs, np.full((3, size), NONE), tape)
    return Tape(tape.code[: INSTRUCTION * count], tape.numbers[: NUMBERS * count], registers)
