"""The instructions of an SX function, as an array.

Asking for them one by one, or serialising the function, would be most of a set-up. They lie in a std::vector, whose
place is CasADi's own affair. So it is found on a probe, and each copy is checked against CasADi's word.
"""

import ctypes
import functools
from typing import Any

import casadi as ca
import numpy as np

from casppd.derivatives.reading.probing import vector_offset

# CasADi's record of an instruction: the operation, the result, two operands. A constant overlays the operands.
FIELDS, RECORD_BYTES = 4, 16
SPOT_CHECKS = 4
PROBE_SIZE = 13  # which gives the vector a length that no other member has
MOST_WORDS = 400  # of a function, among which to look


def _record(function: ca.Function, k: int) -> list[int]:
    op = function.instruction_id(k)
    if op == ca.OP_CALL:
        return [op, 0, 0, 0]
    read, written = function.instruction_input(k), function.instruction_output(k)
    if op == ca.OP_CONST:
        return [op, written[0], *np.array([function.instruction_constant(k)]).view(np.uint32).tolist()]
    return [op, written[0], read[0], written[1] if op == ca.OP_OUTPUT else read[-1]]


def _copied(function: ca.Function, count: int, offset: int) -> Any:
    """None unless the instructions' vector is at this offset in the function's C++ object."""
    first, end, capacity = (ctypes.c_size_t * 3).from_address(function.__hash__() + offset)
    if not first or end - first != RECORD_BYTES * count or capacity < end:
        return None
    records = np.empty((count, FIELDS), np.uint32)
    ctypes.memmove(records.ctypes.data, first, records.nbytes)
    for k in (count - 1, *range(0, count, count // SPOT_CHECKS)):
        known = _record(function, k)
        compared = 1 if known[0] == ca.OP_CALL else FIELDS
        if records[k, :compared].tolist() != known[:compared]:
            return None
    return records


@functools.cache
def _vector_offset() -> int | None:
    x = ca.SX.sym("x", PROBE_SIZE)
    probe = ca.Function("probe", [x], [ca.sin(x)])
    start = np.array([_record(probe, k) for k in range(SPOT_CHECKS)], np.uint32).tobytes()
    return vector_offset(probe.__hash__(), MOST_WORDS, RECORD_BYTES * probe.n_instructions(), start)


def instructions_of(function: ca.Function) -> Any:
    """A row for each."""
    count, offset = function.n_instructions(), _vector_offset()
    records = _copied(function, count, offset) if offset is not None and count > SPOT_CHECKS else None
    if records is None:
        records = np.array([_record(function, k) for k in range(count)], np.uint32).reshape(count, FIELDS)
    return records
