import numpy as np
import pytest
import scipy.sparse as sparse

from casppd import project_psd


def clipped(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


def symmetric(random, n):
    matrix = random.normal(size=(n, n))
    return matrix + matrix.T


def band(random, n):
    upper = sparse.diags([random.normal(size=n - k) for k in range(4)], range(4))
    return upper + upper.T


def arrow(random, n):
    matrix = sparse.block_diag([symmetric(random, 3) for _ in range(n // 3)], format="lil")
    matrix[0, :] = edge = random.normal(size=matrix.shape[0])
    matrix[:, 0] = edge[:, None]
    return matrix


def scattered(random, n):
    matrix = sparse.coo_matrix((random.normal(size=2 * n), random.integers(0, n, (2, 2 * n))), (n, n))
    return matrix + matrix.T


@pytest.mark.parametrize("seed", range(20))
def test_exact_on_small_blocks_in_any_order(seed):
    random = np.random.default_rng(seed)
    blocks = [symmetric(random, n) * (symmetric(random, n) > -1) for n in random.integers(1, 33, 5)]
    dense = sparse.block_diag(blocks).toarray()
    order = random.permutation(len(dense))
    dense = dense[order][:, order]
    np.testing.assert_allclose(project_psd(sparse.csr_matrix(dense)).toarray(), clipped(dense), atol=1e-11)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", [band, arrow, scattered])
def test_large_components_become_semidefinite_and_stay_near(shape, seed):
    matrix = shape(np.random.default_rng(seed), 240)
    dense, projected = matrix.toarray(), project_psd(matrix).toarray()
    np.testing.assert_array_equal(projected, projected.T)
    assert np.linalg.eigvalsh(projected).min() > -1e-10
    assert np.linalg.eigvalsh(projected - dense).min() > -1e-10
    assert np.linalg.norm(projected - dense) < 2.5 * np.linalg.norm(clipped(dense) - dense)


@pytest.mark.parametrize("shape", [band, arrow])
@pytest.mark.machine_code
def test_bands_and_arrows_gain_no_entries(shape):
    matrix = shape(np.random.default_rng(0), 30_000).tocsr()
    assert project_psd(matrix).nnz <= matrix.nnz


def test_large_semidefinite_matrix_is_unchanged():
    root = band(np.random.default_rng(0), 300)
    assert abs(project_psd(root @ root) - root @ root).max() == 0


def test_empty_and_zero_matrices():
    assert project_psd(sparse.csr_matrix((0, 0))).shape == (0, 0)
    assert project_psd(sparse.csr_array((4, 4))).nnz == 0


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (np.eye(2), TypeError, "SciPy sparse"),
        (sparse.csr_matrix((2, 3)), ValueError, "square"),
        (sparse.csr_matrix([[1.0, 2.0], [0.0, 1.0]]), ValueError, r"H\[0, 1\] != H\[1, 0\]"),
        (sparse.diags([1.0, np.nan]), ValueError, r"H\[1, 1\] is nan"),
    ],
)
def test_bad_matrix(matrix, error, message):
    with pytest.raises(error, match=message):
        project_psd(matrix)
