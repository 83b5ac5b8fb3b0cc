"""The fill-reducing ordering that the linear algebra is given: CasADi's approximate minimum degree."""

import casadi as ca
import numpy as np

from casppd.arrays import Indices, as_indices, for_casadi

LARGEST_DENSE = 12  # a matrix of this size is one front in any order


def minimum_degree(size: int, rows: Indices, columns: Indices) -> Indices:
    if size <= LARGEST_DENSE or len(rows) == 0:
        return np.arange(size, dtype=np.uint32)
    triangle = ca.Sparsity.triplet(size, size, for_casadi(rows), for_casadi(columns))
    return as_indices((triangle + triangle.T + ca.Sparsity.diag(size)).amd())
