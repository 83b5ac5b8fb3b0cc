"""Differences on the nodes of a square or a cube."""

import casadi as ca
import scipy.sparse as sparse


def stiffness(side, dimensions, edge):
    """Minus the Laplacian times h^2. `edge` is 2 where the field is zero outside, and 1 where it is insulated."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)).tolil()
    line[0, 0] = line[-1, -1] = edge
    whole = line
    for _ in range(dimensions - 1):
        whole = sparse.kronsum(whole, line)
    return ca.DM(sparse.csc_matrix(whole).sorted_indices())
