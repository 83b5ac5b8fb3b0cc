"""From a pattern's graph to instructions on few registers."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import FloatTable, IndexTable, Integers, IntegerTable
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.running.fusing import NONE, OP, A, C, Plan, plan_for
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph

# The columns of an instruction. An INPUT's first operand is the input's number, and an OUTPUT's result the output's.
OPERATION, RESULT, FIRST, SECOND, THIRD = FIELDS = range(5)


class Tape(NamedTuple):
    instructions: IndexTable
    numbers: FloatTable  # two for each instruction: s and t of a fused one, and otherwise its node's value
    registers: int


@record
class _Registers:
    """Hands them out, and takes each back after its last use."""

    count: int
    _free: Integers
    _free_count: int

    def __init__(self, most: int) -> None:
        self._free = np.empty(most, np.int64)
        self.count = self._free_count = 0

    @subroutine
    def take(self) -> int:
        if self._free_count == 0:
            self.count += 1
            return self.count - 1
        self._free_count -= 1
        return int(self._free[self._free_count])

    @subroutine
    def give_back(self, register: int) -> None:
        self._free[self._free_count] = register
        self._free_count += 1


@subroutine
def _find_last_uses(plan: Plan, output_rows: Integers, last_use: Integers) -> None:
    """A row that no output needs keeps NONE."""
    for row in output_rows:
        last_use[row] = row
    for row in range(len(plan.rows) - 1, -1, -1):
        if last_use[row] == NONE:
            continue
        for column in range(A, C + 1):
            operand = plan.rows[row, column]
            if operand != NONE:
                last_use[operand] = max(last_use[operand], row)


@kernel
def _write_tape(plan: Plan, outputs: IntegerTable, work: IntegerTable, registers: _Registers, tape: Tape) -> int:
    """Return how many instructions there are. `outputs` has their rows in ascending order, and their numbers."""
    last_use, register = work[0], work[1]
    _find_last_uses(plan, outputs[0], last_use)
    count = output = 0
    for row in range(len(plan.rows)):
        if last_use[row] == NONE:
            continue
        instruction = tape.instructions[count]
        instruction[OPERATION] = plan.rows[row, OP]
        instruction[FIRST] = row // 2  # the node, which for an input is its number
        for column in range(A, C + 1):
            operand = plan.rows[row, column]
            if operand == NONE:
                continue
            instruction[FIRST + column - A] = register[operand]
            if last_use[operand] == row:
                registers.give_back(register[operand])
                last_use[operand] = NONE
        register[row] = instruction[RESULT] = registers.take()
        tape.numbers[count, 0] = plan.numbers[row, 0]
        tape.numbers[count, 1] = plan.numbers[row, 1]
        count += 1

        while output < len(outputs[0]) and outputs[0, output] == row:
            tape.instructions[count, OPERATION] = ops.OUTPUT
            tape.instructions[count, RESULT] = outputs[1, output]
            tape.instructions[count, FIRST] = register[row]
            count += 1
            output += 1
        if last_use[row] == row:
            registers.give_back(register[row])
    return count


def assemble(graph: Graph) -> Tape:
    plan, output_rows = plan_for(graph)
    order = output_rows.argsort()
    size = len(plan.rows)
    room = size + len(order)
    tape = Tape(np.zeros((room, len(FIELDS)), np.uint32), np.zeros((room, 2)), 0)
    registers = _Registers(size)
    count = _write_tape(plan, np.array([output_rows[order], order]), np.full((2, size), NONE), registers, tape)
    return Tape(tape.instructions[:count], tape.numbers[:count], registers.count)
