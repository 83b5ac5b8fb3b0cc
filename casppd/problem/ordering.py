"""The fill-reducing orderings that the linear algebra is given: minimum degree, and nested dissection."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Indices, as_indices
from casppd.compilation import kernel
from casppd.linalg.grouping import group_by
from casppd.linalg.minimum_degree import order_by_degree
from casppd.linalg.symbolic import Ordered, Planner
from casppd.problem.pairing import Pairs

LARGEST_DENSE = 12  # a matrix of this size is one front in any order
# METIS takes about as long for a row as this many operations in each factorisation of a solve, and saves up to half.
LEAST_FOR_DISSECTION, ENTRIES_PER_ROW = 15_000, 5
LEAST_FOR_PAIRS = 400  # operations for each row, below which fronts are merged far enough to hold the pairs anyway
COST_OF_DELAYS = 2.5  # by which pivots that wait for a partner typically multiply the operations


@kernel
def _list_neighbours(rows: Indices, columns: Indices, starts: Indices, cursor: Indices, listed: Indices) -> None:
    for k in range(len(rows)):
        starts[rows[k] + 1] += 1
        starts[columns[k] + 1] += 1
    for node in range(len(cursor)):
        cursor[node] = starts[node]
        starts[node + 1] += starts[node]
    for k in range(len(rows)):
        for node, other in ((rows[k], columns[k]), (columns[k], rows[k])):
            listed[cursor[node]] = other
            cursor[node] += 1


@kernel
def _drop_repeats(starts: Indices, last_listed_by: Indices, listed: Indices) -> None:
    size = len(last_listed_by)
    for node in range(size):
        last_listed_by[node] = size  # which is no node
    count = 0
    for node in range(size):
        first = starts[node]
        starts[node] = count
        for k in range(first, starts[node + 1]):
            other = listed[k]
            if last_listed_by[other] != node:
                last_listed_by[other] = node
                listed[count] = other
                count += 1
    starts[size] = count


def _graph(size: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Node k has neighbours[starts[k] : starts[k + 1]]. None of the given entries may be on the diagonal."""
    starts, work = np.zeros(size + 1, np.uint32), np.empty(size, np.uint32)
    neighbours = np.empty(2 * len(rows), np.uint32)
    _list_neighbours(rows, columns, starts, work, neighbours)
    _drop_repeats(starts, work, neighbours)
    return starts, neighbours[: starts[-1]]


def minimum_degree(size: int, rows: Indices, columns: Indices) -> Indices:
    if size <= LARGEST_DENSE or len(rows) == 0:
        return np.arange(size, dtype=np.uint32)
    return order_by_degree(*_graph(size, rows, columns))


def nested_dissection(size: int, rows: Indices, columns: Indices) -> Indices | None:
    """None on a platform for which METIS has no wheel."""
    try:
        import pymetis
    except ImportError:
        return None
    starts, neighbours = _graph(size, rows, columns)
    graph = pymetis.CSRAdjacency(starts.astype(np.int64), neighbours.astype(np.int64))
    return as_indices(pymetis.nested_dissection(graph, options=pymetis.Options(seed=0))[0])


class _Nodes(NamedTuple):
    """The graph that is ordered. A node is an unknown, or a variable and its row."""

    size: int
    rows: Indices
    columns: Indices
    of_unknown: Indices | None = None

    def unknowns_in(self, order: Indices) -> Indices:
        if self.of_unknown is None:
            return order
        rank = np.empty(self.size, np.uint32)
        rank[order] = np.arange(self.size, dtype=np.uint32)
        return group_by(rank[self.of_unknown], self.size)[1]


def _merged(plain: _Nodes, pairs: Pairs) -> _Nodes:
    is_node = np.ones(plain.size, bool)
    is_node[pairs.row] = False
    node = as_indices(is_node.cumsum() - 1)
    node[pairs.row] = node[pairs.variable]
    rows, columns = node[plain.rows], node[plain.columns]
    is_edge = rows != columns
    return _Nodes(plain.size - len(pairs.row), rows[is_edge], columns[is_edge], node)


def choose_order(
    size: int, rows: Indices, columns: Indices, plan: Planner, find_pairs: Callable[[], Pairs] | None = None
) -> Ordered:
    """The more a factorisation costs, the more is tried."""
    nodes = _Nodes(size, rows, columns)
    best = plan(minimum_degree(size, rows, columns))
    if find_pairs is not None and best.operations > LEAST_FOR_PAIRS * size and len((pairs := find_pairs()).row):
        merged = _merged(nodes, pairs)
        paired = plan(merged.unknowns_in(minimum_degree(merged.size, merged.rows, merged.columns)))
        if paired.operations <= COST_OF_DELAYS * best.operations:
            nodes, best = merged, paired
    if best.operations > LEAST_FOR_DISSECTION * max(size, len(rows) / ENTRIES_PER_ROW):
        order = nested_dissection(nodes.size, nodes.rows, nodes.columns)
        if order is not None:
            best = min(best, plan(nodes.unknowns_in(order)), key=lambda ordered: ordered.operations)
    return best
