"""The graph that is ordered, and our minimum degree ordering beside CasADi's."""

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sparse

from casppd.arrays import as_indices
from casppd.problem.ordering import _graph, minimum_degree


def random_edges(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(13, 150))
    rows, columns = random.integers(size, size=(2, random.integers(2, 5 * size)), dtype=np.uint32)
    return size, rows[rows != columns], columns[rows != columns]


def grid_edges(side, unknowns):
    """A five-point stencil, with this many unknowns at each point."""
    line = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (side, side))
    upper = sparse.triu(sparse.kron(sparse.kronsum(line, line), np.ones((unknowns, unknowns))), 1).tocoo()
    is_edge = upper.data != 0
    return upper.shape[0], as_indices(upper.row[is_edge]), as_indices(upper.col[is_edge])


def symmetric(size, rows, columns):
    triangle = ca.Sparsity.triplet(size, size, rows.tolist(), columns.tolist())
    return triangle + triangle.T + ca.Sparsity.diag(size)


def factor_entries(pattern, order):
    """Below the diagonal, by eliminating in a dense matrix."""
    filled = ca.DM.ones(pattern).full()[np.ix_(order, order)] > 0
    for k in range(len(order)):
        later = k + 1 + np.flatnonzero(filled[k, k + 1 :])
        filled[np.ix_(later, later)] = True
    return int(np.triu(filled, 1).sum())


@pytest.mark.parametrize("seed", range(10))
def test_the_graph_is_symmetric_and_has_no_duplicates(seed):
    size, rows, columns = random_edges(seed)
    starts, neighbours = _graph(size, rows, columns)
    listed = [(node, other) for node in range(size) for other in neighbours[starts[node] : starts[node + 1]]]
    assert sorted(listed) == sorted({*zip(rows, columns, strict=True), *zip(columns, rows, strict=True)})


@pytest.mark.parametrize("edges", [*map(random_edges, range(20)), grid_edges(20, 1), grid_edges(9, 3)])
def test_the_fill_is_level_with_casadis(edges):
    order, pattern = minimum_degree(*edges), symmetric(*edges)
    assert sorted(order) == list(range(edges[0]))
    assert factor_entries(pattern, order) <= 1.1 * factor_entries(pattern, pattern.amd())


def test_a_tree_does_not_fill():
    children = np.arange(1, 200, dtype=np.uint32)
    edges = 200, children, as_indices(np.random.default_rng(0).integers(children))
    assert factor_entries(symmetric(*edges), minimum_degree(*edges)) == len(children)


def test_nodes_that_meet_all_others_come_last():
    others = np.arange(2, 500, dtype=np.uint32)
    order = minimum_degree(500, np.tile(others, 2), as_indices([0, 1]).repeat(len(others)))
    assert sorted(order[-2:]) == [0, 1] and sorted(order) == list(range(500))


def test_a_complete_graph_has_only_such_nodes():
    order = minimum_degree(150, *map(as_indices, np.triu_indices(150, 1)))
    assert sorted(order) == list(range(150))
