"""Reading the instructions of an SX function into a graph."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers
from casppd.compilation import kernel
from casppd.derivatives.reading.instructions import FIELDS, instructions_of
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, Writer, empty_graph

_OTHERS = {ca.OP_CONST: ops.CONSTANT, ca.OP_LIFT: ops.ASSIGN, ca.OP_INPUT: ops.INPUT, ca.OP_OUTPUT: ops.OUTPUT}
_OURS = np.full(256, ops.UNKNOWN, np.uint8)
for _theirs, _ours in (ops.FROM_CASADI | _OTHERS | {ca.OP_CALL: ops.CALL}).items():
    _OURS[_theirs] = _ours
_BINARY = sum(1 << op for op in ops.BINARY)  # a bit for each

# Promises the results of a function for these arguments.
Caller = Callable[[ca.Function, Any], Integers]


def readable(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """A function that `read_tape` takes: each of its instructions has a result of its own."""
    return ca.Function(name, inputs, outputs, {"live_variables": False})


def _starts(sizes: Iterable[int]) -> Integers:
    return np.array([0, *itertools.accumulate(sizes)])


class _Slots(NamedTuple):
    """Where things are among the writer's nodes."""

    node: Indices  # of each of CasADi's work variables
    input_starts: Integers
    output_starts: Integers
    outputs: Integers


@kernel
def _translate(records: Indices, numbers: Floats, ours: Flags, slots: _Slots, first: int, out: Graph) -> int:
    """Write the operations as nodes from `first` on, and return how many there are. `numbers` overlay the records."""
    node, count = slots.node, 0
    for at in range(0, len(records), FIELDS):
        op, result, left, right = ours[records[at]], records[at + 1], records[at + 2], records[at + 3]
        if op == ops.INPUT:
            node[result] = slots.input_starts[left] + right
        elif op == ops.OUTPUT:
            slots.outputs[slots.output_starts[result] + right] = node[left]
        elif op != ops.CALL:
            out.op[count], out.a[count], out.b[count], out.value[count] = op, 0, 0, numbers[at // 2 + 1]
            if op != ops.CONSTANT:
                out.a[count], out.b[count], out.value[count] = (
                    node[left],
                    node[right if _BINARY >> op & 1 else left],
                    0.0,
                )
            node[result], count = first + count, count + 1
    return count


def read_tape(function: ca.Function, writer: Writer, call: Caller | None = None) -> Integers:
    """Write the nodes of a `readable` function, whose inputs are the writer's; return those of its outputs."""
    records, node = instructions_of(function), np.zeros(function.sz_w(), np.uint32)
    input_starts = _starts(map(function.nnz_in, range(function.n_in())))
    output_starts = _starts(map(function.nnz_out, range(function.n_out())))
    slots = _Slots(node, input_starts, output_starts, np.full(output_starts[-1], writer.zero))
    if calls := (records[:, 0] == ca.OP_CALL).nonzero()[0].tolist():
        results = np.array([slot for k in calls for slot in function.instruction_output(k)], np.int64)
        node[results[results >= 0]] = writer.promise(int(np.count_nonzero(results >= 0)))
    own, flat = empty_graph(len(records), 0, 0), records.ravel()
    count = _translate(flat, flat.view(float), _OURS, slots, writer.size, own)
    writer.add(count, *(part[:count] for part in own[:4]))

    if calls:
        assert call is not None
        callees = [each.which_function() for each in ca.vertsplit(function.instructions_sx()[calls])]
        promised = [call(callee, node[function.instruction_input(k)]) for k, callee in zip(calls, callees, strict=True)]
        writer.define(node[results[results >= 0]], np.concatenate(promised)[results >= 0])
    if (own.op[:count] == ops.UNKNOWN).any():
        assert call is not None
        for theirs, result, left, right in records[_OURS[records[:, 0]] == ops.UNKNOWN].tolist():
            writer.define(node[result], call(_alone(theirs), node[[left, right]])[0])
    return slots.outputs


UNKNOWN_PREFIX = "casppd_operation_"
_unknown_operations: dict[int, ca.Function] = {}


def _alone(op: int) -> ca.Function:
    """An operation that we do not know, as a function for CasADi to evaluate."""
    if op not in _unknown_operations:
        x = ca.SX.sym("x", 2)
        _unknown_operations[op] = ca.Function(f"{UNKNOWN_PREFIX}{op}", [x], [ca.SX.binary(op, x[0], x[1])])
    return _unknown_operations[op]
