"""Running a pattern's graph on many copies at once: one dispatch serves a block of them, in SIMD lanes."""

from typing import NamedTuple

from casppd.arrays import Floats, FloatTable, IndexTable, Indices, IntegerTable
from casppd.compilation import subroutine, threaded_kernel
from casppd.derivatives.running.assembler import FIRST, OPERATION, RESULT, SECOND, THIRD
from casppd.derivatives.running.exponentials import exponentials
from casppd.derivatives.running.fusing import FUSED
from casppd.derivatives.running.sines import sines
from casppd.derivatives.scalar import operations as ops
from casppd.linalg.lanes import (
    WIDTH,
    add,
    broadcast,
    divide,
    load,
    multiply,
    padded,
    square_root,
    store,
    sum_of_lanes,
    zero_unless,
)

# The columns of a step. One without copies is a range of linear terms, not of instructions.
BEGIN, END, COPIES, STRIDE, GATHER, SCATTER, OUTPUTS, STAGE = COLUMNS = range(8)
SHARED = 1 << 31  # marks a row of a gather or scatter table in which all copies have the same place


class Code(NamedTuple):
    """A pattern's gather and scatter tables have a row for each input or output, a stride apart."""

    steps: IntegerTable
    instructions: IndexTable
    numbers: FloatTable
    tables: Floats
    gather: Indices
    scatter: Indices
    linear_target: Indices
    linear_source: Indices
    linear_weight: Floats


@subroutine
def _cell(tables: Floats, place: int, x: float) -> float:
    """How many of the ascending numbers, whose count stands at `place`, are at most x."""
    low, high = 0, int(tables[place])
    while low < high:
        middle = (low + high) // 2
        if tables[place + 1 + middle] <= x:
            low = middle + 1
        else:
            high = middle
    return float(low)


@subroutine
def _gather(table: Indices, row: int, copies: int, source: Floats, work: Floats, first: int) -> None:
    if table[row] & SHARED:
        for j in range(0, copies, WIDTH):
            store(work, first + j, broadcast(source[table[row] - SHARED]))
    else:
        for j in range(copies):
            work[first + j] = source[table[row + j]]


@subroutine
def _run_block(code: Code, step: int, source: Floats, work: Floats, stage: Floats, staged: int) -> None:
    """Each register is `width` entries of the work array. r, a, b and c are where the result and the operands begin."""
    steps = code.steps
    copies = steps[step, COPIES]
    width = padded(copies)
    for k in range(steps[step, BEGIN], steps[step, END]):
        instruction, number = code.instructions[k], code.numbers[k, 0]
        op = instruction[OPERATION]
        r, a = instruction[RESULT] * width, instruction[FIRST] * width
        b, c = instruction[SECOND] * width, instruction[THIRD] * width
        if op == FUSED:
            s, t = broadcast(number), broadcast(code.numbers[k, 1])
            for j in range(0, width, WIDTH):
                product = multiply(multiply(load(work, a + j), load(work, b + j)), s)
                store(work, r + j, add(product, multiply(load(work, c + j), t)))
        elif op == ops.DIV:
            for j in range(0, width, WIDTH):
                store(work, r + j, divide(load(work, a + j), load(work, b + j)))
        elif op == ops.INV:
            for j in range(0, width, WIDTH):
                store(work, r + j, divide(broadcast(1.0), load(work, a + j)))
        elif op == ops.SQRT:
            for j in range(0, width, WIDTH):
                store(work, r + j, square_root(load(work, a + j)))
        elif op == ops.SIN or op == ops.COS or op == ops.TAN:
            sines(op, work, a, r, width)
        elif op == ops.EXP or op == ops.TANH or op == ops.LOG:
            exponentials(op, work, a, r, width)
        elif op == ops.IF_ELSE_ZERO:
            for j in range(0, width, WIDTH):
                store(work, r + j, zero_unless(load(work, a + j), load(work, b + j)))
        elif op == ops.CONSTANT:
            for j in range(0, width, WIDTH):
                store(work, r + j, broadcast(number))
        elif op == ops.OUTPUT:
            for j in range(0, width, WIDTH):
                store(stage, staged + r + j, load(work, a + j))
        elif op == ops.INPUT:
            _gather(
                code.gather, steps[step, GATHER] + instruction[FIRST] * steps[step, STRIDE], copies, source, work, r
            )
        elif op == ops.FETCH:
            for j in range(copies):
                work[r + j] = code.tables[int(number + work[a + j])]
        elif op == ops.SEARCH:
            for j in range(copies):
                work[r + j] = _cell(code.tables, int(number), work[a + j])
        else:
            for j in range(copies):
                work[r + j] = ops.compute(op, work[a + j], work[b + j])


@subroutine
def _total(values: Floats, first: int, count: int) -> float:
    in_lanes = count - count % WIDTH
    parts, rest = broadcast(0.0), 0.0
    for j in range(0, in_lanes, WIDTH):
        parts = add(parts, load(values, first + j))
    for j in range(in_lanes, count):
        rest += values[first + j]
    return float(sum_of_lanes(parts)) + rest


@subroutine
def _add_up_block(code: Code, step: int, stage: Floats, staged: int, target: Floats) -> None:
    steps, copies = code.steps, code.steps[step, COPIES]
    for output in range(steps[step, OUTPUTS]):
        row = steps[step, SCATTER] + output * steps[step, STRIDE]
        first = staged + output * padded(copies)
        if code.scatter[row] & SHARED:
            target[code.scatter[row] - SHARED] += _total(stage, first, copies)
        else:
            for j in range(copies):
                target[code.scatter[row + j]] += stage[first + j]


@subroutine
def _add_linear_terms(code: Code, first: int, end: int, source: Floats, target: Floats) -> None:
    total = 0.0
    for k in range(first, end):
        total += code.linear_weight[k] * source[code.linear_source[k]]
        if k + 1 == end or code.linear_target[k + 1] != code.linear_target[k]:
            target[code.linear_target[k]] += total
            total = 0.0


COMPUTE, ADD_UP, BOTH = 1, 2, 3


@threaded_kernel
def run(
    code: Code, first: int, last: int, source: Floats, target: Floats, work: Floats, stage: Floats, duty: int
) -> None:
    """Add the results of these steps to the target.

    Threads only COMPUTE, each step into its own part of the stage. Results are added up in one order
    whoever computed them, so they are the same bit for bit.
    """
    steps = code.steps
    for step in range(first, last):
        is_linear = steps[step, COPIES] == 0
        staged = 0 if duty == BOTH else steps[step, STAGE]
        if duty != ADD_UP and not is_linear:
            _run_block(code, step, source, work, stage, staged)
        if duty == COMPUTE:
            continue
        if is_linear:
            _add_linear_terms(code, steps[step, BEGIN], steps[step, END], source, target)
        else:
            _add_up_block(code, step, stage, staged, target)
