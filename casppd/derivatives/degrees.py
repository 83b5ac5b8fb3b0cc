"""What each row is as a function of the variables: fixed, affine, quadratic, smooth or kinked."""

from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Flags, Indices, IntegerTable, as_indices
from casppd.compilation import kernel
from casppd.derivatives.patterns.search import Decomposition
from casppd.derivatives.reading.reader import Reader
from casppd.derivatives.reading.tables import Table
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import AFFINE, FIXED, KINKED, SMOOTH, Graph, find_degrees


def _output_degrees(graph: Graph, variables: int, is_kinked: list[bool]) -> Flags:
    degree = np.zeros(len(graph.op), np.uint8)
    degree[:variables] = AFFINE
    if any(is_kinked):
        calls = (graph.op == ops.CALL).nonzero()[0]
        degree[calls[np.array(is_kinked)[graph.value[calls].astype(int)]]] = KINKED
    find_degrees(graph, degree)
    return degree[graph.outputs]


def degrees_of(x: Any, p: Any, rows: Any) -> Flags:
    """Of each entry of a dense expression."""
    reader = Reader(keep_calls=False)
    graph = reader.read(ca.Function("rows", [x, p], [rows]))
    return _output_degrees(graph, x.numel(), [isinstance(each, Table) and each.is_kinked for each in reader.macros])


@kernel
def _compose(links: IntegerTable, order: Indices, degree: Flags) -> None:
    """Each link is a target, a source, and the degree of the one in the other."""
    for k in order:
        target, inner, outer = links[0, k], degree[links[1, k]], links[2, k]
        if inner != FIXED and outer != FIXED:
            own = KINKED if max(inner, outer) == KINKED else min(inner * outer, SMOOTH)
            degree[target] = max(degree[target], own)


def column_degrees(parts: Decomposition, variables: int) -> Flags:
    """Of every column of a decomposition."""
    degree, linear = np.zeros(len(parts.levels), np.uint8), parts.linear
    degree[:variables] = AFFINE
    degree[linear.row[linear.node < variables]] = AFFINE
    inner = (linear.node >= variables).nonzero()[0]
    inner = inner[parts.levels[linear.node[inner]] > 0]
    links: list[tuple[Any, ...]] = [(linear.row[inner], linear.node[inner], AFFINE, parts.levels[linear.node[inner]])]
    # Each copy that has a lifted input is given a column of its own, for the highest degree among its inputs.
    size = len(degree)
    for pattern in parts.patterns:
        own = _output_degrees(pattern.degree_graph, len(pattern.variables), [])[:, None]
        np.maximum.at(degree, pattern.rows.ravel(), own.repeat(pattern.copies))
        if len(parts.varies) and pattern.variables.max(initial=0) >= variables:
            highest, size = np.arange(size, size + pattern.copies), size + pattern.copies
            links += [
                (highest, pattern.variables, AFFINE, pattern.levels),
                (pattern.rows, highest, own, pattern.levels),
            ]
    if len(parts.varies):
        table = np.concatenate([np.stack(np.broadcast_arrays(*link)).reshape(4, -1) for link in links], axis=1)
        degree = np.concatenate((degree, np.zeros(size - len(degree), np.uint8)))
        _compose(table.astype(np.int64, copy=False), as_indices(np.argsort(table[3], kind="stable")), degree)
    return degree
