"""Which variables and rows a solve has, for one pattern of bounds, and the structure that follows."""

from typing import Any

import numpy as np

from casppd.arrays import Flags, Floats, as_indices
from casppd.compilation import kernel
from casppd.linalg.kkt import KKTSystem, Pattern
from casppd.linalg.projection import Projection
from casppd.problem.functions import Functions
from casppd.problem.ordering import minimum_degree
from casppd.solver.quasi_newton import MEMORY
from casppd.solver.settings import Settings

HAS_LOWER, HAS_UPPER, FIXED = 1, 2, 4
NO_INTERIOR = 1e-13  # bounds this close, relatively, are equal
MEBIBYTE = 2**20


@kernel
def _classify(lower: Floats, upper: Floats, kind: Flags) -> None:
    for j in range(len(kind)):
        kind[j] = HAS_LOWER * (lower[j] > -np.inf) + HAS_UPPER * (upper[j] < np.inf)
        if kind[j] == HAS_LOWER + HAS_UPPER and upper[j] - lower[j] <= NO_INTERIOR * abs(upper[j]):
            kind[j] = FIXED


def classify(lower: Floats, upper: Floats) -> bytes:
    """A byte for each variable and row, which says what bounds it has."""
    kind = np.empty(len(lower), np.uint8)
    _classify(lower, upper, kind)
    return kind.tobytes()


class Layout:
    """z is the variables that are not fixed, then a slack for each inequality; c is the rows with a bound."""

    def __init__(self, functions: Functions, kinds: bytes, settings: Settings, regulariser: Any) -> None:
        kind, nx = np.frombuffer(kinds, np.uint8), functions.n
        is_free, is_row = kind[:nx] != FIXED, kind[nx:] != 0
        self.free, self.rows = as_indices(is_free.nonzero()[0]), as_indices(is_row.nonzero()[0])
        self.fixed = (~is_free).nonzero()[0]
        self.slack_row = as_indices((kind[nx:][is_row] != FIXED).nonzero()[0])
        self.core, self.m = len(self.free), len(self.rows)
        self.n = self.core + len(self.slack_row)

        # Where each entry of z has its bounds, among those of x and g.
        self.origin = np.concatenate((self.free, nx + self.rows[self.slack_row])).astype(np.int64)
        self.bound_variable, side = (as_indices(a) for a in np.nonzero(kind[self.origin, None] & [HAS_LOWER, HAS_UPPER]))
        self.bound_sign = 1.0 - 2.0 * side
        self.bound_origin = self.origin[self.bound_variable]

        variable, row = as_indices(is_free.cumsum() - 1), as_indices(is_row.cumsum() - 1)
        kept = (is_row[functions.jacobian_row] & is_free[functions.jacobian_column]).nonzero()[0]
        self.jacobian_source = as_indices(kept)
        self.jacobian_row = row[functions.jacobian_row[kept]]
        self.jacobian_column = variable[functions.jacobian_column[kept]]

        kept = (is_free[functions.hessian_row] & is_free[functions.hessian_column]).nonzero()[0]
        self.hessian_source = as_indices(kept)
        rows, columns = variable[functions.hessian_row[kept]], variable[functions.hessian_column[kept]]
        self.hessian_slot = np.arange(len(kept), dtype=np.uint32)
        self.projection = None
        if functions.second is not None and (settings.method == "paper" or settings.convexify == "projection"):
            self.projection = Projection(self.core, rows, columns)
            rows, columns, self.hessian_slot = self.projection.rows, self.projection.columns, self.projection.slots

        self.regulariser = np.zeros(0)  # the entries of rho S, which follow those of H
        if regulariser is not None:
            entries = regulariser.tocoo()
            upper = (entries.row <= entries.col) & is_free[entries.row] & is_free[entries.col]
            rows = np.concatenate((rows, variable[entries.row[upper]]))
            columns = np.concatenate((columns, variable[entries.col[upper]]))
            self.regulariser = entries.data[upper]
        self.hessian_row, self.hessian_column = rows, columns

        slacks = np.arange(self.core, self.n, dtype=np.uint32)
        pattern = Pattern(
            self.n, self.m, len(slacks), rows, columns,
            np.concatenate((self.jacobian_row, self.slack_row)), np.concatenate((self.jacobian_column, slacks)),
        )  # fmt: skip
        rank = MEMORY if functions.second is None else 0
        self.kkt = KKTSystem(pattern, minimum_degree, settings.max_memory * MEBIBYTE, rank)
        self.kkt.jacobian[len(self.jacobian_source) :] = -1.0
