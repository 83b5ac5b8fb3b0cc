"""Which variables and rows a solve has, for one pattern of bounds, and the structure that follows."""

import functools
from typing import Any

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel, record
from casppd.derivatives.functions import Functions
from casppd.linalg.grouping import Triplets, group_by
from casppd.linalg.kkt import KKTSystem, Pattern
from casppd.linalg.projection import Projection, has_small_blocks
from casppd.problem.ordering import choose_order
from casppd.problem.pairing import Pairs, pair_rows
from casppd.problem.sizes import SlopePattern
from casppd.problem.transfer import Entries, Selection
from casppd.solver.inner.quasi_newton import MEMORY
from casppd.solver.state.settings import Settings

HAS_LOWER, HAS_UPPER = 1, 2
FIXED = 2 * HAS_UPPER
DROPPED = int(np.iinfo(np.uint32).max)  # the number of a variable or row that the standard form does not have
NO_INTERIOR = 1e-13  # bounds this close, relatively, are equal
MEBIBYTE = 2**20
NO_ENTRIES = Entries(*(np.zeros(0, np.uint32) for _ in Entries._fields))


@kernel
def classify(lower: Floats, upper: Floats, kinds: Flags) -> bool:
    """Say of each variable and row what bounds it has. Return whether that changes anything."""
    has_changed = False
    for j in range(len(kinds)):
        kind = HAS_LOWER * (lower[j] > -np.inf) + HAS_UPPER * (upper[j] < np.inf)
        if kind == HAS_LOWER + HAS_UPPER and upper[j] - lower[j] <= NO_INTERIOR * abs(upper[j]):
            kind = FIXED
        has_changed |= kind != kinds[j]
        kinds[j] = kind
    return has_changed


@kernel
def _select(
    kind: Flags, nx: int, number: Indices, selection: Selection, variable: Indices, sign: Floats
) -> tuple[int, int, int, int]:
    """Number what is kept of x and of g, list the slacks and the bounds, and return how many there are of each."""
    free = rows = slacks = bounds = 0
    for j in range(len(kind)):
        number[j], entry = DROPPED, -1
        if j < nx and kind[j] != FIXED:
            number[j], selection.free[free], entry = free, j, free
            free += 1
        elif j >= nx and kind[j]:
            number[j], selection.rows[rows] = rows, j - nx
            if kind[j] != FIXED:
                selection.slack_row[slacks], entry = rows, free + slacks
                slacks += 1
            rows += 1
        for side in range(HAS_LOWER, HAS_UPPER + 1):
            if kind[j] & side:
                selection.bound_origin[bounds], variable[bounds] = j, entry
                sign[bounds] = 1.0 if side == HAS_LOWER else -1.0
                bounds += 1
    return free, rows, slacks, bounds


@kernel
def _renumber(row: Indices, column: Indices, row_number: Indices, column_number: Indices, out: Entries) -> int:
    count = 0
    for k in range(len(row)):
        i, j = row_number[row[k]], column_number[column[k]]
        if i != DROPPED and j != DROPPED:
            out.source[count], out.row[count], out.column[count] = k, i, j
            count += 1
    return count


def _kept_entries(row: Indices, column: Indices, row_number: Indices, column_number: Indices) -> Entries:
    space = np.empty((len(Entries._fields), len(row)), np.uint32)
    return Entries(*space[:, : _renumber(row, column, row_number, column_number, Entries(*space))])


def _upper_triangle(matrix: Any, number: Indices) -> Entries:
    triplets = matrix.tocoo()
    both = _kept_entries(as_indices(triplets.row), as_indices(triplets.col), number, number)
    return Entries(*(part[both.row <= both.column] for part in both))


def _slope_pattern(row_start: Integers, jacobian_column: Indices, is_curved: Flags) -> SlopePattern:
    column = np.concatenate((jacobian_column, np.arange(len(is_curved), dtype=np.uint32)))
    return SlopePattern(as_indices(np.append(row_start, len(column))), column, is_curved)


