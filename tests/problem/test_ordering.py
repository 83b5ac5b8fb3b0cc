"""The graph that is handed to CasADi's ordering."""

import casadi as ca
import numpy as np
import pytest

from casppd.problem.ordering import _graph, minimum_degree


@pytest.mark.parametrize("seed", range(10))
def test_the_graph_is_symmetric_with_its_diagonal_and_no_duplicates(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(13, 60))
    rows, columns = random.integers(size, size=(2, random.integers(1, 9 * size)), dtype=np.uint32)
    triangle = ca.Sparsity.triplet(size, size, rows.tolist(), columns.tolist())
    assert ca.Sparsity(
        size, size, *(part.tolist() for part in _graph(size, rows, columns))
    ) == triangle + triangle.T + ca.Sparsity.diag(size)
    assert sorted(minimum_degree(size, rows, columns)) == list(range(size))
