"""Running a pattern's graph on many copies at once: one dispatch serves a block of them, in SIMD lanes."""

from typing import NamedTuple

from casppd.arrays import Floats, Indices, IntegerTable
from casppd.compilation import subroutine, threaded_kernel
from casppd.derivatives.running.assembler import FUSED, INSTRUCTION, NUMBERS
from casppd.derivatives.running.exponentials import exponentials, logarithms
from casppd.derivatives.running.sines import sines
from casppd.derivatives.scalar import operations as ops
from casppd.linalg.lanes import (
    WIDTH,
    add,
    broadcast,
    divide,
    load,
    multiply,
    square_root,
    store,
    sum_of_lanes,
    zero_unless,
)

# The columns of a step. One without copies is a range of linear terms, not of instructions.
BEGIN, END, COPIES, STRIDE, GATHER, SCATTER, OUTPUTS, STAGE = range(8)
SHARED = 1 << 31  # marks a row of a scatter table in which all copies have the same place


class Code(NamedTuple):
    """A pattern's gather and scatter tables have a row for each input or output, a stride apart."""

    steps: IntegerTable
    instructions: Indices
    numbers: Floats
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
        low, high = (middle + 1, high) if tables[place + 1 + middle] <= x else (low, middle)
    return float(low)


@subroutine
def _run_block(code: Code, step: int, source: Floats, w: Floats, stage: Floats, staged: int) -> None:
    steps, instructions = code.steps, code.instructions
    copies = steps[step, COPIES]
    width = (copies + WIDTH - 1) & -WIDTH
    for k in range(steps[step, BEGIN], steps[step, END]):
        at, number = INSTRUCTION * k, code.numbers[NUMBERS * k]
        op, result, first = instructions[at], instructions[at + 1], instructions[at + 2]
        r, a = result * width, first * width
        b, c = instructions[at + 3] * width, instructions[at + 4] * width
        if op == FUSED:
            s, t = broadcast(number), broadcast(code.numbers[NUMBERS * k + 1])
            for j in range(0, width, WIDTH):
                product = multiply(multiply(load(w, a + j), load(w, b + j)), s)
                store(w, r + j, add(product, multiply(load(w, c + j), t)))
        elif op == ops.DIV:
            for j in range(0, width, WIDTH):
                store(w, r + j, divide(load(w, a + j), load(w, b + j)))
        elif op == ops.INV:
            for j in range(0, width, WIDTH):
                store(w, r + j, divide(broadcast(1.0), load(w, a + j)))
        elif op == ops.SQRT:
            for j in range(0, width, WIDTH):
                store(w, r + j, square_root(load(w, a + j)))
        elif op == ops.SIN or op == ops.COS:
            sines(w, a, r, width, op == ops.COS)
        elif op == ops.EXP or op == ops.TANH:
            exponentials(w, a, r, width, op == ops.TANH)
        elif op == ops.LOG:
            logarithms(w, a, r, width)
        elif op == ops.IF_ELSE_ZERO:
            for j in range(0, width, WIDTH):
                store(w, r + j, zero_unless(load(w, a + j), load(w, b + j)))
        elif op == ops.CONSTANT:
            for j in range(0, width, WIDTH):
                store(w, r + j, broadcast(number))
        elif op == ops.OUTPUT:
            for j in range(0, width, WIDTH):
                store(stage, staged + result * width + j, load(w, a + j))
        elif op == ops.INPUT:
            row = steps[step, GATHER] + first * steps[step, STRIDE]
            for j in range(copies):
                w[r + j] = source[code.gather[row + j]]
        elif op == ops.FETCH:
            for j in range(copies):
                w[r + j] = code.tables[int(number + w[a + j])]
        elif op == ops.SEARCH:
            for j in range(copies):
                w[r + j] = _cell(code.tables, int(number), w[a + j])
        else:
            for j in range(copies):
                w[r + j] = ops.compute(op, w[a + j], w[b + j])


@subroutine
def _total(values: Floats, first: int, count: int) -> float:
    parts, rest = broadcast(0.0), 0.0
    for j in range(0, count & -WIDTH, WIDTH):
        parts = add(parts, load(values, first + j))
    for j in range(count & -WIDTH, count):
        rest += values[first + j]
    return float(sum_of_lanes(parts)) + rest


COMPUTE, ADD_UP = 1, 2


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
        copies, staged = steps[step, COPIES], 0 if duty == COMPUTE + ADD_UP else steps[step, STAGE]
        if copies and duty & COMPUTE:
            _run_block(code, step, source, work, stage, staged)
        if not duty & ADD_UP:
            continue
        for output in range(steps[step, OUTPUTS]):
            row = steps[step, SCATTER] + output * steps[step, STRIDE]
            if code.scatter[row] & SHARED:
                target[code.scatter[row] - SHARED] += _total(stage, staged, copies)
            else:
                for j in range(copies):
                    target[code.scatter[row + j]] += stage[staged + j]
            staged += (copies + WIDTH - 1) & -WIDTH
        total, end = 0.0, steps[step, END]
        for k in range(end if copies else steps[step, BEGIN], end):
            total += code.linear_weight[k] * source[code.linear_source[k]]
            if k + 1 == end or code.linear_target[k + 1] != code.linear_target[k]:
                target[code.linear_target[k]] += total
                total = 0.0
