"""The sparse PSD projection, for SciPy matrices."""

from typing import Any

import numpy as np

from casppd.arrays import as_indices, largest
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.linalg.projection import LARGEST_EXACT_BLOCK, Projection, component_labels
from casppd.problem.ordering import choose_order

ROUNDING = 1e-12  # relative; asymmetry and negative eigenvalues below this count as none


def _is_semidefinite(upper: Any) -> bool:
    n, empty = upper.shape[0], as_indices([])
    kkt = KKTSystem(Pattern(n, 0, 0, as_indices(upper.row), as_indices(upper.col), empty, empty), choose_order, np.inf)
    kkt.hessian[:], kkt.diagonal[:] = upper.data, ROUNDING * largest(upper.data)
    return kkt.factorise(False) is Inertia.CONVEX


def project_psd(H: Any) -> Any:
    """A sparse positive semidefinite matrix near the symmetric SciPy sparse matrix H, in CSC format.

    It is the nearest one on every connected block of up to 32 rows, and a block of any size that is
    already positive semidefinite comes back unchanged.
    """
    import scipy.sparse as sparse  # slow to import

    if not sparse.issparse(H):
        raise TypeError(f"H must be a SciPy sparse matrix, not {type(H).__name__}; use scipy.sparse.csc_matrix(H)")
    if H.ndim != 2 or H.shape[0] != H.shape[1]:
        raise ValueError(f"H must be square, but has shape {H.shape}")
    as_given = sparse.csc_array if isinstance(H, sparse.sparray) else sparse.csc_matrix
    matrix, n = sparse.csr_matrix(H, dtype=float, copy=True), H.shape[0]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    for k in np.flatnonzero(~np.isfinite(entries.data)):
        raise ValueError(f"H[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}; all entries must be finite")
    asymmetry = (matrix - matrix.T).tocoo()
    for k in np.flatnonzero(np.abs(asymmetry.data) > ROUNDING * largest(matrix.data)):
        i, j = asymmetry.row[k], asymmetry.col[k]
        raise ValueError(f"H must be symmetric, with both triangles stored, but H[{i}, {j}] != H[{j}, {i}]")

    upper = sparse.triu(matrix, format="coo")
    label = component_labels(n, as_indices(upper.row), as_indices(upper.col))
    needs_work = np.ones(n, bool)
    for component in np.flatnonzero(np.bincount(label) > LARGEST_EXACT_BLOCK):
        members = np.flatnonzero(label == component)
        needs_work[members] = not _is_semidefinite(sparse.triu(matrix[members][:, members], format="coo"))
    chosen = needs_work[upper.row]
    projection = Projection(n, as_indices(upper.row[chosen]), as_indices(upper.col[chosen]))
    values, correction = np.zeros((2, len(projection.rows)))
    values[projection.slots] = upper.data[chosen]
    projection.correction(values, correction)
    upper = upper + sparse.coo_matrix((correction, (projection.rows, projection.columns)), shape=(n, n))
    return as_given(upper + sparse.triu(upper, 1).T)
