"""The KKT system  [H + diag(a), J'; J, -diag(b)]  of the subproblem: assembly, inertia, refined solves."""

import enum
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, as_indices
from casppd.compilation import kernel, subroutine
from casppd.linalg.frontal import Factor
from casppd.linalg.ldl import SINGULAR, Factorisation, substitute
from casppd.linalg.symbolic import Ordering, analyse

# Pivot thresholds, tried in turn when a solve is inaccurate. A low one delays few pivots.
THRESHOLDS = (1e-10, 1e-6, 1e-2)
MOST_REFINEMENTS = 6
SLOWEST_REFINEMENT = 0.5
SOLUTION_SHARE = 1e-6  # of the solution, to which a residual is relative besides the right side


class Pattern(NamedTuple):
    """Where the entries of H (one triangle) and J lie.

    The last `singletons` columns are absent from H and have one entry each in J, stored last.
    """

    n: int
    m: int
    singletons: int
    hessian_row: Indices
    hessian_column: Indices
    jacobian_row: Indices
    jacobian_column: Indices


class Inertia(enum.Enum):
    CONVEX = enum.auto()  # H + diag(a) + J' diag(1/b) J is positive definite
    NONCONVEX = enum.auto()
    SINGULAR = enum.auto()
    SPOILED = enum.auto()  # fewer than m negative eigenvalues, which only rounding can cause


class Matrix(NamedTuple):
    """Triplets of H, J and the border, numbered as in the whole system, and what is added to the diagonal."""

    row: Indices
    column: Indices
    value: Floats
    diagonal: Floats  # a, -b, and the border's signs
    on_diagonal: Indices  # the triplets with row == column
    singleton: Indices  # the triplets of the singleton columns
    kept: Indices  # the unknowns that remain when these are condensed
    condensed: Floats
    work: FloatTable
    jacobian_start: int
    jacobian_end: int


@kernel
def _sort_entries(
    row: Indices,
    column: Indices,
    core: int,
    n: int,
    on_diagonal: Indices,
    rows: Indices,
    columns: Indices,
    sources: Indices,
) -> tuple[int, int]:
    """List the diagonal entries, and the others as the condensed matrix numbers them; return their counts."""
    diagonals = others = 0
    for k in range(len(row)):
        if row[k] == column[k]:
            on_diagonal[diagonals] = k
            diagonals += 1
        elif column[k] < core:
            rows[others] = row[k] - (n - core) if row[k] >= n else row[k]
            columns[others], sources[others] = column[k], k
            others += 1
    return diagonals, others


@kernel
def _condense(matrix: Matrix) -> None:
    row, column, value, diagonal, on_diagonal, singleton, kept, condensed, work, _, _ = matrix
    total = work[0]
    for i in range(len(diagonal)):
        total[i] = diagonal[i]
    for entry in on_diagonal:
        total[row[entry]] += value[entry]
    for entry in singleton:
        total[row[entry]] -= value[entry] * value[entry] / diagonal[column[entry]]
    for i in range(len(kept)):
        condensed[i] = total[kept[i]]


@subroutine
def subtract_product(matrix: Matrix, x: Floats, out: Floats) -> None:
    """out -= [H J'; J 0] x, without the added diagonal."""
    row, column, value = matrix.row, matrix.column, matrix.value
    for entry in range(len(value)):
        i, j = row[entry], column[entry]
        out[i] -= value[entry] * x[j]
        out[j] -= value[entry] * x[i]
    for entry in matrix.on_diagonal:
        out[row[entry]] += value[entry] * x[row[entry]]


@subroutine
def _add_solution(matrix: Matrix, factor: Factor, right: Floats, x: Floats) -> None:
    """x += K^-1 right, overwriting `right`."""
    row, column, value, diagonal, _, singleton, kept, _, work, _, _ = matrix
    small = work[1]
    for entry in singleton:
        right[row[entry]] -= value[entry] * right[column[entry]] / diagonal[column[entry]]
    for i in range(len(kept)):
        small[i] = right[kept[i]]
    substitute(factor, small)
    for i in range(len(kept)):
        right[kept[i]] = small[i]
        x[kept[i]] += small[i]
    for entry in singleton:
        j = column[entry]
        x[j] += (right[j] - value[entry] * right[row[entry]]) / diagonal[j]


