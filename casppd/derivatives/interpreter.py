"""Running a pattern's graph on many copies at once: one dispatch serves a block of them, in SIMD lanes."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, IntegerTable
from casppd.compilation import kernel, subroutine, threaded_kernel
from casppd.derivatives import operations as ops
from casppd.derivatives.graph import Graph
from casppd.derivatives.sines import sines
from casppd.linalg.lanes import WIDTH, add, broadcast, divide, load, multiply, square_root, store, subtract, zero_unless

# Instructions beyond the graph's operations. A constant operand is a number, not a register.
MUL_ADD, MUL_SUB, SUB_MUL, SCALE, SCALE_ADD = range(ops.UNKNOWN + 1, ops.UNKNOWN + 6)
INSTRUCTION = 5  # numbers: the operation, its result, three operands

# The columns of a step. One without copies is a range of linear terms, not of instructions.
BEGIN, END, COPIES, STRIDE, GATHER, SCATTER, OUTPUTS, STAGE = range(8)


class Tape(NamedTuple):
    code: Indices
    numbers: Floats  # one for each instruction
    registers: int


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


@kernel
def _select(graph: Graph, uses: Indices, wanted: Flags, plan: IntegerTable, numbers: Floats) -> None:
    """Give each node its instruction (operation, then operands or -1), fusing products that have one use."""
    op, value = graph.op, graph.value
    for node in graph.outputs:
        uses[node] += 2
        wanted[node] = 1
    for node in range(len(op) - 1, -1, -1):
        if uses[node] and op[node] > ops.CONSTANT:
            uses[graph.a[node]] += 1
            uses[graph.b[node]] += 1
    for node in range(len(op)):
        kind, a, b, c = op[node], graph.a[node], graph.b[node], -1
        number = value[node]
        if kind <= ops.CONSTANT:
            a = b = -1
        elif kind == ops.SQ:
            kind = ops.MUL
        elif kind == ops.NEG or kind == ops.TWICE:
            kind, b, number = SCALE, -1, -1.0 if kind == ops.NEG else 2.0
        elif kind == ops.MUL and (op[a] == ops.CONSTANT or op[b] == ops.CONSTANT):
            a, b = (b, a) if op[a] == ops.CONSTANT else (a, b)
            kind, b, number = SCALE, -1, value[b]
        elif kind == ops.ADD or kind == ops.SUB:
            if uses[b] == 1 and plan[b, 0] == SCALE:
                kind, number, a, b, c = SCALE_ADD, numbers[b] if kind == ops.ADD else -numbers[b], plan[b, 1], -1, a
            elif uses[b] == 1 and plan[b, 0] == ops.MUL:
                kind, a, b, c = MUL_ADD if kind == ops.ADD else SUB_MUL, plan[b, 1], plan[b, 2], a
            elif uses[a] == 1 and plan[a, 0] == ops.MUL:
                kind, a, b, c = MUL_ADD if kind == ops.ADD else MUL_SUB, plan[a, 1], plan[a, 2], b
            elif uses[a] == 1 and plan[a, 0] == SCALE and kind == ops.ADD:
                kind, number, a, b, c = SCALE_ADD, numbers[a], plan[a, 1], -1, b
        plan[node, 0], plan[node, 1], plan[node, 2], plan[node, 3], numbers[node] = kind, a, b, c, number
    # From here on `uses` is the last node that reads each.
    for node in range(len(op)):
        uses[node] = node
    for node in range(len(op) - 1, -1, -1):
        for k in range(1, 4 if wanted[node] else 1):
            if plan[node, k] >= 0 and not wanted[plan[node, k]] or plan[node, k] >= 0 and uses[plan[node, k]] < node:
                wanted[plan[node, k]], uses[plan[node, k]] = 1, node


@kernel
def _allocate(
    plan: IntegerTable,
    given: Floats,
    last: Indices,
    wanted: Flags,
    outputs: IntegerTable,
    work: IntegerTable,
    tape: Tape,
) -> tuple[int, int]:
    """Write the instructions on as few registers as will do; return how many there are of both.

    `outputs` has the output nodes in ascending order, and their numbers.
    """
    register, free = work[0], work[1]
    count = registers = spare = output = 0
    for node in range(len(plan)):
        if not wanted[node]:
            continue
        at = INSTRUCTION * count
        tape.code[at], tape.code[at + 2], tape.numbers[count] = plan[node, 0], node, given[node]
        for k in range(1, 4):
            operand = plan[node, k]
            if operand >= 0:
                tape.code[at + 1 + k] = register[operand]
                if last[operand] == node:
                    free[spare], last[operand] = register[operand], 0
                    spare += 1
        if spare:
            spare -= 1
            register[node] = free[spare]
        else:
            register[node] = registers
            registers += 1
        tape.code[at + 1] = register[node]
        count += 1
        while output < outputs.shape[1] and outputs[0, output] == node:
            at = INSTRUCTION * count
            tape.code[at], tape.code[at + 1], tape.code[at + 2] = ops.OUTPUT, outputs[1, output], register[node]
            count, output = count + 1, output + 1
        if last[node] == node:
            free[spare] = register[node]
            spare += 1
    return count, registers


def assemble(graph: Graph) -> Tape:
    size, order = len(graph.op), np.argsort(graph.outputs)
    last, wanted = np.zeros(size, np.uint32), np.zeros(size, np.uint8)
    plan, numbers = np.empty((size, 4), np.int64), np.empty(size)
    _select(graph, last, wanted, plan, numbers)
    tape = Tape(np.zeros(INSTRUCTION * (size + len(order)), np.uint32), np.zeros(size + len(order)), 0)
    outputs = np.stack((graph.outputs[order], order)).astype(np.int64)
    count, registers = _allocate(plan, numbers, last, wanted, outputs, np.empty((2, size), np.int64), tape)
    return Tape(tape.code[: INSTRUCTION * count], tape.numbers[:count], registers)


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
        at, number = INSTRUCTION * k, code.numbers[k]
        op, result, first = instructions[at], instructions[at + 1], instructions[at + 2]
        r, a = result * width, first * width
        b, c = instructions[at + 3] * width, instructions[at + 4] * width
        if op == ops.MUL:
            for j in range(0, width, WIDTH):
                store(w, r + j, multiply(load(w, a + j), load(w, b + j)))
        elif op == MUL_ADD:
            for j in range(0, width, WIDTH):
                store(w, r + j, add(multiply(load(w, a + j), load(w, b + j)), load(w, c + j)))
        elif op == MUL_SUB:
            for j in range(0, width, WIDTH):
                store(w, r + j, subtract(multiply(load(w, a + j), load(w, b + j)), load(w, c + j)))
        elif op == SUB_MUL:
            for j in range(0, width, WIDTH):
                store(w, r + j, subtract(load(w, c + j), multiply(load(w, a + j), load(w, b + j))))
        elif op == SCALE:
            for j in range(0, width, WIDTH):
                store(w, r + j, multiply(load(w, a + j), broadcast(number)))
        elif op == SCALE_ADD:
            for j in range(0, width, WIDTH):
                store(w, r + j, add(multiply(load(w, a + j), broadcast(number)), load(w, c + j)))
        elif op == ops.ADD:
            for j in range(0, width, WIDTH):
                store(w, r + j, add(load(w, a + j), load(w, b + j)))
        elif op == ops.SUB:
            for j in range(0, width, WIDTH):
                store(w, r + j, subtract(load(w, a + j), load(w, b + j)))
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
            for j in range(copies):
                target[code.scatter[row + j]] += stage[staged + j]
            staged += (copies + WIDTH - 1) & -WIDTH
        total, end = 0.0, steps[step, END]
        for k in range(end if copies else steps[step, BEGIN], end):
            total += code.linear_weight[k] * source[code.linear_source[k]]
            if k + 1 == end or code.linear_target[k + 1] != code.linear_target[k]:
                target[code.linear_target[k]] += total
                total = 0.0
