"""A scalar expression graph in flat arrays: writing one, putting it in order, and the degree of its nodes."""

from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel, subroutine
from casppd.derivatives.scalar import operations as ops

UNSEEN = 2**32 - 1
HASH_FACTOR = 1_000_003
# What a node is as a function of the variables. A polynomial beyond the second degree counts as SMOOTH.
FIXED, AFFINE, QUADRATIC, SMOOTH, KINKED = range(5)


class Graph(NamedTuple):
    """Node k is op[k](a[k], b[k]), with b = a if it is unary. The first nodes are the inputs."""

    op: Flags
    a: Indices
    b: Indices
    value: Floats
    outputs: Indices
    inputs: int


def empty_graph(size: int, outputs: int, inputs: int) -> Graph:
    a, b = np.empty(size, np.uint32), np.empty(size, np.uint32)
    return Graph(np.empty(size, np.uint8), a, b, np.empty(size), np.empty(outputs, np.uint32), inputs)


@subroutine
def _same_as(out: Graph, op: int, a: int, b: int) -> int:
    """The operand that this operation merely hands on, by the rules that SX applies too; or -1."""
    if op == ops.ASSIGN:
        return a
    if out.op[a] == ops.CONSTANT:
        if op == ops.MUL and out.value[a] == 0.0:
            return a
        if op == ops.MUL and out.value[a] == 1.0 or op == ops.ADD and out.value[a] == 0.0:
            return b
    if out.op[b] == ops.CONSTANT:
        if op == ops.MUL and out.value[b] == 0.0:
            return b
        if ops.MUL <= op <= ops.DIV and out.value[b] == 1.0 or ops.ADD <= op <= ops.SUB and out.value[b] == 0.0:
            return a
    return -1


@subroutine
def _add_node(out: Graph, size: int, op: int, a: int, b: int, value: float, table: Indices) -> int:
    """Return the node that computes this: one that exists, or the new one, `size`."""
    if op == ops.TERM:
        if value == 0.0:
            return a
        if out.op[a] == ops.CONSTANT and out.op[b] == ops.CONSTANT:
            op, a, b, value = ops.CONSTANT, 0, 0, out.value[a] + value * out.value[b]
    elif op > ops.CONSTANT:
        same = _same_as(out, op, a, b)
        if same >= 0:
            return same
        if op < ops.FREEZE and out.op[a] == ops.CONSTANT and out.op[b] == ops.CONSTANT:
            op, a, b, value = ops.CONSTANT, 0, 0, ops.compute(op, out.value[a], out.value[b])
    if len(table) and op != ops.CONSTANT:
        if (op == ops.ADD or op == ops.MUL) and a > b:
            a, b = b, a
        place = ((a * HASH_FACTOR + b) * HASH_FACTOR + op) * HASH_FACTOR >> 8 & (len(table) - 1)
        twin = table[place]  # a collision only loses a saving
        if twin < size and out.op[twin] == op and out.a[twin] == a and out.b[twin] == b and out.value[twin] == value:
            return twin
        table[place] = size
    out.op[size], out.a[size], out.b[size], out.value[size] = op, a, b, value
    return size


@kernel
def _tidy(graph: Graph, out: Graph, renamed: Indices, stack: Indices, table: Indices) -> int:
    size = graph.inputs
    for node in range(size):
        renamed[node], out.op[node], out.a[node], out.b[node], out.value[node] = node, ops.INPUT, 0, 0, 0.0
    for k in range(len(graph.outputs)):
        stack[0] = graph.outputs[k]
        depth = 1 if renamed[stack[0]] == UNSEEN else 0
        while depth:
            node = stack[depth - 1]
            op, a, b = graph.op[node], 0, 0
            if op > ops.CONSTANT:
                a, b = renamed[graph.a[node]], renamed[graph.b[node]]
                if a == UNSEEN or b == UNSEEN:
                    stack[depth] = graph.a[node] if a == UNSEEN else graph.b[node]
                    depth += 1
                    continue
            renamed[node] = _add_node(out, size, op, a, b, graph.value[node], table)
            size += renamed[node] == size
            depth -= 1
        out.outputs[k] = renamed[graph.outputs[k]]
    return size


def tidy(graph: Graph, share: bool = False) -> Graph:
    """What the outputs need, operands first and with constants folded. With `share`, equal nodes become one."""
    count = len(graph.op)
    out = empty_graph(count, len(graph.outputs), graph.inputs)
    table = np.full(4 << count.bit_length() if share else 0, UNSEEN, np.uint32)
    size = _tidy(graph, out, np.full(count, UNSEEN, np.uint32), np.empty(count + 1, np.uint32), table)
    return Graph(out.op[:size], out.a[:size], out.b[:size], out.value[:size], out.outputs, out.inputs)


