"""The fill-reducing orderings that the linear algebra is given: minimum degree, and nested dissection."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from casppd.arrays import Indices, as_indices, for_casadi
from casppd.compilation import kernel

LARGEST_DENSE = 12  # a matrix of this size is one front in any order
# METIS takes about as long for a row as this many operations in each factorisation of a solve, and saves up to half.
LEAST_FOR_DISSECTION, ENTRIES_PER_ROW = 15_000, 5


@kernel
def _list_neighbours(rows: Indices, columns: Indices, starts: Indices, cursor: Indices, listed: Indices) -> None:
    """Each node is its own too: CasADi's ordering works in the diagonal's room, and overruns its memory without it."""
    for k in range(len(rows)):
        starts[rows[k] + 1] += 1
        starts[columns[k] + 1] += 1
    for node in range(len(cursor)):
        listed[starts[node]], cursor[node] = node, starts[node] + 1
        starts[node + 1] += starts[node] + 1
    for k in range(len(rows)):
        for node, other in ((rows[k], columns[k]), (columns[k], rows[k])):
            listed[cursor[node]] = other
            cursor[node] += 1


@kernel
def _sort_neighbours(starts: Indices, cursor: Indices, listed: Indices, out: Indices) -> None:
    """By transposing, which leaves the graph as it is; and drop those that are listed twice."""
    for node in range(len(cursor)):
        cursor[node] = starts[node]
    for node in range(len(cursor)):
        for k in range(starts[node], starts[node + 1]):
            other = listed[k]
            if cursor[other] == starts[other] or out[cursor[other] - 1] != node:
                out[cursor[other]] = node
                cursor[other] += 1
    count = 0
    for node in range(len(cursor)):
        first, starts[node] = starts[node], count
        for k in range(first, cursor[node]):
            out[count] = out[k]
            count += 1
    starts[len(cursor)] = count


def _graph(size: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """CasADi's own way from triplets to it would be the peak of a solve's memory."""
    starts, cursor = np.zeros(size + 1, np.uint32), np.empty(size, np.uint32)
    listed, neighbours = (np.empty(2 * len(rows) + size, np.uint32) for _ in range(2))
    _list_neighbours(rows, columns, starts, cursor, listed)
    _sort_neighbours(starts, cursor, listed, neighbours)
    return starts, neighbours[: starts[-1]]


def minimum_degree(size: int, rows: Indices, columns: Indices) -> Indices:
    if size <= LARGEST_DENSE or len(rows) == 0:
        return np.arange(size, dtype=np.uint32)
    return as_indices(ca.Sparsity(size, size, *map(for_casadi, _graph(size, rows, columns))).amd())


def nested_dissection(size: int, rows: Indices, columns: Indices) -> Indices | None:
    """None on a platform for which METIS has no wheel."""
    try:
        import pymetis
    except ImportError:
        return None
    starts, neighbours = _graph(size, rows, columns)
    others = neighbours[neighbours != np.repeat(np.arange(size, dtype=np.uint32), np.diff(starts))]
    graph = pymetis.CSRAdjacency(starts - np.arange(size + 1, dtype=np.int64), others.astype(np.int64))
    return as_indices(pymetis.nested_dissection(graph, options=pymetis.Options(seed=0))[0])


def orderings(size: int, rows: Indices, columns: Indices, operations: Callable[[], float]) -> Iterator[Indices]:
    yield minimum_degree(size, rows, columns)
    if operations() > LEAST_FOR_DISSECTION * max(size, len(rows) / ENTRIES_PER_ROW):
        yield from (order for order in [nested_dissection(size, rows, columns)] if order is not None)
