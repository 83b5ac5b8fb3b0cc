"""The direct copy of a DM's numbers, and the way round it."""

import casadi as ca
import numpy as np
import pytest

from casppd.derivatives.reading import dm_memory


@pytest.fixture(params=["direct", "refused"])
def either_way(request, monkeypatch):
    if request.param == "refused":
        monkeypatch.setattr(dm_memory, "_vector_offset", lambda: None)


@pytest.mark.parametrize("shape", [(0, 1), (1, 1), (7, 1), (3, 4)])
def test_numbers_go_both_ways_by_columns(either_way, shape):
    values = np.arange(np.prod(shape)) - 1.5
    like = ca.DM.ones(*shape)
    (matrix,) = dm_memory.to_matrices([values], [like])
    assert (like.full() == 1).all()
    np.testing.assert_array_equal(matrix.full(), values.reshape(shape, order="F"))
    np.testing.assert_array_equal(dm_memory.from_matrix(matrix, len(values)), values)


def test_a_sparse_matrix_gives_its_zeros(either_way):
    assert dm_memory.from_matrix(ca.diag(ca.DM([2, 3])), 4).tolist() == [2, 0, 0, 3]


def test_the_supported_versions_have_the_expected_layout():
    assert dm_memory._vector_offset() is not None
