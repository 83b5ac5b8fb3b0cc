"""Multiplying out an objective such as weight * (sum of stage costs), so that it falls into stages."""

import numpy as np

from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import AFFINE, FIXED, Graph, Writer, find_degrees, tidy

MOST_VISITS = 4  # for each node. More are needed where sums share their parts, and multiplying out would repeat those.


def _varying_nodes(graph: Graph, variables: int) -> list[bool]:
    degree = np.zeros(len(graph.op), np.uint8)
    degree[:variables] = AFFINE
    find_degrees(graph, degree)
    return list(degree != FIXED)


def with_objective_multiplied_out(graph: Graph, variables: int) -> Graph:
    """The objective is the graph's first output. Each factor that does not vary is moved down to the terms."""
    writer = Writer(graph.inputs)
    every_node = np.arange(len(graph.op), dtype=np.uint32)
    nodes = writer.copies(graph._replace(outputs=every_node), np.arange(graph.inputs)[None])[0]
    varies = _varying_nodes(graph, variables)
    one, two = writer.constants(np.array([1.0, 2.0]))

    def combined(op: int, first: int, second: int) -> int:
        return int(writer.add(1, op, first, second)[0])

    terms = []
    waiting = [(one, graph.outputs[0])]
    for _ in range(MOST_VISITS * len(graph.op)):
        factor, node = waiting.pop()
        op = graph.op[node] if varies[node] else ops.CONSTANT
        a, b = graph.a[node], graph.b[node]
        if op == ops.ADD:
            waiting += [(factor, b), (factor, a)]
        elif op == ops.SUB:
            waiting += [(combined(ops.NEG, factor, factor), b), (factor, a)]
        elif op == ops.TERM:
            (weight,) = writer.constants(graph.value[[node]])
            waiting += [(combined(ops.MUL, factor, weight), b), (factor, a)]
        elif op == ops.PRODUCT:
            waiting.append((factor, a))
        elif op == ops.NEG:
            waiting.append((combined(ops.NEG, factor, factor), a))
        elif op == ops.TWICE:
            waiting.append((combined(ops.MUL, factor, two), a))
        elif op in (ops.MUL, ops.DIV) and not varies[b]:
            waiting.append((combined(op, factor, nodes[b]), a))
        elif op == ops.MUL and not varies[a]:
            waiting.append((combined(op, factor, nodes[a]), b))
        else:
            terms.append(combined(ops.MUL, factor, nodes[node]))
        if not waiting:
            objective = writer.sums(np.array([writer.zero]), np.array(terms), np.zeros(len(terms), np.int64))
            return tidy(writer.finish(np.concatenate((objective, nodes[graph.outputs[1:]]))))
    return graph
