"""Planning a pattern's instructions.

All sums, products and constants become one instruction, s a b + t c, which the processor need not mispredict. The plan
has a row for the constant 1, and then two for each node of the graph: its value and its reciprocal.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, FloatTable, Indices, Integers, IntegerTable
from casppd.compilation import kernel, subroutine
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph

FUSED = ops.UNKNOWN + 1
OP, A, B, C = COLUMNS = range(4)  # of a plan's rows
S, T = range(2)  # of its numbers
ONE, NONE = 0, -1  # as operands
LARGEST_FACTOR = 1e30  # that constants are multiplied up to; and the smallest is its reciprocal


class Plan(NamedTuple):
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
def _row_of(node: int) -> int:
    return 2 * node + 1


@subroutine
def _reciprocal_of(row: int) -> int:
    return row + 1


@subroutine
def _count_uses(graph: Graph, plan: Plan) -> None:
    for node in graph.outputs:
        plan.uses[_row_of(node)] += 2  # so that it is not merged into its one other user
    for node in range(len(graph.op) - 1, -1, -1):
        op, row = graph.op[node], _row_of(node)
        if plan.uses[row] == 0 or op <= ops.CONSTANT:
            continue
        a, b = _row_of(graph.a[node]), _row_of(graph.b[node])
        if op != ops.NEG and op != ops.TWICE:
            plan.uses[a] += 1
        plan.uses[b] += 1
        if plan.is_literal[row] or op > ops.INV:
            plan.is_literal[a] = plan.is_literal[b] = True
        elif op == ops.DIV:
            plan.divisions[b] += 1


@subroutine
def _as_term(plan: Plan, row: int, may_be_product: bool) -> _Term:
    """The row, or what it is made of if that repeats no work."""
    is_term = plan.rows[row, OP] == FUSED and plan.rows[row, C] == ONE and plan.numbers[row, T] == 0.0
    is_multiple = plan.rows[row, B] == ONE
    if is_term and (is_multiple or may_be_product and plan.uses[row] == 1):
        return _Term(plan.numbers[row, S], plan.rows[row, A], plan.rows[row, B])
    return _Term(1.0, row, ONE)


@subroutine
def _product(plan: Plan, left: int, right: int, is_literal: bool) -> _Term:
    if _as_term(plan, left, False).a == ONE:
        left, right = right, left  # a constant goes to the right
    other = _as_term(plan, right, False)
    is_by_constant = other.a == ONE
    own = _as_term(plan, left, is_by_constant)
    factor = own.factor * other.factor
    if not is_literal and 1.0 / LARGEST_FACTOR < abs(factor) < LARGEST_FACTOR:
        return _Term(factor, own.a, own.b if is_by_constant else other.a)
    if not is_by_constant:
        return _Term(1.0, left, right)
    if own.factor == 1.0:
        return _Term(other.factor, own.a, own.b)
    return _Term(other.factor, left, ONE)


@subroutine
def _write_operation(plan: Plan, row: int, op: int, a: int, b: int, value: float) -> None:
    plan.rows[row, OP] = op
    plan.rows[row, A] = a
    plan.rows[row, B] = b
    plan.rows[row, C] = NONE
    plan.numbers[row, S] = value
    plan.numbers[row, T] = 0.0


@subroutine
def _write_fused(plan: Plan, row: int, term: _Term, t: float, c: int) -> None:
    _write_operation(plan, row, FUSED, term.a, term.b, term.factor)
    plan.rows[row, C] = c
    plan.numbers[row, T] = t


@subroutine
def _write_term(plan: Plan, row: int, term: _Term) -> None:
    """Adding -0 changes nothing, not even the sign of a zero."""
    _write_fused(plan, row, term, -0.0, ONE)


@subroutine
def _write_sum(plan: Plan, row: int, left: int, right: int, sign: float) -> None:
    """Only one of the two may be a product."""
    second = _as_term(plan, right, True)
    is_second_product = second.b != ONE
    first = _as_term(plan, left, not is_second_product)
    if is_second_product:
        _write_fused(plan, row, _Term(sign * second.factor, second.a, second.b), first.factor, first.a)
    else:
        _write_fused(plan, row, first, sign * second.factor, second.a)


@subroutine
def _write_node(graph: Graph, node: int, plan: Plan) -> None:
    op, row = graph.op[node], _row_of(node)
    a, b = _row_of(graph.a[node]), _row_of(graph.b[node])
    is_literal = plan.is_literal[row] != 0
    if op < ops.CONSTANT:
        _write_operation(plan, row, op, NONE, NONE, 0.0)
    elif op == ops.CONSTANT:
        _write_term(plan, row, _Term(graph.value[node], ONE, ONE))
    elif op == ops.ADD or op == ops.SUB:
        _write_sum(plan, row, a, b, 1.0 if op == ops.ADD else -1.0)
    elif op == ops.NEG or op == ops.TWICE:
        term = _as_term(plan, a, True)
        factor = -1.0 if op == ops.NEG else 2.0
        _write_term(plan, row, _Term(term.factor * factor, term.a, term.b))
    elif op == ops.MUL or op == ops.SQ:
        _write_term(plan, row, _product(plan, a, b, is_literal))
    elif op == ops.DIV and not is_literal and plan.divisions[b] > 1:
        _write_term(plan, row, _product(plan, a, _reciprocal_of(b), False))
    else:
        _write_operation(plan, row, op, a, b, graph.value[node])


@kernel
def _write_plan(graph: Graph, plan: Plan, output_rows: Integers) -> None:
    _count_uses(graph, plan)
    _write_operation(plan, ONE, ops.CONSTANT, NONE, NONE, 1.0)
    for node in range(len(graph.op)):
        _write_node(graph, node, plan)
        row = _row_of(node)
        if graph.op[node] == ops.CONSTANT:
            _write_term(plan, _reciprocal_of(row), _Term(1.0 / graph.value[node], ONE, ONE))
        else:
            _write_operation(plan, _reciprocal_of(row), ops.INV, row, row, 0.0)
    for k in range(len(output_rows)):
        output_rows[k] = _row_of(graph.outputs[k])


def plan_for(graph: Graph) -> tuple[Plan, Integers]:
    """And the row of each output."""
    size = 2 * len(graph.op) + 1
    uses, divisions = np.zeros((2, size), np.uint32)
    rows = np.empty((size, len(COLUMNS)), np.int64)
    plan = Plan(rows, np.empty((size, 2)), uses, divisions, np.zeros(size, np.uint8))
    output_rows = np.empty(len(graph.outputs), np.int64)
    _write_plan(graph, plan, output_rows)
    return plan, output_rows