@kernel
def _solve(
    matrix: Matrix, factor: Factor, right: Floats, x: Floats, accuracy: float, trusted: bool
) -> tuple[float, int]:
    """Return the relative residual and the number of refinements."""
    residual, diagonal = matrix.work[0], matrix.diagonal
    for i in range(len(x)):
        x[i], residual[i] = 0.0, right[i]
    error, refinements = np.inf, 0
    for refinements in range(1 + MOST_REFINEMENTS):  # noqa: B007
        _add_solution(matrix, factor, residual, x)
        if trusted:
            return 0.0, 0
        for i in range(len(x)):
            residual[i] = right[i] - diagonal[i] * x[i]
        subtract_product(matrix, x, residual)
        left = size = 0.0
        for i in range(len(x)):
            # Rows with a huge barrier term would otherwise hide the errors of all others.
            weight = 1.0 / max(1.0, abs(diagonal[i]))
            left += abs(residual[i]) * weight
            size += abs(right[i]) * weight + SOLUTION_SHARE * abs(x[i])
        previous, error = error, left / size if size != 0.0 else 0.0
        if not accuracy < error < SLOWEST_REFINEMENT * previous:
            break
    return error, refinements


class KKTSystem:
    """Write `hessian`, `jacobian` and `diagonal` in place, then factorise and solve.

    With `rank` > 0, H has the further terms  sum(u u') - sum(v v'),  where u and v are the first and the
    last `rank` rows of `border`. They enter as extra unknowns, which keeps the system sparse.
    """

    def __init__(self, pattern: Pattern, ordering: Ordering, max_bytes: float, rank: int = 0) -> None:
        n, m, singletons = pattern.n, pattern.m, pattern.singletons
        core = n - singletons
        self.size = n + m + 2 * rank
        rows, columns = (
            [pattern.hessian_row, pattern.jacobian_row + n],
            [pattern.hessian_column, pattern.jacobian_column],
        )
        self.diagonal = np.zeros(self.size)
        for k in range(2 * rank):
            rows.append(np.full(core, n + m + k, np.uint32))
            columns.append(np.arange(core, dtype=np.uint32))
            self.diagonal[n + m + k] = -1.0 if k < rank else 1.0
        row, column = as_indices(np.concatenate(rows)), np.concatenate(columns)
        value = np.zeros(len(row))
        first, last = len(pattern.hessian_row), len(pattern.hessian_row) + len(pattern.jacobian_row)
        self.hessian, self.jacobian = value[:first], value[first:last]
        self.border = value[last:].reshape(2 * rank, core)

        kept = np.arange(self.size - singletons, dtype=np.uint32)
        kept[core:] += singletons
        lists = np.empty((4, len(row)), np.uint32)
        diagonals, others = _sort_entries(row, column, core, n, *lists)
        on_diagonal, singleton = lists[0, :diagonals].copy(), np.arange(last - singletons, last, dtype=np.uint32)
        scratch = np.zeros(len(kept)), np.zeros((2, self.size))
        self.matrix = Matrix(row, column, value, self.diagonal, on_diagonal, singleton, kept, *scratch, first, last)

        analysis = analyse(len(kept), lists[1, :others], lists[2, :others], lists[3, :others], ordering, max_bytes)
        self._factorisation = Factorisation(analysis, len(kept), max_bytes)
        self._negatives = m + rank
        self._trusted = False
        self._caution = 0

    def reset(self) -> None:
        """Forget what earlier matrices needed, so that a solve depends on its arguments alone."""
        self._caution = 0
        self.border.fill(0.0)

    def pivot_more_carefully(self) -> bool:
        """Raise the pivot threshold for later factorisations; False if it is at its highest."""
        if self._caution + 1 == len(THRESHOLDS):
            return False
        self._caution += 1
        return True

    def factorise(self, even_if_nonconvex: bool = False) -> Inertia:
        """Unless asked otherwise, it stops as soon as the matrix is known not to be convex."""
        matrix, wanted = self.matrix, self._negatives
        _condense(matrix)
        self._trusted = False
        most = self.size if even_if_nonconvex else wanted
        negatives = self._factorisation.factorise(matrix.value, matrix.condensed, THRESHOLDS[self._caution], most)
        if negatives == SINGULAR:
            return Inertia.SINGULAR
        return Inertia.CONVEX if negatives == wanted else Inertia.NONCONVEX if negatives > wanted else Inertia.SPOILED

    def solve(self, right: Floats, x: Floats, accuracy: float) -> float:
        """Solve into x, refining to a relative residual of `accuracy` if possible; return the one reached."""
        error, refinements = _solve(self.matrix, self._factorisation.factor, right, x, accuracy, self._trusted)
        # A factorisation that needed no refinement once is not checked again.
        self._trusted |= refinements == 0 and 0.0 < error <= accuracy
        return error
