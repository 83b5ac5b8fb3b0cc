"""Finding a graph's patterns: cut it as coarsely as leaves every pattern worth differentiating."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Indices
from casppd.derivatives.patterns.pattern import Pattern
from casppd.derivatives.patterns.pieces import (
    AT_EVERY_NODE,
    AT_HUBS,
    AT_SHARED_NODES,
    VARIES,
    Cut,
    Terms,
    cut,
    describe,
)
from casppd.derivatives.reading.macros import Macro, Opaque, work_of
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import UNSEEN, Graph
from casppd.linalg.grouping import group_by

# Rough microseconds. The derivatives of a piece grow with its operations times its variables, its "bulk".
PATTERN_COST = 500.0  # of setting up any pattern
DIFFERENTIATION_COST = 5.0  # for each unit of bulk
LANE_SAVING = 0.8  # for each unit of bulk and each copy, over a few solves, against the chain rule on finer pieces
RECUT_COST, RECUT_COST_PER_NODE = 4000.0, 0.2  # which includes the finer patterns


class Decomposition(NamedTuple):
    """Leaves are numbered as columns: the variables, the parameters, the rows, and last a constant 1."""

    sizes: tuple[int, int, int]  # of x, p and g
    varies: Indices  # the lifted rows that depend on variables
    levels: Indices  # at which each column is known
    linear: Terms
    patterns: list[Pattern]
    tables: list[float]


def _losses(found: Cut, macros: list[Macro]) -> list[float]:
    """For each group, what its set-up costs if the lanes do not repay it, and if finer pieces would avoid it."""
    losses = []
    for code, copies in zip(found.codes, np.bincount(found.pieces.group).tolist(), strict=True):
        inner = np.count_nonzero((code.op > ops.CONSTANT) & (code.op < ops.ARGUMENT) | (code.op == ops.CALL))
        is_divisible = inner > 2 * len(code.outputs) + 1  # each output has a weight and a term
        bulk = work_of(code, macros) * max(1, int(np.count_nonzero(code.op == ops.INPUT)))
        cost = PATTERN_COST + DIFFERENTIATION_COST * bulk
        losses.append(cost if is_divisible and cost > LANE_SAVING * bulk * copies else 0.0)
    return losses


def _coarsest_cut(graph: Graph, variables: int, macros: list[Macro], counts_set_up: bool) -> tuple[Cut, Indices]:
    nodes = describe(graph, variables, [isinstance(macro, Opaque) for macro in macros])
    for finer in (AT_HUBS, AT_SHARED_NODES, AT_EVERY_NODE, None):
        found = cut(graph, nodes)
        if found is None:
            np.maximum(nodes.grain, finer or AT_EVERY_NODE, out=nodes.grain)
            continue
        losses = np.array(_losses(found, macros))
        if finer is None or not counts_set_up or losses.sum() <= RECUT_COST + RECUT_COST_PER_NODE * len(graph.op):
            break
        inside = (found.piece_of != UNSEEN).nonzero()[0]
        nodes.grain[inside[(losses > 0.0)[found.pieces.group][found.piece_of[inside]]]] = finer
    found = found or cut(graph, nodes)
    assert found is not None
    return found, np.stack((nodes.level[found.lifted], nodes.traits[found.lifted] & VARIES))


def decompose(graph: Graph, variables: int, macros: list[Macro], counts_set_up: bool = True) -> Decomposition:
    """Unless it `counts_set_up`, pieces stay whole however long it takes to differentiate them."""
    found, (lifted_levels, varies) = _coarsest_cut(graph, variables, macros, counts_set_up)
    lifted, linear, codes, pieces, column = found
    first_lifted = graph.inputs + len(graph.outputs)
    one = first_lifted + len(lifted)
    column.fill(one)
    column[: graph.inputs], column[lifted] = np.arange(graph.inputs), np.arange(first_lifted, one)
    levels = np.zeros(one + 1, np.uint32)
    levels[first_lifted:one] = lifted_levels + 1

    is_constant = graph.op[linear.node] == ops.CONSTANT
    linear.weight[is_constant] *= graph.value[linear.node[is_constant]]
    linear = Terms(linear.row + np.uint32(graph.inputs), column[linear.node], linear.weight.copy())

    patterns, tables = [], list[float]()
    starts, members = group_by(pieces.group, len(codes))
    for code, begin, end in zip(codes, starts, starts[1:], strict=False):
        own = members[begin:end]
        own = own[np.argsort(pieces.level[own], kind="stable")]
        kinds = code.op[(code.op <= ops.CONSTANT) | (code.op == ops.OUTPUT)]
        slots = pieces.slots[pieces.start[own] + np.arange(len(kinds))[:, None]]
        slots[kinds < ops.CONSTANT] = column[slots[kinds < ops.CONSTANT].astype(np.uint32)]
        slots[kinds == ops.OUTPUT] += graph.inputs
        patterns.append(Pattern(code, slots, pieces.level[own], macros, tables))
    sizes = variables, graph.inputs - variables, len(graph.outputs) - 1
    return Decomposition(
        sizes, (first_lifted + varies.nonzero()[0]).astype(np.uint32), levels, linear, patterns, tables
    )