@record
class Layout:
    """z is the variables that are not fixed, then a slack for each inequality; c is the rows with a bound."""

    selection: Selection
    jacobian_source: Indices  # where each entry of the KKT system's Jacobian lies in the functions'
    fixed: Indices
    fixed_jacobian: Entries
    hessian_source: Indices  # where each entry of the Hessian that is kept lies in the functions'
    hessian_slot: Indices  # and in the KKT system's
    slopes: SlopePattern

    def __init__(self, functions: Functions, kinds: Flags, settings: Settings, regulariser: Any) -> None:
        variable_number, row_number = self._select(kinds, functions.n)
        self._find_fixed(functions, variable_number)
        hessian = self._hessian_pattern(functions, variable_number, settings)
        is_curved = np.zeros(len(self.selection.free), np.uint8)
        is_curved[hessian.row] = is_curved[hessian.column] = True
        self.regulariser = None  # the entries of rho S, which follow those of H
        if regulariser is not None:
            self.regulariser = _upper_triangle(regulariser, variable_number)
            hessian = Triplets(*map(np.concatenate, zip(hessian, self.regulariser[1:], strict=True)))
        row_start, jacobian = self._jacobian_pattern(functions, row_number, variable_number)

        def find_pairs() -> Pairs:
            slopes = functions.constant_slopes().take(self.jacobian_source)
            column = jacobian.column[: len(slopes)]
            return pair_rows(row_start, column, slopes, self.selection.slack_row, len(self.selection.free))

        pattern = Pattern(self.n, self.m, len(self.selection.slack_row), *hessian, *jacobian)
        order = functools.partial(choose_order, find_pairs=find_pairs)
        rank = MEMORY if functions.second is None else 0
        self.kkt = KKTSystem(pattern, order, settings.max_memory * MEBIBYTE, rank)
        self.kkt.jacobian[len(self.jacobian_source) :] = -1.0
        free_columns = jacobian.column[: len(self.jacobian_source)]
        self.slopes = _slope_pattern(row_start, free_columns, is_curved)

    def _select(self, kinds: Flags, variables: int) -> tuple[Indices, Indices]:
        """Return the numbers that the user's variables and rows have here."""
        sign = np.empty(2 * len(kinds))
        number, bound_variable = np.empty((2, len(sign)), np.uint32)
        lists = list(np.empty((len(Selection._fields), len(sign)), np.uint32))
        counts = _select(kinds, variables, number, Selection(*lists), bound_variable, sign)
        free, self.m, slacks, bounds = counts
        self.n = free + slacks
        self.selection = Selection(*(items[:count].copy() for items, count in zip(lists, counts, strict=True)))
        self.bound_variable, self.bound_sign = bound_variable[:bounds].copy(), sign[:bounds].copy()
        self.slack_bound = as_indices(self.bound_variable.searchsorted(np.arange(free, self.n, dtype=np.uint32)))
        return number[:variables], number[variables:]

    def _find_fixed(self, functions: Functions, variable_number: Indices) -> None:
        self.fixed = as_indices((variable_number == DROPPED).nonzero()[0])
        self.fixed_jacobian = NO_ENTRIES
        if len(self.fixed):
            source = as_indices((variable_number[functions.jacobian_column] == DROPPED).nonzero()[0])
            self.fixed_jacobian = Entries(source, functions.jacobian_row[source], functions.jacobian_column[source])

    def _hessian_pattern(self, functions: Functions, number: Indices, settings: Settings) -> Triplets:
        """With the fill of its projection, if it is to have one."""
        free = len(self.selection.free)
        source, rows, columns = _kept_entries(functions.hessian_row, functions.hessian_column, number, number)
        self.hessian_source = source.copy()  # so that the others can be freed
        may_project = settings.convexify == "projection" and not functions.is_quadratic
        if functions.second is not None and (
            settings.method == "paper" or may_project and has_small_blocks(free, rows, columns)
        ):
            self.projection: Projection | None = Projection(free, rows, columns)
            self.hessian_slot = self.projection.slots
            return Triplets(self.projection.rows, self.projection.columns)
        self.projection = None
        self.hessian_slot = np.arange(len(rows), dtype=np.uint32)
        return Triplets(rows, columns)

    def _jacobian_pattern(
        self, functions: Functions, row_number: Indices, variable_number: Indices
    ) -> tuple[Integers, Triplets]:
        """Where each row begins, and the entries row by row, which those of the slacks follow."""
        entries = _kept_entries(functions.jacobian_row, functions.jacobian_column, row_number, variable_number)
        row_start, by_row = group_by(entries.row, self.m)
        self.jacobian_source = entries.source.take(by_row)
        slacks = np.arange(len(self.selection.free), self.n, dtype=np.uint32)
        rows = np.concatenate((entries.row.take(by_row), self.selection.slack_row))
        return row_start, Triplets(rows, np.concatenate((entries.column.take(by_row), slacks)))