@kernel
def find_degrees(graph: Graph, degree: Flags) -> None:
    """Of a tidy graph, given those of its inputs. A call that is marked KINKED stays so if it varies."""
    for node in range(graph.inputs, len(graph.op)):
        op, a, b = graph.op[node], degree[graph.a[node]], degree[graph.b[node]]
        highest = max(a, b)
        if op == ops.CONSTANT or highest == FIXED:
            degree[node] = FIXED
        elif ops.FREEZE <= op <= ops.SEARCH:
            degree[node] = SMOOTH
        elif op == ops.IF_ELSE_ZERO and a == FIXED:
            degree[node] = b
        elif op == ops.IF_ELSE_ZERO and graph.op[graph.a[node]] == ops.FREEZE:  # between forms of one function
            degree[node] = max(b, SMOOTH)
        elif highest == KINKED or ops.LT <= op <= ops.IF_ELSE_ZERO or op == ops.CALL and degree[node] == KINKED:
            degree[node] = KINKED
        elif op < ops.MUL or op == ops.DIV and b == FIXED:
            degree[node] = highest
        else:
            degree[node] = min(a + b, SMOOTH) if op == ops.MUL or op == ops.SQ else SMOOTH


@kernel
def _count_coupled(graph: Graph, variables: int, count: Indices) -> int:
    most = 0
    for node in range(len(graph.op)):
        op, a, b = graph.op[node], graph.a[node], graph.b[node]
        if op <= ops.CONSTANT:
            count[node] = node < variables
            continue
        count[node] = min(count[a] + (count[b] if b != a else 0), variables)
        is_linear = op < ops.MUL or op == ops.MUL and count[a] == 0 or op <= ops.DIV and count[b] == 0
        if not is_linear:
            most = max(most, count[node])
    return most


def most_coupled(graph: Graph, variables: int) -> int:
    """At most so many variables meet in any nonlinear operation of a tidy graph."""
    return _count_coupled(graph, variables, np.empty(len(graph.op), np.uint32))


@kernel
def _chain_sums(targets: Integers, first_node: int, before: Indices, totals: Integers) -> None:
    """Each new node adds a term to its target's total so far."""
    for k in range(len(targets)):
        before[k] = totals[targets[k]]
        totals[targets[k]] = first_node + k


class Writer:
    """Collects nodes, many at a time. A node may be promised first and defined later."""

    def __init__(self, inputs: int) -> None:
        self._inputs, self.size = inputs, 0
        self._parts: list[tuple[int, int, Any, Any, Any, Any]] = []
        self._definitions: list[tuple[Any, Any, Any, Any]] = []
        self.add(inputs, ops.INPUT)
        self.zero = int(self.constants(np.zeros(1))[0])

    def add(self, count: int, op: Any, a: Any = 0, b: Any = 0, value: Any = None) -> Integers:
        """Each of op, a, b and value is one for all nodes, or an array."""
        first, self.size = self.size, self.size + count
        self._parts.append((first, self.size, op, a, b, value))
        return np.arange(first, self.size)

    def constants(self, values: Floats) -> Integers:
        return self.add(len(values), ops.CONSTANT, value=values)

    def promise(self, count: int) -> Integers:
        return self.add(count, ops.ASSIGN)

    def define(self, promised: Any, operands: Any, op: Any = ops.ASSIGN, value: Any = 0.0) -> None:
        self._definitions.append((promised, op, operands, value))

    def sums(self, start: Integers, terms: Integers, targets: Integers, weights: Floats | None = None) -> Integers:
        """start[k] plus the terms whose target is k."""
        if not len(terms):
            return start
        before, totals = np.empty(len(terms), np.uint32), start.astype(np.int64)
        _chain_sums(targets, self.size, before, totals)
        self.add(len(terms), ops.ADD if weights is None else ops.TERM, before, terms, weights)
        return totals

    def copies(self, graph: Graph, arguments: Any) -> Any:
        """The graph's outputs for each row of arguments."""
        count, inner = len(arguments), slice(graph.inputs, None)
        own = len(graph.op) - graph.inputs
        nodes = np.arange(self.size, self.size + count * own, dtype=np.uint32).reshape(count, own)
        nodes = np.hstack((arguments.astype(np.uint32), nodes))
        a, b = (nodes[:, operand[inner]].ravel() for operand in (graph.a, graph.b))
        self.add(count * own, np.tile(graph.op[inner], count), a, b, np.tile(graph.value[inner], count))
        return nodes[:, graph.outputs]

    def calls(self, macro: int, arguments: Any, results: int) -> Any:
        """The macro's results for each row of arguments."""
        if not arguments.shape[1]:
            arguments = np.full((len(arguments), 1), self.zero)
        count, width = arguments.shape
        earlier = np.arange(self.size - 1, self.size - 1 + count * width, dtype=np.uint32).reshape(count, width)
        earlier[:, 0] = arguments[:, 0]
        lists = self.add(count * width, ops.ARGUMENT, earlier.ravel(), as_indices(arguments).ravel())[
            width - 1 :: width
        ]
        calls = as_indices(self.add(count, ops.CALL, lists.copy(), lists.copy(), macro)).repeat(results)
        numbers = np.tile(np.arange(results, dtype=np.uint32), count)
        return self.add(count * results, ops.RESULT, calls, calls, numbers).reshape(count, results)

    def finish(self, outputs: Any) -> Graph:
        """The graph as written, which `tidy` must put in order."""
        op, a, b, value, _, _ = empty_graph(self.size, 0, 0)
        value.fill(0.0)
        while self._parts:
            first, last, op[first:last], a[first:last], b[first:last], values = self._parts.pop()
            if values is not None:
                value[first:last] = values
        for promised, op[promised], a[promised], value[promised] in self._definitions:
            b[promised] = a[promised]
        return Graph(op, a, b, value, as_indices(outputs), self._inputs)
