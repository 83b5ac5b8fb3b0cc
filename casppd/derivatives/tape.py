"""Reading the instructions of an SX function into a graph."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Integers
from casppd.derivatives import operations as ops
from casppd.derivatives.graph import Writer

# CasADi's record of an instruction: the operation, the result, two operands. A constant overlays the operands.
RECORD_BYTES = 16
SPOT_CHECKS = 8
FEWEST_DECODED = 2 * SPOT_CHECKS  # instructions; fewer are as quickly asked for one by one

_OURS = np.full(256, ops.UNKNOWN, np.uint8)
for _theirs, _ours in (ops.FROM_CASADI | {ca.OP_CONST: ops.CONSTANT, ca.OP_LIFT: ops.ASSIGN}).items():
    _OURS[_theirs] = _ours
_IS_BINARY = np.zeros(256, bool)
_IS_BINARY[[*ops.BINARY, ops.UNKNOWN]] = True

# Promises the results of a function for these arguments.
Caller = Callable[[ca.Function, Integers], Integers]


def decode(text: str) -> bytes:
    """CasADi writes each byte as two letters from a to p, the low half first."""
    halves = np.frombuffer(text.encode(), np.uint8) - ord("a")
    return (halves[::2] | halves[1::2] << 4).tobytes()


def _record(function: ca.Function, k: int) -> list[int]:
    op = function.instruction_id(k)
    if op == ca.OP_CALL:
        return [op, 0, 0, 0]
    read, written = function.instruction_input(k), function.instruction_output(k)
    if op == ca.OP_CONST:
        return [op, written[0], *np.array([function.instruction_constant(k)]).view(np.int32).tolist()]
    return [op, written[0], read[0], written[1] if op == ca.OP_OUTPUT else read[-1]]


def _decoded_records(function: ca.Function, count: int) -> Any:
    """From the serialised function, in a third of the time; None unless they agree with CasADi's own word."""
    text = function.serialize()
    last = np.array(_record(function, count - 1), "<i4").view(np.uint8)
    letters = (np.column_stack((last & 15, last >> 4)) + ord("a")).tobytes().decode()
    end = text.rfind(letters) + len(letters)
    start = end - 2 * RECORD_BYTES * count
    if start < 0:
        return None
    records = np.frombuffer(decode(text[start:end]), "<i4").reshape(count, 4)
    for k in range(0, count, count // SPOT_CHECKS):
        known = _record(function, k)
        compared = 1 if known[0] == ca.OP_CALL else 4
        if records[k, :compared].tolist() != known[:compared]:
            return None
    return records


def _records(function: ca.Function) -> Any:
    count = function.n_instructions()
    records = _decoded_records(function, count) if count >= FEWEST_DECODED else None
    if records is None:
        records = np.array([_record(function, k) for k in range(count)], np.int32).reshape(count, 4)
    return records


def readable(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """A function that `read_tape` takes: each of its instructions has a result of its own."""
    return ca.Function(name, inputs, outputs, {"live_variables": False})


def _starts(sizes: list[int]) -> Integers:
    return np.cumsum([0, *sizes])


def read_tape(function: ca.Function, writer: Writer, call: Caller | None = None) -> Integers:
    """Write the nodes of a `readable` function, whose inputs are the writer's; return those of its outputs."""
    records = _records(function)
    theirs, result, left, right = records.T
    is_output, is_input, is_call = theirs == ca.OP_OUTPUT, theirs == ca.OP_INPUT, theirs == ca.OP_CALL
    is_node = ~(is_output | is_input | is_call)
    node = np.zeros(function.sz_w() + 1, np.int64)  # of each of CasADi's work variables
    input_starts = _starts([function.nnz_in(k) for k in range(function.n_in())])
    node[result[is_input]] = input_starts[left[is_input]] + right[is_input]

    calls = is_call.nonzero()[0].tolist()
    results = np.array([slot for k in calls for slot in function.instruction_output(k)], np.int64)
    node[results[results >= 0]] = writer.promise(int(np.count_nonzero(results >= 0)))
    own = records[is_node]
    op = _OURS[own[:, 0]]
    node[own[:, 1]] = np.arange(writer.size, writer.size + len(own))
    is_constant = op == ops.CONSTANT
    value = np.where(is_constant, np.ascontiguousarray(own[:, 2:]).view(np.float64)[:, 0], 0.0)
    a = node[np.where(is_constant, -1, own[:, 2])]
    b = np.where(_IS_BINARY[op], node[np.where(is_constant, -1, own[:, 3])], a)
    written = writer.add(len(own), op, a, b, value)

    if calls:
        assert call is not None
        callees = [each.which_function() for each in ca.vertsplit(function.instructions_sx()[calls])]
        promised = [call(callee, node[function.instruction_input(k)]) for k, callee in zip(calls, callees, strict=True)]
        writer.define(node[results[results >= 0]], np.concatenate(promised)[results >= 0])
    for k in (op == ops.UNKNOWN).nonzero()[0]:
        assert call is not None
        writer.define(written[k], call(_alone(int(own[k, 0])), np.array([a[k], b[k]]))[0])

    output_starts = _starts([function.nnz_out(k) for k in range(function.n_out())])
    outputs = np.full(output_starts[-1], writer.zero)
    outputs[output_starts[result[is_output]] + right[is_output]] = node[left[is_output]]
    return outputs


UNKNOWN_PREFIX = "casppd_operation_"
_unknown_operations: dict[int, ca.Function] = {}


def _alone(op: int) -> ca.Function:
    """An operation that we do not know, as a function for CasADi to evaluate."""
    if op not in _unknown_operations:
        x = ca.SX.sym("x", 2)
        _unknown_operations[op] = ca.Function(f"{UNKNOWN_PREFIX}{op}", [x], [ca.SX.binary(op, x[0], x[1])])
    return _unknown_operations[op]
